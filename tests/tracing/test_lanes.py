import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from rfpjax.tracing import over_columns

RNG = np.random.default_rng
POINTS = np.float32(RNG(0).normal(size=(12, 5)))
MATRIX = np.float32(RNG(1).normal(size=(12, 12)))


def through_a_mutable_array(x):
    total = jax.new_ref(jnp.zeros(()) * x[0])
    total[...] += x[1]
    return total[...]


FUNCTIONS = {
    "identity": lambda x: x,
    "constant": lambda x: 2.0,
    "constant array": lambda x: MATRIX[0] * 2,
    "broadcasts": lambda x: x.reshape(3, 1, 4) * x[:2, None] + MATRIX[:3, :1, None] - x[0],
    "scalar selection": lambda x: jnp.where(x[0] > 0, x, 1) + lax.clamp(-0.5, x, jnp.abs(x[1])),
    "transpose": lambda x: x.reshape(2, 3, 2).transpose(1, 2, 0),
    "permuting reshape": lambda x: lax.reshape(x.reshape(3, 4), (12,), (1, 0)),
    "joins": lambda x: jnp.concatenate([jnp.stack([x, MATRIX[0]], 1), MATRIX[:, :1], x[::-1, None]], 1),
    "some axes": lambda x: x.reshape(2, 3, 2).sum((0, 2)) + x.reshape(3, 4).max(1) - x.reshape(4, 3).min(0),
    "odd counts": lambda x: jnp.stack([x[:n].sum() for n in (1, 3, 7, 11)]),
    "no axes": lambda x: x.sum(()),
    "no terms": lambda x: x[:0].sum() + x[:0] @ x[:0] + jnp.all(x[:0] > 0),
    "no results": lambda x: x[:0].reshape(0, 3).sum(1),
    "many terms": lambda x: jnp.tile(x, 30).sum() + jnp.tile(x, 30) @ jnp.tile(x, 30),
    "logic": lambda x: jnp.all(x.reshape(4, 3) > -1, 1) ^ jnp.any(x[:5] > 1),
    "nan": lambda x: jnp.log(x[:3]).max(),
    "integers": lambda x: (x > 0).sum() + jnp.argmax(x) % 3 + jnp.int32(3 * x) @ jnp.arange(12),
    "complex": lambda x: jnp.abs(jnp.fft.fft(x) @ jnp.fft.fft(x)),
    "quadratic form": lambda x: x @ MATRIX @ x + (MATRIX @ x).sum(),
    "transposed matrix": lambda x: x @ MATRIX + jnp.einsum("ij,i->j", MATRIX**2, x),
    "indexing": lambda x: x[jnp.argmin(x)] + x[np.array([3, 3, 1])] + x.at[2].set(0).cumsum()[-3:] + jnp.sort(x)[4],
    "custom rule": lambda x: jax.nn.relu(x) + jax.nn.softplus(x) + jax.nn.logsumexp(x),
    "gradient": jax.grad(lambda x: jnp.linalg.norm(MATRIX @ x) + jax.checkpoint(jnp.sin)(x).sum()),
    "loop": lambda x: lax.while_loop(lambda v: v @ v > 1, lambda v: v / 2, x),
    "branch": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "several results": lambda x: jax.jit(lambda a, b: (a + b, b, 1.0))(x, MATRIX[0])[1] * lax.top_k(x, 2)[0][1],
    "library call": lambda x: jnp.linalg.eigvalsh(x.reshape(3, 4) @ x.reshape(3, 4).T),
    "keys": lambda x: jax.random.normal(jax.random.fold_in(jax.random.key(0), jnp.argmax(x)), (2,)),
    "mutable array": through_a_mutable_array,
}


def one_by_one(function, points):
    function = jax.jit(function)
    return np.stack([function(point) for point in points.T], -1)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_a_loop_over_the_points(name):
    expected = one_by_one(FUNCTIONS[name], POINTS)
    found = jax.jit(lambda points: over_columns(FUNCTIONS[name], points))(POINTS)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_python_numbers_do_not_widen_float32(x64):
    found = over_columns(lambda x: jnp.where(x > 0, 2.0 * x, 0.5).sum(), jnp.asarray(POINTS))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.where(POINTS > 0, 2 * POINTS, 0.5).sum(0), rtol=1e-5)


@given(st.data())
def test_any_product_equals_einsum(data):
    """Letters a and b are summed, c and d are shared, and the others belong to one factor."""
    sizes = {letter: data.draw(st.sampled_from([1, 2, 3, 5])) for letter in "abcdefgh"}
    present = data.draw(st.sets(st.sampled_from("abcdefgh"), min_size=3))
    left, right = ("".join(data.draw(st.permutations(sorted(present & set(own))))) for own in ("abcdef", "abcdgh"))
    varying = data.draw(st.sampled_from([(1, 0), (0, 1), (1, 1)]))
    factors = [np.float32(RNG(len(own)).normal(size=[sizes[letter] for letter in own])) for own in (left, right)]
    numbers = tuple(
        tuple([own.index(letter) for letter in kind if letter in present] for own in (left, right))
        for kind in ("ab", "cd")
    )
    result = "".join([*sorted(present & set("cd")), *(letter for letter in left + right if letter in "efgh")])

    def scaled(x):
        return [factor * x[i] + x[2] if varying[i] else factor for i, factor in enumerate(factors)]

    found = jax.jit(lambda points: over_columns(lambda x: lax.dot_general(*scaled(x), numbers), points))(POINTS)
    expected = np.stack([np.einsum(f"{left},{right}->{result}", *scaled(x)) for x in POINTS.T], -1)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)
