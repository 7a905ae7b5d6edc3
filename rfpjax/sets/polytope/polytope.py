"""A polytope given by its constraints."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rfpjax.numerics import following, linalg, meshes
from rfpjax.numerics.constraints import Constraints, Walls
from rfpjax.numerics.equations import Equations
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import Layout, Node, PyTree, cast, default_dtype, is_traced, parted, working_dtype
from rfpjax.numerics.quadratic_path import Path
from rfpjax.numerics.reductions import long_total
from rfpjax.numerics.sparse import Sparse, is_sparse
from rfpjax.sets.base import EQUALITY_TOLERANCE, ConvexSet, box_gap, linear_chord
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearMinimiser, Membership
from rfpjax.sets.polytope import given, presolve_host, presolve_traced, programs
from rfpjax.sets.polytope.stated import StatedPolytope
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.reading import read_projection
from rfpjax.solution import Status
from rfpjax.tracing.inequalities import Inequality
from rfpjax.tracing.widened import precisely

# The presolve works on dense matrices. A sparse polytope is presolved only if those have no more entries than this.
MOST_PRESOLVED = 20_000_000
TOO_LARGE = (
    "A sparse Polytope of {:,} rows and {:,} variables is too large, except for a bilinear payoff outside jit with "
    "the default method. Otherwise move its rows into the payoff, with multipliers in Box(zeros(m), inf) or Reals(m)."
)


class Polytope(ConvexSet):
    """The vectors with `A x ≤ b`, `A_eq x = b_eq` and `lower ≤ x ≤ upper`. No sign bound is implied.

    It may be unbounded, or have no interior. Rows may be redundant and of any scale, and a limit may be loose or
    infinite. `A` and `A_eq` may be sparse.

    >>> import rfpjax as rfp
    >>> edge = rfp.Polytope([[-1, -1, 0]], [-20], lower=0, upper=10)
    >>> edge.interior[:2].tolist()
    [10.0, 10.0]
    """

    static = ("ties", "rank", "planes", "_bounded")
    presolve: Any  # a `Presolve` once the set is prepared, and None before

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
        stated = given.read(A=A, b=b, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper)
        self.constraints, self.ties, self.presolve = stated.constraints, stated.ties, None
        # How many dimensions are known to be removed, and at most how many rows are independent equalities.
        self.rank, self.planes = 0, min(stated.constraints.rows.shape)
        self._bounded: bool | None = None  # until a presolve on the host has told
        if not is_traced(stated):
            self._known = _Known(is_sparse(A) or is_sparse(A_eq))
            if not (self.is_large or presolve_host.has_point(self.constraints)):
                self._presolved()  # It raises if there is no point.

    def _presolved(self) -> Polytope:
        """With its centre, a box around it, and the inequalities that can only hold as equalities."""
        known = vars(self).get("_known")
        if self.presolve is not None or (known and known.presolved):
            return known.presolved if known else self
        if not self.can_prepare:
            raise ValueError(TOO_LARGE.format(*self.constraints.rows.shape))
        with jax.ensure_compile_time_eval():
            constraints = (
                self.constraints._replace(rows=self.constraints.rows.dense()) if self.is_large else self.constraints
            )
        dtype, found = working_dtype(constraints) or default_dtype(), self.replace(constraints=constraints)
        vars(found).pop("_known", None)
        if is_traced(constraints):
            found.presolve = meshes.locally(presolve_traced.presolve, lax.stop_gradient(cast(constraints, dtype)))
            return found
        presolve = presolve_host.presolve(constraints, dtype)
        found.planes, found._bounded = (
            int(np.sum(presolve.equal & presolve.used)),
            bool(presolve.fault != Status.UNBOUNDED),
        )
        found.rank = found.planes + int(np.sum(presolve.at_lower | presolve.at_upper))
        with jax.ensure_compile_time_eval():
            found.presolve = jax.tree.map(lambda leaf: _like(leaf, constraints.rows), presolve)
        if known:
            known.presolved = found
        return found

    def _flatten(self) -> tuple[list[Any], Any]:
        """Known arrays are presolved before a `jit` can hide them, as that is far quicker on the host."""
        return Node._flatten(self._presolved() if "_known" in vars(self) else self)

    def prepare(self, dtype: np.dtype) -> Polytope:
        return cast(self._presolved(), dtype)

    def as_stated(self) -> StatedPolytope:
        return StatedPolytope(self.constraints, self.ties)

    @property
    def is_large(self) -> bool:
        return isinstance(self.constraints.rows, Sparse)

    @property
    def can_prepare(self) -> bool:
        rows, size = self.constraints.rows.shape[-2:]
        return not (self.is_large and self._known.was_sparse) or (rows + size) * size <= MOST_PRESOLVED

    @property
    def layout(self) -> Layout:
        return Layout(self.constraints.lower)

    @property
    def interior(self) -> Array:
        if self.presolve is None and self.constraints.lower.ndim > 1:
            return jax.vmap(lambda one: one.interior)(self)
        return self._presolved().presolve.start

    @property
    def span(self) -> int:
        return self.layout.size - (self._presolved() if "_known" in vars(self) else self).rank

    @property
    def bounded(self) -> bool:
        return self._bounded is not False

    @property
    def can_be_unbounded(self) -> bool:
        return not self._bounded

    def unbounded(self) -> Array:
        has_no_end = jnp.isinf(self.constraints.lower) | jnp.isinf(self.constraints.upper)
        return has_no_end & (self.fault() == Status.UNBOUNDED)

    def walls(self) -> Walls:
        return self.as_stated().walls()

    def fault(self) -> Array:
        return self._presolved().presolve.fault

    @property
    def membership(self) -> Membership:
        return Membership(self._inside, self._chord)

    def facets(self) -> Facets | None:
        return self._facets() if self.bounded else None

    def _facets(self) -> Facets:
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
        facets, equal = self._facets(), self.presolve.equal & self.presolve.used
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
        return Inequalities(self._slacks, self._box_gap)

    def _box_gap(self, gradient: Array, point: Array) -> Array:
        """The presolve cuts an unbounded polytope off, so its box then proves nothing."""
        ends = zip(self.constraints[3:], (self.presolve.floor, self.presolve.ceiling), strict=True)
        return box_gap(gradient, point, *(jnp.where(self.fault() == Status.UNBOUNDED, *end) for end in ends))

    def _slacks(self, point: Array) -> list[Inequality]:
        facets = self._facets()
        rows, bounds = parted(
            jnp.where(facets.barred, facets.slack(point), jnp.inf), [len(facets.rows), 2 * len(point)]
        )
        return [Inequality(rows, "rows", True), Inequality(bounds, "bounds", True)]

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(
            lambda gradient, point: _linear_gap(self._facets(), gradient, point),
            lambda weights: programs.vertex(self.constraints, jax.device_get(self.presolve), weights),
        )

    def projection(self) -> Projection | None:
        return read_projection(self)


@dataclasses.dataclass
class _Known:
    """What a polytope keeps if it was built from known arrays. It is no part of the pytree."""

    was_sparse: bool
    presolved: Polytope | None = None


def uncounted(tree: PyTree) -> PyTree:
    """With each polytope's hidden equalities left to be found at run time, so that one shape compiles once."""

    def forget(node: Any) -> Any:
        is_polytope = isinstance(node, Polytope)
        return node.replace(rank=0, planes=min(node.constraints.rows.shape[-2:])) if is_polytope else node

    return jax.tree.map(forget, tree, is_leaf=lambda node: isinstance(node, Polytope))


def _linear_gap(facets: Facets, gradient: Array, point: Array) -> Array:
    """A proven and nearly exact bound on `gradient · (point - v)` over the polytope."""
    widths = facets.widths
    unit, slope = facets.scaled(widths), jnp.where(facets.ceiling > facets.floor, gradient * widths, 0)
    size = jnp.maximum(jnp.abs(slope).max(), linalg.tiny(slope))
    walls = Walls.of(Constraints(unit.rows, unit.targets, unit.equal, unit.lower, unit.upper))
    multipliers = precisely(functools.partial(_multipliers, linalg.ulp(point)), False, None, walls, slope / size)
    proof = slope / size, point / widths, multipliers
    return size * (unit.linear_gap(*proof) + unit.rounding_bound(*proof, jnp.abs(slope / size)))


def _multipliers(resolution: float, _: None, walls: Walls, cost: Array) -> Array:
    path = Path.of(Equations(walls, jnp.zeros((len(cost), len(cost)), cost.dtype), resolution, True, True), cost)
    return path.parts(following.follow(path, path.first()).point.multiplier)[0]


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)


def _like(leaf: np.ndarray, model: Array) -> Array:
    """`leaf` on the device. A float takes the model's dtype, and stays weak if the model is."""
    if leaf.dtype.kind != "f":
        return jnp.asarray(leaf)
    return jnp.zeros_like(model, shape=leaf.shape).at[:].set(leaf.astype(model.dtype))
