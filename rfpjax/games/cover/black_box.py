"""All that the solver learns of f: values, vertices of its polymatroid, and the parts into which it separates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rfpjax.tracing.program import NEEDS_VALUES

# Masks go to a compiled f in batches of these sizes alone, so that it compiles at most twice.
BATCHES = (16, 256)
# Values are trusted to this many ulps of f on all the sets.
ROUNDING_ULPS = 16
SPOT_CHECKS = 64


class BlackBox:
    """f, less its value on no sets. It is compiled and batched if JAX can trace it, and called in a loop if not."""

    def __init__(self, function: Callable[..., Any], size: int) -> None:
        if not callable(function):
            raise ValueError(
                "f must be a function of a boolean mask. For plain costs use rfp.submodular.weights(costs)."
            )
        self.size, self.offset, self.ulp = size, 0.0, float(np.finfo(float).eps)
        self._function, self._compiled = function, jax.jit(jax.vmap(lambda mask: function(mask)))
        self._traceable = True
        self.offset = float(self(np.zeros((1, size), bool))[0])
        self.whole = float(self(np.ones((1, size), bool))[0])

    @property
    def rounding(self) -> float:
        return ROUNDING_ULPS * self.ulp * (abs(self.whole) + abs(self.offset))

    def __call__(self, masks: np.ndarray) -> np.ndarray:
        values = self._evaluate(masks) if len(masks) else np.zeros(0)
        if values.shape != (len(masks),) or values.dtype.kind not in "biuf":
            raise ValueError(f"f must return one real number, not {values.dtype} of shape {values.shape[1:]}.")
        if not np.isfinite(values).all():
            raise ValueError(f"f is not finite on the sets {_name(masks[np.argmin(np.isfinite(values))])}.")
        if values.dtype.kind == "f":
            self.ulp = max(self.ulp, float(np.finfo(values.dtype).eps))
        return values.astype(float) - self.offset

    def _evaluate(self, masks: np.ndarray) -> np.ndarray:
        if self._traceable:
            batch = BATCHES[len(masks) > 4 * BATCHES[0]]
            padded = np.resize(masks, (-(-len(masks) // batch), batch, self.size))
            try:
                with jax.enable_x64(), jax.default_matmul_precision("highest"):
                    return np.concatenate([self._compiled(chunk) for chunk in padded])[: len(masks)]
            except (*NEEDS_VALUES, TypeError, ValueError, IndexError):
                self._traceable = False
        try:
            return np.array([self._function(mask.copy()) for mask in masks])
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(f"f failed on a mask of {self.size} sets, the columns of incidence: {error}") from error

    def greedy(self, order: np.ndarray) -> np.ndarray:
        """The polymatroid's vertex for this order: each set's cost after those before it, and 0 if left out."""
        position = np.full(self.size, self.size)
        position[order] = np.arange(len(order))
        vertex = np.zeros(self.size)
        vertex[order] = np.diff(self(position <= np.arange(len(order))[:, None]), prepend=0)
        if vertex.min() < -self.rounding:
            j = int(vertex.argmin())
            raise _not_monotone(j, position < position[j], vertex[j])
        return np.maximum(vertex, 0)

    def extension(self, x: np.ndarray) -> float:
        """The Lovász extension: the most that xᵀy can be over the polymatroid."""
        return float(x @ self.greedy(np.argsort(-x, kind="stable")[: np.count_nonzero(x > 0)]))

    def spot_check(self, rng: np.random.Generator) -> None:
        """Compare each set's marginal cost on nested families of all sizes, and raise on a counterexample."""
        self.greedy(rng.permutation(self.size))
        count = max(SPOT_CHECKS, self.size)
        added = np.eye(self.size, dtype=bool)[np.arange(count) % self.size]
        for extreme in (False, False, True):
            levels = rng.random((count, self.size))
            cuts = np.sort((1 / (2 * self.size)) ** rng.random((2, count, 1)), 0)
            small, large = (np.zeros_like(added), ~added) if extreme else (levels < cuts) & ~added
            early, late = (self(family | added) - self(family) for family in (small, large))
            k = int(np.argmax(late - early))
            if late[k] - early[k] > 2 * self.rounding:
                raise ValueError(
                    f"f is not submodular: set {k % self.size} adds {early[k]:.6g} to {_name(small[k])}, "
                    f"but {late[k]:.6g} to the larger {_name(large[k])}."
                )
            if late.min() < -self.rounding:
                k = int(late.argmin())
                raise _not_monotone(k % self.size, large[k], late[k])

    def separate(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Split f into a sum: the costs of the sets that stand alone, and masks (parts, n) of groups that interact.

        For a submodular f, parts whose values add up to f of their union are separate on every family. The third
        result is how far they miss that, which bounds the error of treating them so.
        """
        eye = np.eye(self.size, dtype=bool)
        singles = self(eye)
        alone = singles - (self.whole - self(~eye)) <= self.rounding
        parts, values = eye[:0], np.zeros(0)
        for j in np.flatnonzero(~alone):
            union = parts.any(0) | eye[j]
            found = self(np.vstack([union, union & ~parts]))
            joins = values + found[1:] - found[0] > self.rounding
            merged = parts[joins].any(0) | eye[j]
            parts, values = np.vstack([parts[~joins], merged]), np.append(values[~joins], self(merged[None]))
        return np.where(alone, singles, 0), parts, max(singles[alone].sum() + values.sum() - self.whole, 0)


def _not_monotone(added: int, family: np.ndarray, change: float) -> ValueError:
    return ValueError(f"f is not monotone: adding set {added} to {_name(family)} lowers it by {-change:.3g}.")


def _name(mask: np.ndarray) -> str:
    sets = np.flatnonzero(mask).tolist()
    return "{" + ", ".join(map(str, sets[:8])) + (f", … {len(sets)} in all" if len(sets) > 8 else "") + "}"
