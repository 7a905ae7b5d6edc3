"""Everything that `import rfpjax` offers."""

import importlib
from typing import TYPE_CHECKING, Any

from rfpjax.batching.batch import solve_batch
from rfpjax.fitting import fit
from rfpjax.game import Bilinear
from rfpjax.games.matrix import solve_matrix
from rfpjax.games.tree.api import solve_tree
from rfpjax.games.tree.model import GameTree
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.chains.fictitious_play import FictitiousPlay, theorem_rounds
from rfpjax.methods.cutting_plane.method import CuttingPlane
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.methods.first_order.method import FirstOrder
from rfpjax.methods.grigoriadis_khachiyan import GrigoriadisKhachiyan
from rfpjax.methods.interior.method import Barrier
from rfpjax.methods.trees.method import RegretMatching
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
    Treeplex,
)
from rfpjax.solution import Solution, Status
from rfpjax.solver import maximize, minimize, solve
from rfpjax.tracing.black_box import BlackBox

# These need SciPy's optimisers and rustworkx, which take as long to import as JAX does.
_ON_FIRST_USE = {"submodular_cover": "cover", "popular_matching": "popular", "popular_roommates": "popular"}

if TYPE_CHECKING:
    from rfpjax.games.cover.api import submodular_cover
    from rfpjax.games.popular.api import popular_matching, popular_roommates
else:

    def __getattr__(name: str) -> Any:
        if name not in _ON_FIRST_USE:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"rfpjax.games.{_ON_FIRST_USE[name]}.api"), name)


__all__ = [
    "Annealed",
    "Ball",
    "Barrier",
    "Bilinear",
    "BlackBox",
    "Box",
    "CuttingPlane",
    "DoubleOracle",
    "Each",
    "Ellipsoid",
    "FictitiousPlay",
    "FirstOrder",
    "GameTree",
    "GrigoriadisKhachiyan",
    "HitAndRun",
    "Hull",
    "Intersection",
    "Metropolis",
    "Oracle",
    "Polytope",
    "Product",
    "Reals",
    "RegretMatching",
    "Reweighting",
    "Simplex",
    "Solution",
    "Spectraplex",
    "Status",
    "Treeplex",
    "fit",
    "maximize",
    "minimize",
    "popular_matching",
    "popular_roommates",
    "sample",
    "solve",
    "solve_batch",
    "solve_matrix",
    "solve_tree",
    "submodular_cover",
    "theorem_rounds",
]
