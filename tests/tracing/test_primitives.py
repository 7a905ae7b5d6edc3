"""JAX gains primitives from release to release, and the readers of code must know them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import rfpjax as rfp
from rfpjax.tracing import separable
from rfpjax.tracing.jaxprs import is_smooth

# JAX batches these as it does entrywise operations, but they work on keys or only mark or move a value.
NOT_ARITHMETIC = {"from_edtype", "to_edtype", "raw_bits", "stage", "tie", "with_memory_space_constraint"}
NOT_ARITHMETIC |= {"xla_metadata_value", "global_array_to_host_local_array", "dce_sink", "new_ref"}


def test_every_entrywise_primitive_of_jax_is_known():
    from jax._src.interpreters import batching

    plain = batching.primitive_batchers  # In later releases this only passes rules on to the other table.
    rules = batching.fancy_primitive_batchers | (plain if isinstance(plain, dict) else {})
    names = {
        primitive.name
        for primitive, rule in rules.items()
        if getattr(getattr(rule, "func", None), "__name__", "") in ("vectorized_batcher", "broadcast_batcher")
    }
    unknown = {name for name in names - separable.ENTRYWISE if not name.startswith(("random_", "threefry", "philox"))}
    assert {"exp", "add"} <= names and unknown - NOT_ARITHMETIC == set()


FUNCTIONS = {
    "log2": lambda p: jnp.log2(1 + p),
    "kl_div": lambda p: special.kl_div(p, 2.0),
    "log_ndtr": special.log_ndtr,
    "a slope of tanh": jax.grad(lambda p: jnp.tanh(p).sum()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_sum_of_entrywise_terms_is_separable(name):
    code = jax.make_jaxpr(lambda p: FUNCTIONS[name](p).sum())(jnp.ones(5))
    assert separable.dependences(code.jaxpr, {0: np.arange(5)})[0].reach == separable.Reach.SEPARABLE


def test_log2_is_smooth_and_a_bitcast_to_bytes_is_not_entrywise():
    assert all(map(is_smooth, jax.make_jaxpr(jnp.log2)(jnp.ones(5)).eqns))
    code = jax.make_jaxpr(lambda p: jax.lax.bitcast_convert_type(p, jnp.uint8))(jnp.ones(4))
    assert separable.dependences(code.jaxpr, {0: np.arange(4)})[0].reach == separable.Reach.ANY


def test_power_is_shared_among_20000_channels_as_water_fills_them():
    count, rng = 20_000, np.random.default_rng(0)
    gains, rows = np.float32(rng.uniform(0.5, 2, count) * count), np.float32(rng.uniform(0, 0.9, (3, count)))
    rows[0] = 1  # The other two rows are then slack.
    budget = rfp.Oracle(lambda p: jnp.all(p >= 0) & jnp.all(rows @ p <= 1), np.full(count, 0.1 / count, np.float32))
    solution = rfp.maximize(lambda p: jnp.log2(1 + gains * p).sum(), budget)
    floors = np.sort(1 / gains.astype(float))
    level = np.min((1 + np.cumsum(floors)) / np.arange(1, count + 1))
    best = np.log2(np.maximum(level / floors, 1)).sum()
    assert solution.converged and abs(best - np.log2(1 + gains * np.asarray(solution.x, float)).sum()) <= solution.eps
