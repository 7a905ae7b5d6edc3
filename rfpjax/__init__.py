"""Saddle points of convex-concave games, on sets that may be known only through a membership test."""

from rfpjax.methods.annealed import Annealed
from rfpjax.methods.fictitious_play import FictitiousPlay, theorem_rounds
from rfpjax.sampling.sample import sample
from rfpjax.sampling.walks import HitAndRun, Metropolis
from rfpjax.sets import Ball, Box, Ellipsoid, Intersection, Oracle, Polytope, Product, Simplex
from rfpjax.solution import Solution, Status
from rfpjax.solve import solve

__version__ = "0.1.0"
