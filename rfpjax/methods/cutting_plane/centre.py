"""The proximal analytic centre of a polytope {z : A z ≤ b}, by primal-dual Newton steps from an infeasible start:

    A z + s = b,    Aᵀλ + Q (z - focus) = 0,    s λ = 1.

The proximal term stands in for a box, which nobody knows. If the polytope is empty, λ grows into a proof of that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfpjax.methods.cutting_plane.functions import TINY

MAX_STEPS = 60
# The share of the way to the boundary that a step may go, and the error in s λ at which a point is central.
STEP_SHARE, CENTRAL = 0.9, 0.6
# The coordinates are whitened again once the Hessian's diagonal has moved by this factor.
STALE = 1e3
# A multiplier that has grown by this factor is beyond what float64 can balance.
HOPELESS = 1e40


class Centre(NamedTuple):
    point: np.ndarray
    axes: np.ndarray  # (n, d) coordinates in which the last Hessian was about the identity
    weights: np.ndarray  # (m,) λ, or 0 for a cut that is new
    leverage: np.ndarray  # (m,) how much each cut shapes the polytope, from 0 to 1
    is_found: bool = True


def recentre(
    old: Centre, A: np.ndarray, slack: np.ndarray, root: np.ndarray, focus: np.ndarray, is_empty: Callable[..., bool]
) -> Centre:
    """From the cuts' `slack` at the old centre. Q is `rootᵀ root`, and `is_empty` judges the multipliers."""
    axes, rows, pull, offset = old.axes, A @ old.axes, root @ old.axes, root @ (old.point - focus)
    widths = np.maximum(np.linalg.norm(rows, axis=1), 1e-6 * np.abs(slack) + TINY)
    is_kept = (old.weights > 0) & (slack * old.weights > 1 - CENTRAL**0.5)
    s = np.where(is_kept, slack, np.maximum(slack, widths))
    weights, point = np.where(is_kept, old.weights, 1 / s), old.point
    for step in range(MAX_STEPS):
        scaled = rows * np.sqrt(weights / s)[:, None]
        hessian = scaled.T @ scaled + pull.T @ pull
        sizes = np.diag(hessian)
        is_fresh = step == 0 or sizes.max() > STALE or sizes.min() < 1 / STALE
        if is_fresh:
            change = np.linalg.inv(np.linalg.cholesky(hessian + np.diag(1e-12 * sizes))).T
            axes, rows, pull, hessian = axes @ change, rows @ change, pull @ change, change.T @ hessian @ change
        residual = slack - s
        move = np.linalg.solve(hessian, -pull.T @ offset - (1 - weights * residual) / s @ rows)
        growth = (residual - rows @ move) / s
        rise = 1 / (s * weights) - 1 - growth
        primal, dual = (STEP_SHARE / max(np.max(-rate, initial=0), STEP_SHARE) for rate in (growth, rise))
        point, slack, offset = point + primal * axes @ move, slack - primal * rows @ move, offset + primal * pull @ move
        s, weights = s * (1 + primal * growth), weights * (1 + dual * rise)
        if primal == dual == 1 and np.all(np.abs(s * weights - 1) <= CENTRAL):
            return Centre(point, axes, weights, np.einsum("ij,ij->i", rows, rows) * weights / s)
        if (primal < 1 and is_empty(weights)) or not np.max(weights * widths) < HOPELESS:
            break
    return old._replace(weights=weights, is_found=False)
