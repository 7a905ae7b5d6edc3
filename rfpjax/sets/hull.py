"""The convex hull of a family that is too large to list."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rfpjax.numerics.pytree import Layout
from rfpjax.sets.base import ConvexSet
from rfpjax.sets.capabilities import LinearMinimiser


class Hull(ConvexSet):
    """The convex hull of a finite family of vectors with `size` entries.

    `best_response(w)` returns a member v that maximises wᵀv. It runs on the host, so it may be any Python function.
    """

    static = ("best_response", "size")

    def __init__(self, best_response: Callable[[Any], Any], size: int) -> None:
        if not callable(best_response):
            raise ValueError(f"Hull's best_response must be a function, not a {type(best_response).__name__}.")
        if not hasattr(size, "__index__") or size < 1:
            raise ValueError(f"Hull's size must be a positive integer, not {size!r}.")
        self.best_response, self.size = best_response, operator.index(size)

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        """Its best responses run on the host, so they bound nothing in traced code."""
        return LinearMinimiser(lambda gradient, _: jnp.full((), jnp.inf, gradient.dtype), self._vertex)

    @property
    def layout(self) -> Layout:
        return Layout(jax.ShapeDtypeStruct((self.size,), np.float32))

    def _vertex(self, weights: np.ndarray) -> np.ndarray:
        try:
            member = self.best_response(weights.copy())
        except (AttributeError, jax.errors.TracerArrayConversionError):  # It was written for JAX arrays.
            member = self.best_response(jnp.asarray(weights))
        vector = np.asarray(member)
        if vector.dtype.kind not in "biuf" or vector.size != self.size or not np.isfinite(vector).all():
            raise ValueError(
                f"Hull's best_response must return {self.size} finite numbers, but it returned {member!r:.80}."
            )
        return vector.astype(float).ravel()
