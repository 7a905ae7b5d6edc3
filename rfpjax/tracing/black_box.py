"""A function that is never traced. The host calls it directly, and compiled code by a callback."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import meshes
from rfpjax.numerics.pytree import Layout
from rfpjax.tracing import rewrites
from rfpjax.tracing.program import Arguments, Code, Program


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """A Python function of float64 NumPy arrays, as a payoff, an `Oracle`'s `contains`, or a log-density.

    Args:
        function: It takes the points and then any `args`. A payoff or a log-density is called only inside the sets.
        vectorized: Whether each point has a leading batch axis, and the result one entry for each. `args` have none.
        gradient: For a payoff: a function of the same arguments that gives the pair of gradients in x and in y, or
            the one in x for `minimize` and `maximize`. Any subgradient serves. `CuttingPlane` then needs few values.

    >>> import numpy as np, rfpjax as rfp
    >>> disc = rfp.Oracle(rfp.BlackBox(lambda p: np.linalg.norm(p) <= 1), np.zeros(2))
    >>> solution = rfp.minimize(rfp.BlackBox(lambda x: 3 * x[0] + 4 * x[1]), disc)
    >>> solution.method, round(float(solution.value), 2)
    ('CuttingPlane', -5.0)
    """

    function: Callable[..., Any]
    _: dataclasses.KW_ONLY
    vectorized: bool = False
    gradient: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"BlackBox takes a function, not a {type(self.function).__name__}.")
        if self.gradient is not None and not callable(self.gradient):
            raise ValueError(f"BlackBox's gradient must be a function or None, not a {type(self.gradient).__name__}.")

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


@dataclasses.dataclass(frozen=True)
class Call:
    """A black box in its place, as a function of flat points (K, n). A point with a NaN is passed over."""

    box: BlackBox
    name: str
    layouts: tuple[Layout, ...]  # of the points that it takes. It ignores any further ones
    arguments: Any  # the structure of its `Arguments`
    sign: int  # by which its result is multiplied, or 0 for a membership test

    def bind(self, data: Sequence[Any]) -> tuple[Any, ...]:
        """Its `args`, from a `Program`'s data, which ends with them."""
        own = data[len(data) - self.arguments.num_leaves :]
        return jax.tree.unflatten(self.arguments, list(map(_on_host, own))).unpack()

    def values(self, points: Sequence[np.ndarray], args: Any, tick: Callable[[], None] = lambda: None) -> np.ndarray:
        """(K,) in the dtype that the function gave. `tick` comes before each call."""
        count, tallies = len(points[0]), [tally for tally in _tallies if not self.sign and self in tally.calls]
        rows, results = [np.array(own, float) for own in points[: len(self.layouts)]], []
        for batch in [rows] if self.box.vectorized else zip(*rows, strict=True):
            tick()
            for tally in tallies:
                tally.tests += count if self.box.vectorized else 1
            result = self.box.function(*map(Layout.unravel, self.layouts, batch), *args)
            results.append(self._checked(result, count) if self.box.vectorized else self._checked(result, 1)[0])
        values = np.ravel(results)
        return self.sign * values if self.sign else values

    def _checked(self, result: Any, count: int) -> Any:
        if isinstance(result, float if self.sign else bool | np.bool_) and count == 1:
            return [result]
        try:
            array = np.asarray(result)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind in ("fiu" if self.sign else "b") and array.size == count:
            return array.ravel().astype(float) if array.dtype.kind in "iu" else array.ravel()
        wanted = "one real number" if self.sign else "one boolean"
        wanted += f" for each of the {count} points, as it is vectorized" if self.box.vectorized else ""
        found = f"{array.dtype} with shape {array.shape}" if array.dtype.kind in "biufc" else f"{result!r:.60}"
        remedy = " Compare it, as in `g(x) <= 0`." if not self.sign and array.dtype.kind in "fiu" else ""
        raise ValueError(f"{self.name} must return {wanted}, but it returned {found}.{remedy}")

    def gradients(self, points: Sequence[np.ndarray], args: Any) -> list[np.ndarray]:
        """At one pair of points (n,), in the dtype that the function gave."""
        assert self.box.gradient is not None
        lead = (1,) if self.box.vectorized else ()
        own = [layout.unravel(np.array(p).reshape(*lead, -1)) for layout, p in zip(self.layouts, points, strict=False)]
        result = self.box.gradient(*own, *args)
        try:
            parts = zip(self.layouts, [result] if len(own) == 1 else result, strict=True)
            found = [self.sign * _flat(layout, part, lead) for layout, part in parts]
        except (TypeError, ValueError):
            wanted = "one gradient" if len(own) == 1 else "a pair of gradients, in x and in y,"
            raise ValueError(
                f"BlackBox's gradient must return {wanted} of shape {' and '.join(map(str, self.layouts))}"
                f"{', with a batch axis' if lead else ''}, but it returned {result!r:.80}."
            ) from None
        return found + [np.zeros_like(point) for point in points[len(found) :]]

    def callback(self, dtype: np.dtype, points: Sequence[Any], arrays: Sequence[Any]) -> np.ndarray:
        """Each `vmap` has put an axis in front of every array, of length 1 if it does not map that array."""
        points, arrays, axes = list(map(np.asarray, points)), list(map(np.asarray, arrays)), np.ndim(points[0]) - 1
        games = np.broadcast_shapes((1,) * axes, *(array.shape[:axes] for array in arrays))
        shape = np.broadcast_shapes(games, *(point.shape[:axes] for point in points))
        results = np.full(shape, np.nan if self.sign else False, dtype)
        points = [np.broadcast_to(point, shape + point.shape[axes:]) for point in points]
        is_due = np.all([~np.isnan(point).any(-1) for point in points], 0)
        tallies = [tally for tally in _tallies if self in tally.calls]
        for game in np.ndindex(games):
            chosen = np.zeros(games, bool)
            chosen[game] = True
            if not (chosen := chosen & is_due).any() or any(tally.error for tally in tallies):
                continue
            args = self.bind([np.broadcast_to(array, games + array.shape[axes:])[game] for array in arrays])
            try:
                results[chosen] = self.values([point[chosen] for point in points], args)
            except BaseException as error:
                if not tallies:
                    raise
                tallies[-1].error = error
        return results


def _on_host(leaf: Any) -> Any:
    if isinstance(leaf, bool | int | float | complex):
        return leaf
    array = np.asarray(leaf)
    return (array.astype(float, copy=False) if jnp.issubdtype(array.dtype, jnp.floating) else array)[()]


def _flat(layout: Layout, tree: Any, lead: tuple[int, ...]) -> np.ndarray:
    leaves = jax.tree.leaves(jax.tree.map(lambda _, leaf: np.asarray(leaf) * 1.0, layout.example(), tree))
    if [leaf.shape for leaf in leaves] != [lead + shape for shape in layout.shapes]:
        raise ValueError
    return np.concatenate([leaf.ravel() for leaf in leaves])


@dataclasses.dataclass(frozen=True)
class _Callback:
    """Two for one call are equal, so that their code compiles once."""

    call: Call
    dtype: np.dtype

    def __call__(self, points: Sequence[Any], arrays: Sequence[Any]) -> np.ndarray:
        return self.call.callback(self.dtype, points, arrays)


def capture(
    call: Call, sizes: Sequence[int], dtype: np.dtype, args: Arguments, tests: Sequence[Callable[[Array], Any]] = ()
) -> Program:
    """The call as code. It is made only at points that pass their `tests`, and gives NaN elsewhere."""
    result = jax.ShapeDtypeStruct((), dtype if call.sign else np.dtype(bool))

    def flat(arrays: list[Any], *points: Array) -> Array:
        if tests:
            points = tuple(jnp.where(test(point), point, jnp.nan) for test, point in zip(tests, points, strict=True))
        return jax.pure_callback(_Callback(call, result.dtype), result, points, arrays, vmap_method="expand_dims")

    with meshes.unplaced():
        arrays = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, args.arrays)]
        closed = jax.make_jaxpr(flat)(arrays, *(jax.ShapeDtypeStruct((size,), dtype) for size in sizes))
    with meshes.as_run():
        jaxpr, constants = rewrites.plainly(closed)
    return Program(Code(jaxpr, len(sizes), black_box=call), [*constants, *args.arrays])


def calls_in(*trees: Any) -> list[Call]:
    """The black boxes among the `Program`s of some pytrees."""
    leaves = jax.tree.leaves(trees, lambda node: isinstance(node, Program))
    return [leaf.code.black_box for leaf in leaves if isinstance(leaf, Program) and leaf.code.black_box]


@dataclasses.dataclass(eq=False)
class Tally:
    calls: Sequence[Call]
    tests: int = 0  # points that were given to a membership test
    error: BaseException | None = None


_tallies: list[Tally] = []


@contextlib.contextmanager
def tallied(calls: Sequence[Call]) -> Iterator[Tally]:
    """Count the tests. An exception in a callback, which XLA would turn into one of its own, is raised at the end."""
    _tallies.append(tally := Tally(calls))
    try:
        yield tally
    finally:
        _tallies.remove(tally)
    if tally.error:
        raise tally.error
