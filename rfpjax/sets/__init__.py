"""Convex sets: geometry alone. Nothing here knows a payoff."""

from rfpjax.sets.base import ConvexSet
from rfpjax.sets.box import Box, Reals, Simplex
from rfpjax.sets.compound import Intersection, Product
from rfpjax.sets.each import Each
from rfpjax.sets.ellipsoid import Ball, Ellipsoid
from rfpjax.sets.hull import Hull
from rfpjax.sets.oracle import Oracle
from rfpjax.sets.polytope.polytope import Polytope
from rfpjax.sets.reweighting import Reweighting
from rfpjax.sets.spectraplex import Spectraplex
from rfpjax.sets.treeplex import Treeplex

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "Each",
    "Ellipsoid",
    "Hull",
    "Intersection",
    "Oracle",
    "Polytope",
    "Product",
    "Reals",
    "Reweighting",
    "Simplex",
    "Spectraplex",
    "Treeplex",
]
