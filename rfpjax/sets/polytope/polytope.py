"""A polytope given by its constraints."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rfpjax.numerics import flat_path, linalg, lp, meshes
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import Layout, Node, as_float, cast, default_dtype, is_traced, parted, working_dtype
from rfpjax.numerics.reductions import long_total
from rfpjax.numerics.sparse import Sparse, is_sparse
from rfpjax.sets.base import EQUALITY_TOLERANCE, ConvexSet, box_gap, linear_chord, require
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearMinimiser, Membership
from rfpjax.sets.polytope import presolve_host, presolve_traced, programs
from rfpjax.sets.polytope.presolve import Constraints
from rfpjax.sets.polytope.stated import StatedPolytope
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.reading import read_projection
from rfpjax.solution import Status
from rfpjax.tracing.inequalities import Inequality

# From this many variables the presolve takes seconds. If under this share of the rows is filled, HiGHS is far faster,
# so the presolve waits until it is needed.
LEAST_DEFERRED, MOST_DENSITY = 300, 0.05
# It works on dense matrices. A sparse polytope is presolved only if those have no more entries than this.
MOST_PRESOLVED = 20_000_000
TOO_LARGE = (
    "A sparse Polytope of {:,} rows and {:,} variables takes only a bilinear payoff, outside jit, with the default "
    "method. Otherwise move its rows into the payoff, with multipliers in Box(zeros(m), inf) or Reals(m)."
)


class Polytope(ConvexSet):
    """The vectors with `A x ≤ b`, `A_eq x = b_eq` and `lower ≤ x ≤ upper`. No sign bound is implied.

    It finds its own interior point, and the inequalities that can only hold as equalities. Rows may be redundant
    and of any scale, and a limit may be loose or infinite. `A` and `A_eq` may be sparse.

    >>> import rfpjax as rfp
    >>> edge = rfp.Polytope([[-1, -1, 0]], [-20], lower=0, upper=10)
    >>> edge.interior[:2].tolist()
    [10.0, 10.0]
    """

    static = ("rank", "planes")

    def __init__(
        self,
        A: Any = None,
        b: ArrayLike | None = None,
        *,
        A_eq: Any = None,
        b_eq: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        named = {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
        given = {name: _read(value, f"Polytope's {name}") for name, value in named.items() if value is not None}
        with jax.ensure_compile_time_eval():
            _require_numbers(given)
            if is_traced(given) or not _is_large_and_sparse(given):
                self._presolve(given)
            else:
                self._deferred = given, _as_stated(given)

    def __getattr__(self, name: str) -> Any:
        """A large polytope is presolved when a method first needs that."""
        if name not in ("constraints", "presolve", "rank", "planes") or "_deferred" not in vars(self):
            raise AttributeError(name)
        if not self.can_prepare:
            raise ValueError(TOO_LARGE.format(*self._deferred[1].rows.shape))
        self._presolve(self._deferred[0])
        return vars(self)[name]

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = {name: getattr(self, name) for name in ("constraints", "presolve", "rank", "planes")}
        return Node._flatten(object.__new__(type(self)).replace(**fields))

    def as_stated(self) -> ConvexSet:
        return self._deferred[1] if "_deferred" in vars(self) else self

    @property
    def can_prepare(self) -> bool:
        if "_deferred" not in vars(self) or not any(map(is_sparse, self._deferred[0].values())):
            return True
        rows, size = self._deferred[1].rows.shape
        return (rows + size) * size <= MOST_PRESOLVED

    @property
    def layout(self) -> Layout:
        return self._deferred[1].layout if "_deferred" in vars(self) else super().layout

    def _presolve(self, given: dict[str, Any]) -> None:
        dtype = working_dtype(given) or default_dtype()
        with jax.ensure_compile_time_eval():
            dense = {name: value.dense() if is_sparse(value) else value for name, value in given.items()}
            self.constraints = _assemble(dense, working_dtype(given))
        if is_traced(given):
            self.presolve = meshes.locally(presolve_traced.presolve, lax.stop_gradient(cast(self.constraints, dtype)))
            self.rank, self.planes = 0, min(self.constraints.rows.shape)
        else:
            presolve = presolve_host.presolve(self.constraints, dtype)
            # How many rows are independent equalities, and how many dimensions they and the fixed coordinates remove.
            self.planes = int(np.sum(presolve.equal & presolve.used))
            self.rank = self.planes + int(np.sum(presolve.at_lower | presolve.at_upper))
            with jax.ensure_compile_time_eval():
                self.presolve = jax.tree.map(lambda leaf: _like(leaf, self.constraints.rows), presolve)

    @property
    def interior(self) -> Array:
        return self.presolve.start

    @property
    def span(self) -> int:
        return self.layout.size - self.rank

    def require_bounded(self) -> None:
        message = "The Polytope is unbounded. Add constraints or bounds: none, not even x ≥ 0, is implied."
        require(lambda fault: fault != Status.UNBOUNDED, message, self.presolve.fault)

    def fault(self) -> Array:
        return self.presolve.fault

    @property
    def membership(self) -> Membership:
        return Membership(self._inside, self._chord)

    def facets(self) -> Facets:
        return self.presolve.facets(self.constraints)

    def _room(self, point: Array) -> tuple[Array, Array, Array]:
        """Each inequality's slack in the rows, the lower bounds and the upper bounds. Other constraints have plenty."""
        given, held = self.constraints, self.presolve.at_lower | self.presolve.at_upper
        targets = jnp.where(self.presolve.equal, jnp.inf, given.targets)
        lower, upper = jnp.where(held, -jnp.inf, given.lower), jnp.where(held, jnp.inf, given.upper)
        return targets - _times(given.rows, point), point - lower, upper - point

    def _inside(self, point: Array) -> Array:
        rows, lower, upper = self._room(point)
        return jnp.all(rows >= 0) & jnp.all((lower >= 0) & (upper >= 0))

    def meets_equalities(self, point: Array) -> Array:
        """Whether the point meets, as given and up to rounding, each constraint that `inside` leaves out."""
        given, sizes = self.constraints, jnp.abs(point)
        blur = linalg.ulp(point) * sizes.max() + EQUALITY_TOLERANCE * sizes
        bounds = (point >= given.lower - blur) & (point <= given.upper + blur)
        # A large coordinate's rounding is no excuse for one that is always small, and may have a large coefficient.
        extent = jnp.maximum(jnp.abs(self.presolve.floor), jnp.abs(self.presolve.ceiling))
        blur = linalg.ulp(point) * jnp.minimum(extent, sizes.max()) + EQUALITY_TOLERANCE * sizes
        miss = long_total(given.rows * point) - given.targets
        allowed = _times(jnp.abs(given.rows), blur) + EQUALITY_TOLERANCE * jnp.abs(given.targets)
        rows = jnp.where(given.equal, jnp.abs(miss), miss) <= allowed
        return jnp.all(rows | ~self.presolve.equal) & jnp.all(
            bounds | ~(self.presolve.at_lower | self.presolve.at_upper)
        )

    def _chord(self, point: Array, direction: Array) -> tuple[Array, Array]:
        rates = jnp.concatenate([_times(self.constraints.rows, direction), -direction, direction])
        return linear_chord(jnp.concatenate(self._room(point)), rates)

    def equalities(self) -> Equalities:
        facets, equal = self.facets(), self.presolve.equal & self.presolve.used
        first = jnp.argsort(~equal, stable=True)[: self.planes]
        A, b = jnp.where(equal[:, None], facets.rows, 0), jnp.where(equal, facets.targets, 0)
        slack = jnp.broadcast_to(facets.implied_slack, equal.shape)
        return Equalities(A[first], b[first], slack[first], ~facets.free, jnp.where(facets.free, 0, facets.lower))

    def equality_rows(self) -> tuple[Array, Array]:
        A, b = self.equalities().as_rows()
        # At most n equalities are independent, so moving them to the front drops no row that matters.
        keep = jnp.argsort(~A.any(1), stable=True)[: self.rank or self.layout.size]
        return A[keep], b[keep]

    @property
    def inequalities(self) -> Inequalities:
        return Inequalities(self._slacks, lambda g, z: box_gap(g, z, self.presolve.floor, self.presolve.ceiling))

    def _slacks(self, point: Array) -> list[Inequality]:
        facets = self.facets()
        rows, bounds = parted(
            jnp.where(facets.barred, facets.slack(point), jnp.inf), [len(facets.rows), 2 * len(point)]
        )
        return [Inequality(rows, "rows", True), Inequality(bounds, "bounds", True)]

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(
            lambda gradient, point: flat_path.linear_gap(self.facets(), gradient, point),
            lambda weights: programs.vertex(self.constraints, jax.device_get(self.presolve), weights),
        )

    def projection(self) -> Projection | None:
        return read_projection(self)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)


def _like(leaf: np.ndarray, model: Array) -> Array:
    """`leaf` on the device. A float takes the model's dtype, and stays weak if the model is."""
    if leaf.dtype.kind != "f":
        return jnp.asarray(leaf)
    return jnp.zeros_like(model, shape=leaf.shape).at[:].set(leaf.astype(model.dtype))


def _read(value: Any, name: str) -> Any:
    if not is_sparse(value):
        return as_float(value, name)
    with jax.ensure_compile_time_eval():
        matrix = Sparse.of(value, name)
    return matrix.replace(entries=as_float(matrix.entries, name))


def _require_numbers(given: dict[str, Any]) -> None:
    for name, value in given.items():
        if is_sparse(value) and name not in ("A", "A_eq"):
            raise ValueError(f"Polytope's {name} must be a dense vector. Only A and A_eq may be sparse.")
        entries = value.entries if is_sparse(value) else value
        require(lambda v: ~np.isnan(v), f"Polytope's {name} holds a NaN.", entries)
        if name in ("A", "A_eq", "b_eq"):
            require(np.isfinite, f"Polytope's {name} must be finite.", entries)


def _is_large_and_sparse(given: dict[str, Any]) -> bool:
    matrices = [given[name] for name in ("A", "A_eq") if name in given]
    places = sum(math.prod(matrix.shape) for matrix in matrices)
    entries = sum(np.count_nonzero(np.asarray(matrix.entries if is_sparse(matrix) else matrix)) for matrix in matrices)
    return _size(given) >= LEAST_DEFERRED and int(entries) < MOST_DENSITY * places


def _as_stated(given: dict[str, Any]) -> StatedPolytope:
    """Raises ValueError if it is empty."""
    import scipy.sparse

    size, dtype = _size(given), working_dtype(given) or default_dtype()
    (A, b), (A_eq, b_eq) = (_block(given, *names, size) for names in (("A", "b"), ("A_eq", "b_eq")))
    rows = scipy.sparse.vstack([m.on_host() if is_sparse(m) else lp.as_rows(np.asarray(m)) for m in (A, A_eq)])
    least, most = np.r_[np.full(len(b), -np.inf), b_eq], np.r_[b, b_eq]
    lower, upper = (
        np.full(size, given.get(name, none), float) for name, none in (("lower", -np.inf), ("upper", np.inf))
    )
    if np.any(most == -np.inf) or np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(presolve_host.EMPTY)
    # HiGHS's tolerances are absolute, so each row is given a largest entry of 1.
    lengths = abs(rows).max(axis=1).toarray().ravel() if rows.shape[0] else least
    shares = 1 / np.where(lengths > 0, lengths, 1)
    try:
        program = lp.LinearProgram(np.zeros(size), lower, upper)
        point = program.add_rows(rows * shares[:, None], least * shares, most * shares).solve().point
    except lp.Infeasible:
        raise ValueError(presolve_host.EMPTY) from None
    vectors = (jnp.asarray(vector, dtype) for vector in (least, most, lower, upper, np.clip(point, lower, upper)))
    return StatedPolytope(cast(Sparse.of(rows, "Polytope's rows"), dtype), *vectors)


def _assemble(given: dict[str, Array], dtype: np.dtype | None) -> Constraints:
    size = _size(given)
    blocks = [_block(given, matrix, targets, size) for matrix, targets in (("A", "b"), ("A_eq", "b_eq"))]
    rows, targets = (jnp.concatenate(parts) for parts in zip(*blocks, strict=True))
    lower, upper = (
        jnp.broadcast_to(given.get(name, none), (size,)) for name, none in (("lower", -jnp.inf), ("upper", jnp.inf))
    )
    constraints = Constraints(rows, targets, jnp.arange(len(rows)) >= len(blocks[0][0]), lower, upper)
    return constraints if dtype is None else cast(constraints, dtype)


def _size(given: dict[str, Array]) -> int:
    sizes = {
        name: value.shape[-1]
        for name, value in given.items()
        if name not in ("b", "b_eq") and value.ndim and value.shape != (0,)
    }
    if any(given[name].ndim > 1 for name in ("lower", "upper") if name in given):
        raise ValueError("Polytope's lower and upper must be scalars or vectors.")
    if not sizes or 0 in sizes.values():
        raise ValueError("A Polytope needs A, A_eq or a vector of bounds, to say how many entries a point has.")
    if len(set(sizes.values())) > 1:
        raise ValueError(f"Polytope's arrays disagree on the number of entries in a point: {sizes}.")
    return next(iter(sizes.values()))


def _block(given: dict[str, Any], matrix_name: str, targets_name: str, size: int) -> tuple[Any, Array]:
    if (matrix_name in given) != (targets_name in given):
        raise ValueError(f"Polytope needs {matrix_name} and {targets_name} together.")
    if matrix_name not in given or math.prod(given[matrix_name].shape) + given[targets_name].size == 0:
        return jnp.full((0, size), 0.0), jnp.full(0, 0.0)
    matrix, targets = given[matrix_name], given[targets_name]
    matrix = matrix if is_sparse(matrix) else jnp.atleast_2d(matrix)
    if matrix.shape[1:] != (size,) or targets.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"Polytope's {matrix_name} has shape {matrix.shape} and {targets_name} has shape {targets.shape}. "
            f"They must be (rows, {size}) and (rows,)."
        )
    return matrix, jnp.broadcast_to(targets, matrix.shape[:1])
