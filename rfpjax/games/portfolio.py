"""Robust Markowitz: a portfolio against an adversary who bends the means and the covariance.

The problem is from Schiele, Luxenberg and Boyd's DSP library (cvxgrp/dsp, Apache-2.0). `MEAN` and `COVARIANCE` are the
sample moments, in percent, of the 712 returns of six assets, by Fama and French, that DSP ships.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import LinearConstraint, minimize

from rfpjax.sets import Box, Oracle, Product

MEAN = np.array([0.5535674157, 0.2276544944, 0.3086095506, 0.2738764045, 0.2915449438, 0.3622050562])
COVARIANCE = np.array(
    [
        [20.20099794, 3.819501487, -2.800860715, -1.84247517, -3.370210442, -0.1022807325],
        [3.819501487, 9.128727402, -0.2284938425, -2.321063469, -0.5896043881, -0.0292344832],
        [-2.800860715, -0.2284938425, 8.857152072, 0.5910783933, 4.174277679, 0.05351291562],
        [-1.84247517, -2.321063469, 0.5910783933, 4.909240649, -0.1093706949, -0.005618405],
        [-3.370210442, -0.5896043881, 4.174277679, -0.1093706949, 4.20682377, 0.03117478824],
        [-0.1022807325, -0.0292344832, 0.05351291562, -0.005618405, 0.03117478824, 0.07180905494],
    ]
)
# How far the adversary may move each mean, and each covariance as a share of the two standard deviations.
MEAN_DOUBT, COVARIANCE_DOUBT = 0.2, 0.2


def risk(weights: Array, market: tuple[Array, Array], mean: Array) -> Array:
    """Variance less expected return, when the market shifts the means and picks the covariance."""
    shift, covariance = market
    return weights @ covariance @ weights - (mean + shift) @ weights


def is_plausible(covariance: Array, nominal: Array, doubt: Array) -> Array:
    """Whether a covariance is near the nominal one, and has a Cholesky factor."""
    deviations = jnp.sqrt(jnp.diag(nominal))
    near = jnp.all(jnp.abs(covariance - nominal) <= doubt * jnp.outer(deviations, deviations))
    return near & jnp.isfinite(jnp.linalg.cholesky(covariance)[-1, -1])


def markets(
    covariance: np.ndarray = COVARIANCE,
    mean_doubt: ArrayLike = MEAN_DOUBT,
    covariance_doubt: ArrayLike = COVARIANCE_DOUBT,
) -> Product:
    """The adversary's set: shifts of the means, and symmetric matrices that pass `is_plausible`."""
    size = len(covariance)
    entries = np.eye(size * size).reshape(size, size, -1)
    symmetry = (entries - entries.transpose(1, 0, 2))[np.triu_indices(size, 1)]
    equalities = symmetry, np.zeros(len(symmetry))
    plausible = Oracle(is_plausible, covariance, args=(covariance, covariance_doubt), equalities=equalities)
    reach = jnp.full(size, mean_doubt)
    return Product(Box(-reach, reach), plausible)


def nominal_portfolio(mean: np.ndarray = MEAN, covariance: np.ndarray = COVARIANCE) -> np.ndarray:
    """The weights that minimise `risk` if the estimates are taken at their word."""
    size = len(mean)
    result = minimize(  # type: ignore[call-overload]
        lambda weights: weights @ covariance @ weights - mean @ weights,
        np.full(size, 1 / size),
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints=LinearConstraint(np.ones(size), 1, 1),
        tol=1e-12,
    )
    return result.x


def worst_case(
    weights: ArrayLike,
    mean: np.ndarray = MEAN,
    covariance: np.ndarray = COVARIANCE,
    mean_doubt: float = MEAN_DOUBT,
    covariance_doubt: float = COVARIANCE_DOUBT,
) -> float:
    """The exact largest `risk` of long-only weights, as a check on the solver.

    The adversary lowers every mean and raises every covariance. That adds a multiple of σσᵀ, so it stays plausible.
    """
    held = np.asarray(weights, float)
    spread = np.sqrt(np.diag(covariance)) @ held
    return float(held @ covariance @ held + covariance_doubt * spread**2 - (mean - mean_doubt) @ held)
