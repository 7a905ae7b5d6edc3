import contextlib

import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from rfpjax.games import portfolio
from rfpjax.numerics.compat import enable_x64

MARKOWITZ, BONDS = -0.0761120, 2.026787
ROUTES = pytest.mark.parametrize(
    ("precision", "eps", "method"),
    [(contextlib.nullcontext, 1e-3, None), (contextlib.nullcontext, 1e-3, rfp.Barrier()), (enable_x64, 1e-5, None)],
    ids=["default-f32", "Barrier-f32", "default-f64"],
)


@ROUTES
@pytest.mark.slow
def test_robust_markowitz(precision, eps, method):
    with precision():
        solution = rfp.solve(
            portfolio.risk, rfp.Simplex(6), portfolio.markets(), args=(portfolio.MEAN,), eps=eps, method=method
        )
        assert solution.converged and solution.lower - 1e-7 <= MARKOWITZ <= solution.upper + 1e-7
    assert portfolio.worst_case(solution.x) <= MARKOWITZ + eps
    covariance = np.asarray(solution.y[1])
    assert np.abs(covariance - covariance.T).max() < 1e-6 and np.linalg.eigvalsh(covariance)[0] > 0


def test_the_embedded_moments_are_those_of_the_returns(data):
    returns = np.loadtxt(data / "portfolio" / "fama_french.csv", delimiter=",")
    np.testing.assert_allclose(portfolio.MEAN, returns.mean(0), rtol=1e-9)
    np.testing.assert_allclose(portfolio.COVARIANCE, np.cov(returns.T), rtol=1e-9)


@ROUTES
@pytest.mark.slow
def test_robust_bonds(data, precision, eps, method):
    names = ("C", "F", "p", "mu_joint", "sigma_joint_inverse", "target_weights")
    flows, factors, prices, mean, metric, target = (
        np.loadtxt(data / "portfolio" / "bonds" / f"{n}.csv") for n in names
    )

    def payoff(weights, z):
        yields, spreads = jnp.split(factors @ z, [60])
        worth = jnp.sum(flows * jnp.exp(-jnp.arange(1, 61) * (yields + spreads[:, None])), 1) / prices
        return jnp.abs(weights - target).sum() / 2 - 10.5 * jnp.log(weights @ worth)

    with precision():
        markets = rfp.Oracle(lambda z: (z - mean) @ metric @ (z - mean) <= 12.339756, mean)
        solution = rfp.solve(payoff, rfp.Simplex(20), markets, eps=eps, method=method)
        assert solution.converged and solution.lower - 1e-6 <= BONDS <= solution.upper + 1e-6
