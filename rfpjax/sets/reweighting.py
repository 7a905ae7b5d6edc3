"""Distributions near a given one: what an adversary may do to the weights of a data set."""

from __future__ import annotations

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import Layout, as_float, default_dtype, is_traced, working_dtype
from rfpjax.numerics.reductions import long_total
from rfpjax.sets.base import ConvexSet, require
from rfpjax.sets.box import simplex_gap
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearMinimiser, Membership
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.budgets import Budget
from rfpjax.sets.projections.divergences import Divergences, divergence, solve_ratios
from rfpjax.solution import Status, first_status
from rfpjax.tracing.inequalities import Inequality

# A base that sums to 1 within this was meant to, and is scaled so that it does.
SUM_TOLERANCE = 1e-3
# The multiplier of the limit is sought within this many powers of two of the costs' range, by this many halvings.
MULTIPLIER_OCTAVES, MULTIPLIER_HALVINGS = 48, 24
# With two divergences: the halvings that share the multiplier between them.
SHARE_HALVINGS = 18


class Reweighting(ConvexSet):
    """The probability vectors p near `base`, which is a probability vector q, or a count for the uniform one.

    Args:
        kl: A limit on Σ p log(p / q).
        chi2: A limit on Σ (p - q)² / q.
        cvar: A share in (0, 1], for p ≤ q / cvar. The worst mean is then that of the worst such share of the points.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> losses = jnp.array([1.0, 2.0, 3.0, 4.0])
    >>> worst = rfp.minimize(lambda p: -p @ losses, rfp.Reweighting(4, cvar=0.5), method=rfp.Barrier())
    >>> round(-float(worst.value), 2)
    3.5
    """

    static = ("n",)

    def __init__(
        self,
        base: int | ArrayLike,
        *,
        kl: ArrayLike | None = None,
        chi2: ArrayLike | None = None,
        cvar: ArrayLike | None = None,
    ) -> None:
        if np.ndim(base) == 0:
            if is_traced(base) or not isinstance(base, int | np.integer) or base < 1:
                raise ValueError(f"Reweighting's base must be a positive count or a probability vector, not {base!r}.")
            self.n, self.base = operator.index(base), as_float(1 / operator.index(base), "Reweighting's base")
        else:
            self.base = as_float(base, "Reweighting's base")
            if self.base.ndim != 1 or not self.base.size:
                raise ValueError(f"Reweighting's base must be a vector, but its shape is {self.base.shape}.")
            self.n = len(self.base)
            message = "Reweighting's base must be a probability vector: no entry below 0, and a sum of 1."
            require(lambda q: (q >= 0) & (abs(q.sum(dtype=float) - 1) <= SUM_TOLERANCE), message, self.base)
        self.kl, self.chi2, self.cvar = _limit(kl, "kl"), _limit(chi2, "chi2"), _limit(cvar, "cvar")
        if self.cvar is not None:
            require(
                lambda share: (share > 0) & (share <= 1), "Reweighting's cvar must be a share in (0, 1].", self.cvar
            )

    @property
    def interior(self) -> Array:
        if self.base.ndim:
            return self.base / long_total(self.base)
        return jnp.full(self.n, self.base, working_dtype(self) or default_dtype())

    @property
    def layout(self) -> Layout:
        return Layout(jax.ShapeDtypeStruct((self.n,), np.float32))

    @property
    def span(self) -> int:
        return self.n - 1

    def _limits(self) -> dict[str, Array]:
        return {name: limit for name, limit in (("kl", self.kl), ("chi2", self.chi2)) if limit is not None}

    def _divergence(self, name: str, point: Array) -> Array:
        base = self.start
        return long_total(base * divergence(name, point / jnp.where(base > 0, base, 1)))

    def _caps(self) -> Array:
        return jnp.where(self.start > 0, 1, self.start) if self.cvar is None else self.start / self.cvar

    def _fixed(self) -> Array:
        alone = [limit == 0 for limit in self._limits().values()] + ([] if self.cvar is None else [self.cvar == 1])
        return ((self.start == 0) & bool(alone)) | jnp.any(jnp.array(alone, bool))

    def equalities(self) -> Equalities:
        ones = jnp.ones((1, self.n), self.start.dtype)
        return Equalities.of(self.start, (ones, ones[:, 0]), self._fixed())

    def equality_rows(self) -> tuple[Array, Array]:
        return self.equalities().as_rows()

    @property
    def membership(self) -> Membership:
        return Membership(lambda point: jnp.stack([jnp.all(each.slack >= 0) for each in self._slacks(point)]).all())

    @property
    def inequalities(self) -> Inequalities:
        return Inequalities(self._slacks, self._simplex_gap)

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(self._gap)

    def projection(self) -> Projection:
        base, fixed = self.start, self._fixed()
        if self._limits():
            cap = jnp.full_like(base[0], jnp.inf) if self.cvar is None else 1 / self.cvar
            return Divergences(base, self._limits(), cap, fixed)
        # At a share of 1 the set is one point, and any budget will do that has no axes.
        is_point = self.cvar is not None and self.cvar == 1
        caps = jnp.full_like(base, jnp.inf) if self.cvar is None else jnp.where(is_point, 1, self._caps())
        budget = Budget(jnp.zeros_like(base), caps, jnp.ones_like(base), base[0] * 0 + 1, None)
        return budget.replace(origin=jnp.where(is_point, base, budget.origin), axes=jnp.where(is_point, 0, budget.axes))

    def _slacks(self, vector: Array) -> list[Inequality]:
        fixed = self._fixed()
        bounds = [vector] if self.cvar is None else [vector, self._caps() - vector]
        rows = [limit - self._divergence(name, vector) for name, limit in self._limits().items()]
        return [Inequality(jnp.where(fixed, jnp.inf, slack), "bounds", True) for slack in bounds] + [
            Inequality(jnp.where(fixed.all(), jnp.inf, slack)[None], "rows", False) for slack in rows
        ]

    def fault(self) -> Array:
        sound = [jnp.all(self.base >= 0), *(limit >= 0 for limit in self._limits().values())]
        sound += [] if self.cvar is None else [(self.cvar > 0) & (self.cvar <= 1)]
        sound += [jnp.abs(self.base.sum() - 1) <= SUM_TOLERANCE] if self.base.ndim else []
        return first_status((~jnp.stack(sound).all(), Status.START_OUTSIDE))

    def _simplex_gap(self, gradient: Array, point: Array) -> Array:
        fixed = self._fixed()
        level = jnp.where(fixed.all(), 0, jnp.min(gradient, where=~fixed, initial=jnp.inf))
        return simplex_gap(jnp.where(fixed, level, gradient), point)

    def _gap(self, gradient: Array, point: Array) -> Array:
        """By weak duality, with a multiplier on each divergence and one on the sum. All are found by bisection."""
        if self.cvar is None and not self._limits():
            return self._simplex_gap(gradient, point)
        # The caps alone imply this limit on chi2.
        limits, least = self._limits() or {"chi2": 1 / self.cvar}, gradient.min()
        unit = jnp.maximum(gradient.max() - least, linalg.tiny(point))
        costs = (gradient - least) / unit

        def shared(share: Array) -> dict[str, Array]:
            return {"kl": share, "chi2": 1 - share}

        def kl_is_dearer(share: Array) -> Array:
            excess = self._floor(costs, limits, shared(share))[1]
            return excess["kl"] > excess["chi2"]

        shares = dict.fromkeys(limits, jnp.ones_like(unit))
        if len(limits) > 1:
            shares = shared(_bisect(kl_is_dearer, 2.0**-SHARE_HALVINGS, 1, SHARE_HALVINGS, unit))
        bound = unit * (jnp.sum(costs * point) - self._floor(costs, limits, shares)[0]) + least * (point.sum() - 1)
        return jnp.where(self._fixed().all(), 0, bound)

    def _floor(
        self, costs: Array, limits: dict[str, Array], shares: dict[str, Array]
    ) -> tuple[Array, dict[str, Array]]:
        """The best bound under the mean cost if the limits have these shares of one multiplier, and each one's
        excess."""

        def weights(multiplier: Array, level: Array) -> Array:
            return jnp.clip(self.start * _ratios((level - costs) / multiplier, **shares), 0, self._caps())

        def respond(multiplier: Array) -> tuple[Array, Array, dict[str, Array]]:
            level = _bisect(
                lambda level: weights(multiplier, level).sum() <= 1, 0, 1, jnp.finfo(multiplier).nmant + 2, multiplier
            )
            best = weights(multiplier, level)
            return level, best, {name: self._divergence(name, best) - limit for name, limit in limits.items()}

        def mixed(excess: dict[str, Array]) -> Array:
            return jnp.stack([shares[name] * excess[name] for name in limits]).sum()

        octaves = -MULTIPLIER_OCTAVES, MULTIPLIER_OCTAVES, MULTIPLIER_HALVINGS
        multiplier = 2 ** _bisect(lambda octave: mixed(respond(2**octave)[2]) > 0, *octaves, costs[0])
        level, best, excess = respond(multiplier)
        return jnp.sum((costs - level) * best) + level + multiplier * mixed(excess), excess


def _ratios(gain: Array, kl: Array | None = None, chi2: Array | None = None) -> Array:
    """Each p / q at which the divergences, at these multipliers, rise as fast as `gain`."""
    linear = jnp.zeros_like(gain) if chi2 is None else 2 * chi2
    return solve_ratios(linear, kl, gain + linear)


def _bisect(holds: Any, low: float, high: float, halvings: int, like: Array) -> Array:
    """Nearly the largest number for which `holds` is true, or `low`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = holds(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return lax.fori_loop(0, halvings, halve, (jnp.full_like(like, low), jnp.full_like(like, high)))[0]


def _limit(value: ArrayLike | None, name: str) -> Any:
    if value is None:
        return None
    limit = as_float(value, f"Reweighting's {name}")
    if limit.ndim:
        raise ValueError(f"Reweighting's {name} must be a scalar, but its shape is {limit.shape}.")
    require(lambda r: (r >= 0) & (r < np.inf), f"Reweighting's {name} must be finite and not negative.", limit)
    return limit
