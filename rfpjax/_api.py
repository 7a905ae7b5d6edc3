"""Everything that `import rfpjax` offers."""

from rfpjax.batch import solve_batch
from rfpjax.fitting import fit
from rfpjax.methods.annealed import Annealed
from rfpjax.methods.fictitious_play import FictitiousPlay, theorem_rounds
from rfpjax.sampling.sample import sample
from rfpjax.sampling.walks import HitAndRun, Metropolis
from rfpjax.sets import Ball, Box, Ellipsoid, Intersection, Oracle, Polytope, Product, Simplex
from rfpjax.solution import Solution, Status
from rfpjax.solver import solve

__all__ = [
    "Annealed",
    "Ball",
    "Box",
    "Ellipsoid",
    "FictitiousPlay",
    "HitAndRun",
    "Intersection",
    "Metropolis",
    "Oracle",
    "Polytope",
    "Product",
    "Simplex",
    "Solution",
    "Status",
    "fit",
    "sample",
    "solve",
    "solve_batch",
    "theorem_rounds",
]
