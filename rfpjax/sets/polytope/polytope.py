"""A polytope given by its constraints."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rfpjax.numerics import flat_path, linalg
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import as_float, cast, default_dtype, is_traced, parted, working_dtype
from rfpjax.numerics.reductions import long_total
from rfpjax.sets.base import EQUALITY_TOLERANCE, ConvexSet, box_gap, linear_chord, require
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearMinimiser, Membership
from rfpjax.sets.polytope import presolve_host, presolve_traced, programs
from rfpjax.sets.polytope.presolve import Constraints
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.reading import read_projection
from rfpjax.solution import Status
from rfpjax.tracing.inequalities import Inequality


class Polytope(ConvexSet):
    """The vectors with `A x ≤ b`, `A_eq x = b_eq` and `lower ≤ x ≤ upper`. No sign bound is implied.

    It finds its own interior point, and the inequalities that can only hold as equalities. Rows may be redundant
    and of any scale, and a limit may be loose or infinite.

    >>> import rfpjax as rfp
    >>> edge = rfp.Polytope([[-1, -1, 0]], [-20], lower=0, upper=10)
    >>> edge.interior[:2].tolist()
    [10.0, 10.0]
    """

    static = ("rank", "planes")

    def __init__(
        self,
        A: ArrayLike | None = None,
        b: ArrayLike | None = None,
        *,
        A_eq: ArrayLike | None = None,
        b_eq: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        named = {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
        given = {name: as_float(value, f"Polytope's {name}") for name, value in named.items() if value is not None}
        with jax.ensure_compile_time_eval():
            self.constraints = _assemble(given, working_dtype(given))
        dtype = working_dtype(given) or default_dtype()
        if is_traced(given):
            self.presolve = presolve_traced.presolve(lax.stop_gradient(cast(self.constraints, dtype)))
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


def _assemble(given: dict[str, Array], dtype: np.dtype | None) -> Constraints:
    for name, value in given.items():
        require(lambda v: ~np.isnan(v), f"Polytope's {name} holds a NaN.", value)
        if name in ("A", "A_eq", "b_eq"):
            require(np.isfinite, f"Polytope's {name} must be finite.", value)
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


def _block(given: dict[str, Array], matrix_name: str, targets_name: str, size: int) -> tuple[Array, Array]:
    if (matrix_name in given) != (targets_name in given):
        raise ValueError(f"Polytope needs {matrix_name} and {targets_name} together.")
    if matrix_name not in given or given[matrix_name].size + given[targets_name].size == 0:
        return jnp.full((0, size), 0.0), jnp.full(0, 0.0)
    matrix, targets = jnp.atleast_2d(given[matrix_name]), given[targets_name]
    if matrix.shape[1:] != (size,) or targets.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"Polytope's {matrix_name} has shape {matrix.shape} and {targets_name} has shape {targets.shape}. "
            f"They must be (rows, {size}) and (rows,)."
        )
    return matrix, jnp.broadcast_to(targets, matrix.shape[:1])
