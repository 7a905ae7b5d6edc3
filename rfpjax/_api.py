"""Everything that `import rfpjax` offers."""

from rfpjax.batching.batch import solve_batch
from rfpjax.fitting import fit
from rfpjax.game import Bilinear
from rfpjax.games.cover.api import submodular_cover
from rfpjax.games.matrix import solve_matrix
from rfpjax.games.popular.api import popular_matching, popular_roommates
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.chains.fictitious_play import FictitiousPlay, theorem_rounds
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.methods.first_order.method import FirstOrder
from rfpjax.methods.grigoriadis_khachiyan import GrigoriadisKhachiyan
from rfpjax.methods.interior.method import Barrier
from rfpjax.sampling.sample import sample
from rfpjax.sampling.walks import HitAndRun, Metropolis
from rfpjax.sets import (
    Ball,
    Box,
    Each,
    Ellipsoid,
    Hull,
    Intersection,
    Oracle,
    Polytope,
    Product,
    Reals,
    Reweighting,
    Simplex,
    Spectraplex,
)
from rfpjax.solution import Solution, Status
from rfpjax.solver import maximize, minimize, solve

__all__ = [
    "Annealed",
    "Ball",
    "Barrier",
    "Bilinear",
    "Box",
    "DoubleOracle",
    "Each",
    "Ellipsoid",
    "FictitiousPlay",
    "FirstOrder",
    "GrigoriadisKhachiyan",
    "HitAndRun",
    "Hull",
    "Intersection",
    "Metropolis",
    "Oracle",
    "Polytope",
    "Product",
    "Reals",
    "Reweighting",
    "Simplex",
    "Solution",
    "Spectraplex",
    "Status",
    "fit",
    "maximize",
    "minimize",
    "popular_matching",
    "popular_roommates",
    "sample",
    "solve",
    "solve_batch",
    "solve_matrix",
    "submodular_cover",
    "theorem_rounds",
]
