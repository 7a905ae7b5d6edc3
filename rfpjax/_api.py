"""Everything that `import rfpjax` offers."""

from rfpjax.batch import solve_batch
from rfpjax.bilinear import Bilinear
from rfpjax.fitting import fit
from rfpjax.games.matrix import solve_matrix
from rfpjax.methods.annealed import Annealed
from rfpjax.methods.barrier import Barrier
from rfpjax.methods.fictitious_play import FictitiousPlay, theorem_rounds
from rfpjax.methods.grigoriadis_khachiyan import GrigoriadisKhachiyan
from rfpjax.sampling.sample import sample
from rfpjax.sampling.walks import HitAndRun, Metropolis
from rfpjax.sets import Ball, Box, Ellipsoid, Intersection, Oracle, Polytope, Product, Simplex
from rfpjax.solution import Solution, Status
from rfpjax.solver import solve

__all__ = [
    "Annealed",
    "Ball",
    "Barrier",
    "Bilinear",
    "Box",
    "Ellipsoid",
    "FictitiousPlay",
    "GrigoriadisKhachiyan",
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
    "solve_matrix",
    "theorem_rounds",
]
