"""What a solve is asked: the game, seen from either side, and the request."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax import watching
from rfpjax.numerics.pytree import Node, PyTree, as_numbers, is_traced, ravel
from rfpjax.numerics.sparse import Sparse, is_sparse
from rfpjax.sets import ConvexSet
from rfpjax.sets.domain import calls_lapack
from rfpjax.solution import Status, first_status
from rfpjax.tracing import Program, black_box, separable
from rfpjax.tracing.graph import graph_of
from rfpjax.tracing.ridge import Ridge, ridge_of
from rfpjax.tracing.static import by_shape

Pair = tuple[Array, Array]
# How the payoff was given: as any function of x and y, as a `Bilinear` with a dense or a sparse matrix, or as a
# function of a matrix's indices.
Form = Literal["function", "bilinear", "sparse", "entries"]


class Bilinear(Node):
    """The payoff xᵀAy + bᵀx + cᵀy, on the flattened points.

    A may be a sparse matrix of SciPy's or JAX's. For `solve_batch`, any dense array may have a leading game axis.

    >>> import rfpjax as rfp
    >>> solution = rfp.solve(rfp.Bilinear([[1, 0], [0, 3]]), rfp.Simplex(2), rfp.Box([0, 0], [1, 1]))
    >>> bool(solution.certified), round(float(solution.value), 3)
    (True, 1.0)
    """

    def __init__(self, A: Any, b: ArrayLike | None = None, c: ArrayLike | None = None) -> None:
        self.A = Sparse.of(A, "Bilinear's A") if is_sparse(A) else as_numbers(A, "Bilinear's A")
        if self.A.ndim not in (2, 3) or 0 in self.A.shape[-2:]:
            raise ValueError(f"Bilinear's A must be a matrix with entries, but its shape is {self.A.shape}.")
        self.b, self.c = (
            None if v is None else as_numbers(v, f"Bilinear's {name}") for name, v in (("b", b), ("c", c))
        )
        for name, vector, size in zip("bc", (self.b, self.c), self.A.shape[-2:], strict=True):
            if vector is not None and (vector.ndim > 2 or vector.shape[-1:] != (size,)):
                raise ValueError(f"Bilinear's {name} needs {size} entries to match A, but its shape is {vector.shape}.")

    def __call__(self, x: PyTree, y: PyTree) -> Array:
        with jax.default_matmul_precision("highest"):
            return bilinear(x, y, *self.arrays())

    def arrays(self) -> tuple[Any, Any, Any]:
        """A, b and c. A missing vector is zeros that leave the dtype alone."""
        b, c = (
            np.zeros(size, np.int8) if v is None else v
            for v, size in zip((self.b, self.c), self.A.shape[-2:], strict=True)
        )
        return self.A, b, c


def bilinear(x: PyTree, y: PyTree, A: Array, b: Array, c: Array) -> Array:
    x, y = ravel(x), ravel(y)
    if A.shape != (len(x), len(y)) or b.ndim != 1 or c.ndim != 1:
        raise ValueError(
            f"Bilinear's A, b and c have shapes {A.shape}, {b.shape} and {c.shape}, but the points of X have {len(x)} "
            f"entries and those of Y have {len(y)}. For a batch of games, use rfp.solve_batch or jax.vmap."
        )
    return jnp.dot(x, A @ y + b) + jnp.dot(c, y)


class Game(Node):
    """min over x in X, max over y in Y of `payoff(x, y)`, on flat vectors of one dtype."""

    static = ("form",)

    def __init__(self, payoff: Program, X: ConvexSet, Y: ConvexSet, form: Form = "function") -> None:
        self.payoff, self.X, self.Y, self.form = payoff, X, Y, form

    @property
    def dtype(self) -> np.dtype:
        return self.payoff.code.dtype

    @property
    def size(self) -> int:
        """The numbers in its data and its points, which is about the work of one gradient."""
        return sum(map(np.size, jax.tree.leaves(self.payoff))) + self.X.layout.size + self.Y.layout.size

    def coefficients(self) -> tuple[Array, Array, Array]:
        """(A, b, c) with payoff = xᵀAy + bᵀx + cᵀy + a constant, for a payoff that is affine in x and in y."""
        if self.form == "bilinear":
            A, b, c = (jnp.asarray(array, self.dtype) for array in self.payoff.data)
            return A, b, c
        if self.form == "sparse":
            matrix, b, c = self.sparse_coefficients()
            return matrix.dense().astype(self.dtype), b, c
        x, y = (jnp.zeros(region.layout.size, self.dtype) for region in (self.X, self.Y))
        # Differentiating along the longer point would form a square array of its size.
        if len(y) <= len(x):
            A = jax.jacfwd(lambda y: self.payoff.gradient(0, x, y))(y)
        else:
            A = jax.jacfwd(lambda x: self.payoff.gradient(1, x, y))(x).T
        return A, self.payoff.gradient(0, x, y), self.payoff.gradient(1, x, y)

    def sparse_coefficients(self) -> tuple[Sparse, Array, Array]:
        """The same, for the sparse form."""
        columns, entries, rows, b, c = self.payoff.data[-5:]
        return Sparse(columns, entries, rows, (len(b), len(c))), jnp.asarray(b, self.dtype), jnp.asarray(c, self.dtype)

    def constant(self) -> Array:
        """The constant that `coefficients` leaves out."""
        x, y = (jnp.zeros(region.layout.size, self.dtype) for region in (self.X, self.Y))
        return self.payoff(x, y) if self.form == "function" else jnp.zeros((), self.dtype)

    @property
    def calls_lapack(self) -> bool:
        return self.form != "entries" and calls_lapack((self.payoff, (self.X, self.Y)))

    @property
    def black_boxes(self) -> list[black_box.Call]:
        return black_box.calls_in(self)

    @property
    def can_be_unbounded(self) -> bool:
        return self.X.can_be_unbounded or self.Y.can_be_unbounded

    @property
    def is_unbounded(self) -> Array | bool:
        """Whether some coordinate has no end. That is known only at run time, unless it is ruled out."""
        return self.can_be_unbounded and (self.X.unbounded().any() | self.Y.unbounded().any())

    @property
    def players(self) -> tuple[Player, Player]:
        return Player(self.payoff, self.X, 0), Player(self.payoff, self.Y, 1)


def is_differentiable(game: Game) -> bool:
    """A callback has no derivative unless it is given one."""
    return not game.payoff.code.has_callback or _has_gradients(game)


@by_shape
def _has_gradients(game: Game) -> bool:
    try:
        game.payoff.differentiate(game.payoff.unshifted, (0, 1))(game.X.start, game.Y.start)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


@by_shape
def is_twice_differentiable(game: Game) -> bool:
    """A callback that is given a derivative often has no second."""
    if all(game.payoff.code.affine):
        return True
    starts = game.X.start, game.Y.start
    try:
        jax.jvp(lambda *points: [game.payoff.gradient(seat, *points) for seat in (0, 1)], starts, starts)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


class Player(NamedTuple):
    """One side of a game. Both sides minimise a loss: the payoff for x, and minus the payoff for y."""

    payoff: Program
    region: ConvexSet
    seat: int  # 0 for x, 1 for y

    @property
    def affine(self) -> bool:
        """Whether the loss is affine in this player's own point."""
        return self.payoff.code.affine[self.seat]

    @property
    def separable(self) -> bool:
        """Whether the loss is a sum of terms that each have one coordinate of this player's point."""
        jaxpr = graph_of(self.payoff.code).jaxpr
        own = {self.seat - 2: np.arange(self.region.layout.size)}
        return not jaxpr.effects and separable.dependences(jaxpr, own)[0].reach <= separable.Reach.SEPARABLE

    @property
    def ridge(self) -> Ridge:
        return ridge_of(self.payoff.code, self.seat)

    @property
    def jitter(self) -> float:
        """The share of the way to a probe by which a start must move to be generic. JAX's gradient on a switch can be
        anything, and the middle of a symmetric set is on every switch."""
        return 0 if self.affine or self.payoff.code.smooth else float(np.finfo(self.payoff.code.dtype).eps) ** 0.5

    def _seated(self, own: Array, other: Array) -> tuple[Array, Array]:
        return (other, own) if self.seat else (own, other)

    def _signed(self, payoff: Array) -> Array:
        return -payoff if self.seat else payoff

    def loss(self, own: Array, other: Array) -> Array:
        """The loss, up to a constant that is the same for all points."""
        return self._signed(self.payoff.unshifted(*self._seated(own, other)))

    def losses(self, points: Array, other: Array) -> Array:
        """(K,) The loss at each of the points (n, K)."""
        return jax.vmap(self.loss, (1, None))(points, other)

    def gradient(self, own: Array, other: Array) -> Array:
        return self._signed(self.payoff.gradient(self.seat, *self._seated(own, other)))

    def cross_gradient(self, own: Array, other: Array) -> Array:
        """The gradient of this player's loss in the other's point."""
        return self._signed(self.payoff.gradient(1 - self.seat, *self._seated(own, other)))


class Request(NamedTuple):
    eps: Array | None
    temperature: Array | None
    key: Array
    start: tuple[Array, Array] | None = None  # flat points near the answer, for a method that can use them
    allowance: Array | None = None  # how many more steps the time allows, if the host watches the loops

    @staticmethod
    def of(eps: Any, temperature: Any, key: Array, dtype: np.dtype, count: int | None = None) -> Request:
        """A checked request. With `count`, each field may also hold one value for each game."""
        if key.shape not in ((), (count,)):
            raise ValueError(f"key must be one key, or one for each of the {count} games, not {key.shape}.")
        return Request(positive(eps, "eps", dtype, count), positive(temperature, "temperature", dtype, count), key)

    @property
    def axes(self) -> Request:
        """Which fields have a game axis."""
        return jax.tree.map(lambda leaf: leaf.ndim > 0, self)

    def allows(self, steps: Array, gap: Any = np.inf, eps: Any = np.inf) -> Array | bool:
        """For the condition of a `while_loop`: whether there is time for another step. These are its progress."""
        return watching.allows(self.allowance, steps, gap, eps if self.eps is None else self.eps)

    def fault(self, xp: Any = jnp) -> Array:
        numbers = [number for number in (self.eps, self.temperature) if number is not None]
        cases = ((~((number > 0) & (number < np.inf)), Status.BAD_ARGUMENT) for number in numbers)
        return first_status(*cases, xp=xp)


def positive(value: Any, name: str, dtype: np.dtype, count: int | None = None) -> Any:
    """An optional positive number in `dtype`, or one for each of `count` games. A traced one is checked later."""
    if value is None:
        return None
    number = value if is_traced(value) else np.asarray(value)
    real = jnp.issubdtype(number.dtype, jnp.floating) or jnp.issubdtype(number.dtype, jnp.integer)
    if not real or number.shape not in ((), (count,)):
        each = "" if count is None else f", or one for each of the {count} games"
        raise ValueError(f"{name} must be one positive number{each}, but it is {value!r}.")
    if is_traced(number):
        return number.astype(dtype)
    if not np.all((number > 0) & (number < np.inf)):
        raise ValueError(f"{name} must be positive and finite, but it is {value!r}. Leave it out for the default.")
    return np.clip(number.astype(float), float(np.finfo(dtype).tiny), float(np.finfo(dtype).max)).astype(dtype)
