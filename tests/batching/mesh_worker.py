"""Solves on two devices in each of the ways that JAX offers. Its arguments name the ways to try."""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import rfpjax as rfp

PULLS = np.float32(np.random.default_rng(0).uniform(-2, 2, (4, 3)))
MATRICES = np.float32([[[k, -1], [-1, 1]] for k in (1, 2, 3, 4)])
VALUES = np.array([(k - 1) / (k + 3) for k in (1, 2, 3, 4)])
BOX, STEPS = rfp.Box(-np.ones(3, np.float32), 1), rfp.FirstOrder()
EXPLICIT, AUTO = (jax.make_mesh((2,), ("data",), axis_types=(kind,)) for kind in (AxisType.Explicit, AxisType.Auto))
FIRST, SECOND = jax.devices()


def split(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, P("data")))


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-3)


def loss(scale, pulls):
    """Each x is its pull, scaled and clipped. The payoff closes over both."""
    layer = lambda pull: rfp.minimize(lambda x: jnp.sum((x - scale * pull) ** 2), BOX).x
    return jnp.sum(jax.vmap(layer)(pulls) * pulls)


SLOPE = np.sum(np.where(np.abs(0.8 * PULLS) < 1, PULLS**2, 0))


def batch(pulls):
    return rfp.solve_batch(
        lambda x, y, pull: jnp.sum((x - pull) ** 2), BOX, rfp.Simplex(1), args=(pulls,), method=STEPS
    ).x


def a_gradient_inside_shard_map():
    total = jax.shard_map(
        lambda *args: jax.lax.psum(loss(*args), "data"), mesh=AUTO, in_specs=(P(), P("data")), out_specs=P()
    )
    close(jax.jit(jax.grad(total))(0.8, split(PULLS, AUTO)), SLOPE)


def matrices_inside_shard_map():
    values = jax.shard_map(lambda A: rfp.solve_matrix(A).value, mesh=AUTO, in_specs=P("data"), out_specs=P("data"))
    close(jax.jit(values)(split(MATRICES, AUTO)), VALUES)


def a_gradient_under_vmap_over_an_explicit_axis():
    with jax.set_mesh(EXPLICIT):
        close(jax.jit(jax.grad(loss))(0.8, split(PULLS, EXPLICIT)), SLOPE)


def batches_under_a_mesh():
    with jax.set_mesh(EXPLICIT):
        close(batch(PULLS), np.clip(PULLS, -1, 1))
        found = jax.jit(lambda A: rfp.solve_matrix(A).value)(split(MATRICES, EXPLICIT))
        close(found, VALUES)
        assert found.sharding.spec[0] == "data"


def one_game_whose_data_is_explicitly_split():
    with jax.set_mesh(EXPLICIT):
        found = rfp.minimize(
            lambda x, pulls: jnp.sum((x - pulls) ** 2), BOX, args=(split(PULLS, EXPLICIT),), method=STEPS
        )
    close(found.x, np.clip(PULLS.mean(0), -1, 1))


def a_batch_stays_on_its_device():
    for context, matrices in (
        (jax.default_device(SECOND), MATRICES),
        (contextlib.nullcontext(), jax.device_put(MATRICES, SECOND)),
    ):
        with context:
            found = rfp.solve_matrix(matrices).value
        close(found, VALUES)
        assert found.devices() == {SECOND}
    found = jax.jit(lambda A: rfp.solve_matrix(A).value)(jax.device_put(MATRICES, SECOND))
    close(found, VALUES)
    assert found.devices() == {SECOND}


def the_chains_with_closures_and_a_custom_rule():
    """Lowering alone meets every check of types."""

    def layer(pull):
        ball = rfp.Oracle(lambda p: p @ p <= 1 + 0 * pull[0], jnp.zeros(3))
        return rfp.solve(lambda x, y: jax.nn.softplus(pull @ x), ball, rfp.Simplex(1)).x

    inside = jax.shard_map(jax.vmap(layer), mesh=AUTO, in_specs=P("data"), out_specs=P("data"))
    assert jax.jit(inside).lower(split(PULLS, AUTO)).out_info.shape == PULLS.shape
    with jax.set_mesh(EXPLICIT):
        assert jax.jit(jax.vmap(layer)).lower(split(PULLS, EXPLICIT)).out_info.shape == PULLS.shape


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
