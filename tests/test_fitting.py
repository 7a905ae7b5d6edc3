import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rfpjax as rfp

BOX = rfp.Box(-2 * np.ones(2), 2)


def payoff(x, y, params, context):
    return x @ x / 2 + params["coupling"] * x @ y - y @ y / 2 + (params["bias"] + context) @ x


def test_it_recovers_hidden_parameters_despite_a_broken_game():
    coupling, bias = 0.7, np.array([0.4, -0.3])
    contexts = np.random.default_rng(0).normal(size=(6, 2)) / 2
    x = -(bias + contexts) / (1 + coupling**2)
    contexts[0] = np.nan
    guess = {"coupling": 0.2, "bias": np.zeros(2)}
    result = rfp.fit(payoff, BOX, BOX, guess, x=x, y=coupling * x, args=(contexts,), steps=80)
    np.testing.assert_allclose([result.params["coupling"], *result.params["bias"]], [coupling, *bias], atol=0.02)
    assert result.losses[-1] < result.losses[0] / 100
    np.testing.assert_allclose(result.converged, 5 / 6)


def test_lookahead_fits_and_gives_plain_parameters():
    optimizer, simplex = optax.chain(optax.clip(1), optax.lookahead(optax.sgd(0.5), 2, 0.5)), rfp.Simplex(2)
    # At a temperature of 1, the minimiser's odds are e to the difference in cost.
    seen, options = np.array([1, np.e]) / (1 + np.e), {"method": rfp.Barrier(), "temperature": 1, "steps": 300}
    result = rfp.fit(lambda x, y, cost: cost * x[0], simplex, simplex, 0.0, x=seen, optimizer=optimizer, **options)
    assert result.params == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_free_variables_are_fitted_from_a_start():
    free, guess = rfp.Reals(2), {"coupling": 0.5, "bias": np.zeros(2)}
    first = rfp.solve(payoff, free, free, args=(guess, np.ones(2)))
    result = rfp.fit(
        payoff, free, free, guess, x=-np.ones(2), y=-2 * np.ones(2), args=(np.ones(2),), start=first, steps=300
    )
    assert result.converged.min() == 1 and result.losses[-1] < result.losses[0] / 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "observed play"),
        ({"x": np.zeros((4, 3))}, "shape"),
        ({"x": np.zeros((4, 2)), "y": np.zeros((5, 2))}, "same leading"),
        ({"x": np.zeros((4, 2)), "args": (np.zeros((5, 2)),)}, "same leading"),
        ({"x": np.full(2, np.nan)}, "finite"),
        ({"x": np.zeros(2), "steps": 0}, "steps"),
        ({"x": np.zeros(2), "args": (0.0,), "start": np.zeros(2)}, "start must be a Solution"),
    ],
)
def test_bad_observations_raise(options, message):
    with pytest.raises(ValueError, match=message):
        rfp.fit(payoff, BOX, BOX, {"coupling": 0.0, "bias": jnp.zeros(2)}, **options)
