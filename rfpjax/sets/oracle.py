"""A set that is known only through a membership test."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax.numerics.pytree import (
    PyTree,
    as_float,
    cast,
    default_dtype,
    flat_on_host,
    is_staged,
    is_traced,
    working_dtype,
)
from rfpjax.sets.base import ConvexSet, finite_point, require
from rfpjax.sets.capabilities import Equalities, Inequalities, Membership, Pieces
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.reading import read_projection
from rfpjax.tracing import Arguments, Program, black_box, capture
from rfpjax.tracing.black_box import BlackBox, Call
from rfpjax.tracing.inequalities import inequalities_of

# Equalities count as independent before run time only if they clearly are. Too low a count costs time alone.
CLEAR_RANK = 1e-2


class Oracle(ConvexSet):
    """The points for which `contains(point, *args)` is true.

    Args:
        contains: A JAX function or a `BlackBox`, which gives one boolean. Its set must be convex and bounded.
        interior: A point inside: an array of any shape, or a pytree of arrays.
        args: Further arguments of `contains`. They may be traced and batched.
        equalities: `(A, b)`, to restrict the flattened point to `A x = b`. A set with no volume needs them, and
            `contains` need not test them.
        radius: The set lies within this distance of `interior`, or of the origin. It is found if left out.
        inner_radius: A ball of this radius around `interior` lies in the set. It is found if left out.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> diamond = rfp.Oracle(lambda x: jnp.abs(x).sum() <= 1, jnp.zeros(3))
    >>> bool(diamond.contains(jnp.array([0.5, 0.2, -0.2])))
    True
    """

    static = ("test", "rank")

    def __init__(
        self,
        contains: Callable[..., Any],
        interior: PyTree,
        *,
        args: Any = (),
        equalities: tuple[ArrayLike, ArrayLike] | None = None,
        radius: ArrayLike | None = None,
        inner_radius: ArrayLike | None = None,
    ) -> None:
        self.test, self.args = contains, Arguments(args, isinstance(contains, BlackBox))
        self.interior = finite_point(interior, "Oracle's interior")
        self.stated = None if equalities is None else _plane(equalities, self.layout.size)
        self.rank = 0 if self.stated is None or is_traced(self.stated[0]) else _clear_rank(np.asarray(self.stated[0]))
        self.radius, self.inner_radius = _distance(radius, "radius"), _distance(inner_radius, "inner_radius")
        if self.radius is not None and self.inner_radius is not None:
            require(np.less_equal, "Oracle's inner_radius exceeds its radius.", self.inner_radius, self.radius)
        self.exact = None  # the start and the equalities in float64, which JAX may not have
        if isinstance(contains, BlackBox):
            if contains.gradient is not None:
                raise ValueError("A membership test has no gradient. Leave out BlackBox's gradient.")
            if not is_traced(interior, equalities):
                pairs = zip(equalities or (), self.stated or (), strict=True)
                plane = tuple(np.asarray(given, float).reshape(like.shape) for given, like in pairs)
                self.exact = flat_on_host(interior), plane or None
        require_start(self, "Oracle")

    def contains(self, point: PyTree) -> Array:
        if self.exact is None or is_staged(self, point) or len(flat := flat_on_host(point)) != self.layout.size:
            return super().contains(point)
        region, call = self.prepare(default_dtype()), self._call()
        is_inside = call.values([flat[None]], call.bind(self.args.arrays))[0]
        return is_inside & region.meets_equalities(jnp.asarray(flat, default_dtype()))

    def _call(self) -> Call:
        assert isinstance(self.test, BlackBox)
        return Call(self.test, "contains", (self.layout,), jax.tree.structure(self.args), 0)

    @property
    def span(self) -> int:
        return self.layout.size - self.rank

    @property
    def membership(self) -> Membership:
        return Membership(lambda point: self.prepare(point.dtype).inside(point))

    def prepare(self, dtype: np.dtype) -> _Traced:
        if isinstance(self.test, BlackBox):
            test = black_box.capture(self._call(), [self.layout.size], dtype, self.args)
        else:
            test = capture(self.test, "contains", [self.layout], dtype, self.args, _verdict)
        arrays = cast((self.interior, self.stated, self.inner_radius, self.radius), dtype)
        return _Traced(test, self.rank, *arrays).replace(exact=self.exact)


class _Traced(ConvexSet):
    """A prepared `Oracle`."""

    static = ("rank",)

    def __init__(self, test: Program, rank: int, interior: PyTree, plane: Any, inner: Any, outer: Any) -> None:
        self.test, self.rank, self.interior, self.stated = test, rank, interior, plane
        self.inner, self.outer, self.exact = inner, outer, None

    @property
    def span(self) -> int:
        return self.layout.size - self.rank

    @property
    def membership(self) -> Membership:
        outer = None if self.outer is None else self.outer + jnp.abs(self.start).sum()
        return Membership(self.test, None, self.inner, outer)

    def equalities(self) -> Equalities:
        return Equalities.of(self.start, self.stated)

    @property
    def inequalities(self) -> Inequalities:
        code, data = inequalities_of(self.test.code), self.test.data
        at, epigraph, plain = partial(code, data), partial(code.epigraph, data), partial(code.plain, data)
        return Inequalities(at, None, code.separable, code.unread, code.hosts, epigraph, plain)

    def projection(self) -> Projection | None:
        return read_projection(self)

    def pieces(self) -> Pieces:
        start, plane = jax.tree.map(lambda part: np.asarray(part, float), self.exact or (self.start, self.stated))
        return Pieces((), start, plane, self.test.data)

    def rigid(self) -> PyTree:
        # The start and the radii only guide the search: the set does not depend on them.
        return self.test, self.stated


def require_start(region: ConvexSet, name: str) -> None:
    """Raise if the set's `interior` is known to be outside it. A black box is not called until it is solved on."""
    prepared = region.prepare(working_dtype(region) or default_dtype())
    if is_traced(prepared) or black_box.calls_in(prepared):
        return
    inside, meets_equalities = _check_start(prepared)
    if is_traced(inside, meets_equalities):
        return
    if not meets_equalities:
        raise ValueError(f"{name}'s interior point is outside the set: it does not meet the equalities A x = b.")
    if not inside:
        raise ValueError(f"{name}'s interior point is outside the set. Give a point for which `contains` is true.")


@jax.jit
def _check_start(region: ConvexSet) -> tuple[Array, Array]:
    return region.inside(region.start), region.meets_equalities(region.start)


def _verdict(name: str, result: Any, dtype: np.dtype) -> Array:
    verdict = jnp.asarray(result) if isinstance(result, jax.Array | np.ndarray | np.generic | bool) else None
    if verdict is None or verdict.dtype != bool or verdict.size != 1:
        found = type(result).__name__ if verdict is None else f"{verdict.dtype} with shape {verdict.shape}"
        remedy = "Compare it, as in `g(x) <= 0`" if verdict is not None and verdict.dtype != bool else "Use jnp.all"
        raise ValueError(f"{name} must return one boolean, but it returned {found}. {remedy}.")
    return verdict.reshape(())


def _plane(equalities: Any, size: int) -> tuple[Array, Array]:
    if not isinstance(equalities, tuple | list) or len(equalities) != 2:
        raise ValueError("Oracle's equalities must be a pair (A, b).")
    matrix, targets = (as_float(part, "Oracle's equalities") for part in equalities)
    with jax.ensure_compile_time_eval():
        matrix = matrix.reshape(0, size) if matrix.size == 0 else jnp.atleast_2d(matrix)
        targets = jnp.atleast_1d(targets)
    if targets.ndim != 1 or matrix.shape != (len(targets), size):
        raise ValueError(
            f"Oracle's equalities need A of shape (p, {size}), one column for each entry of the flattened point, "
            f"and b of shape (p,). They have shapes {matrix.shape} and {targets.shape}."
        )
    for part in (matrix, targets):
        require(np.isfinite, "Oracle's equalities must be finite.", part)
    return matrix, targets


def _clear_rank(matrix: np.ndarray) -> int:
    lengths = np.linalg.norm(matrix.astype(float), axis=1)
    rows = matrix[lengths > 0] / lengths[lengths > 0, None]
    return int(np.linalg.matrix_rank(rows, tol=CLEAR_RANK)) if len(rows) else 0


def _distance(value: ArrayLike | None, name: str) -> Array | None:
    if value is None:
        return None
    distance = as_float(value, f"Oracle's {name}")
    if distance.ndim:
        raise ValueError(f"Oracle's {name} must be a scalar, but its shape is {distance.shape}.")
    require(lambda r: np.isfinite(r) & (r > 0), f"Oracle's {name} must be positive and finite, or None.", distance)
    return distance
