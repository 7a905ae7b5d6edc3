"""The entry point: checks the call, picks a method, and runs it compiled."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rfpjax.game import Bilinear, Form, Game, Request, bilinear
from rfpjax.methods import implicit
from rfpjax.methods.base import Method
from rfpjax.methods.plan import plan
from rfpjax.numerics.pytree import Layout, is_traced, ravel
from rfpjax.numerics.sparse import Sparse
from rfpjax.sampling.noise import as_one_key
from rfpjax.sets import Box, ConvexSet
from rfpjax.sets.domain import prepare
from rfpjax.solution import Solution
from rfpjax.tracing import Arguments


def solve(
    payoff: Callable[..., Any],
    X: ConvexSet,
    Y: ConvexSet,
    *,
    args: Any = (),
    eps: ArrayLike | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
    temperature: ArrayLike | None = None,
    start: Solution | None = None,
) -> Solution:
    """Find a saddle point of min over x in X, max over y in Y of `payoff(x, y, *args)`.

    Args:
        payoff: A JAX function with a scalar result, convex in x and concave in y. It need not be smooth.
        X: The set of x, who minimises.
        Y: The set of y, who maximises.
        args: Further arguments of `payoff`. New values of the same shapes do not compile again.
        eps: The duality gap to reach, in the payoff's units. The default is at most 1e-4 of the payoff's range,
            and of its terms at the answer.
        key: A JAX key or an integer seed. The default is a fixed key.
        method: The default is `Annealed()`, the chains. It is `Barrier()` for a `Bilinear` payoff on polytopes, for
            an unbounded set, and for a player of more than 30 dimensions if the sets' walls can be read. In that
            last case, projected steps go first where the sets allow, and they alone take a game that is too large for
            `Barrier`. It is `DoubleOracle()` on a `Hull`.
        temperature: Gives the smoothed equilibrium at this temperature, in place of a saddle point within `eps`.
        start: The solution of a similar game, to begin from. It changes the time, and never the guarantee. Projected
            steps use it, and so does `Barrier` on a game that is not bilinear on polytopes.

    Returns:
        A `Solution`. Check `converged`: a fault that shows only while running becomes its `status`.

    Raises:
        ValueError: For a fault that is known at the call.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> disc = rfp.Oracle(lambda p: p @ p <= 1, jnp.zeros(2))
    >>> solution = rfp.solve(lambda x, y: x @ y + 2 * x[0], disc, disc, eps=1e-3)
    >>> bool(solution.converged), round(float(solution.value), 2)
    (True, -1.0)
    """
    method, game, request = pose(payoff, X, Y, args, eps, as_one_key(key), method, temperature)
    if start is not None:
        request = request._replace(start=_flat_start(game, start))
    # Under a caller's `jit` even a sum of constants is traced.
    if not is_traced(game, request, jnp.add(0, 0)) and (watched := method.watch(game, request)) is not None:
        return _shaped(method, game, watched.solution)
    solution = run(method.traceable, game, request)
    # The name is part of a solution's pytree structure, which a loop's carry must keep.
    is_kept = start is not None and start.method in (stage.name for stage in method.stages)
    return dataclasses.replace(solution, method=start.method) if start and is_kept else solution


def minimize(
    f: Callable[..., Any],
    X: ConvexSet,
    *,
    args: Any = (),
    eps: ArrayLike | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
    start: Solution | None = None,
) -> Solution:
    """Find the least value of a convex function `f(x, *args)` on X. It is `solve` with no adversary, and `y` is None.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> solution = rfp.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), rfp.Reals(3))
    >>> bool(solution.converged), round(float(solution.x[0]), 1)
    (True, 0.7)
    """
    if not callable(f):
        raise ValueError(f"f must be a function, but it is a {type(f).__name__}.")
    options: dict[str, Any] = {"args": args, "eps": eps, "key": key, "method": method, "start": start}
    payoff: Any = _Alone(f)
    return dataclasses.replace(solve(payoff, X, Box(0, 0), **options), y=None)


class _Alone(NamedTuple):
    """A function of x as a payoff. Two of them for one function are equal, so its trace is reused."""

    function: Callable[..., Any]

    def __call__(self, x: Any, y: Any, *args: Any) -> Any:
        return self.function(x, *args)


def _flat_start(game: Game, start: Solution) -> tuple[Array, Array]:
    if not isinstance(start, Solution):
        raise ValueError(f"start must be the Solution of a similar game, not a {type(start).__name__}.")
    points = []
    for name, region, point in (("x", game.X, start.x), ("y", game.Y, start.y)):
        point = region.interior if point is None else point
        if Layout(point).shapes != region.layout.shapes:
            raise ValueError(f"start's {name} has shape {Layout(point)}, but a point of its set has {region.layout}.")
        points.append(lax.stop_gradient(ravel(point).astype(game.dtype)))
    return points[0], points[1]


def pose(
    payoff: Callable[..., Any],
    X: ConvexSet,
    Y: ConvexSet,
    args: Any,
    eps: ArrayLike | None,
    key: Array,
    method: Method | None,
    temperature: ArrayLike | None,
) -> tuple[Method, Game, Request]:
    """Check a call, and turn it into arrays and static code."""
    form: Form = "function"
    if isinstance(payoff, Bilinear):
        if Arguments(args).others:
            raise ValueError("A Bilinear payoff takes no args. Put the arrays in rfp.Bilinear(A, b, c).")
        args = payoff.arrays()
        form, payoff = "sparse" if isinstance(payoff.A, Sparse) else "bilinear", bilinear
    program, (X, Y) = prepare(payoff, "payoff", {"X": X, "Y": Y}, args)
    game = Game(program, X, Y, form)
    request = Request.of(eps, temperature, key, game.dtype)
    if method is not None:
        require_method(method)
    return plan(game, request, method), game, request


def require_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise ValueError(f"method must be an instance such as rfp.Annealed(), with the parentheses, not {method!r}.")


@functools.partial(jax.jit, static_argnums=0)
def run(method: Method, game: Game, request: Request) -> Solution:
    return _shaped(method, game, implicit.run(method, game, request))


def _shaped(method: Method, game: Game, solution: Solution) -> Solution:
    chex.assert_shape(solution.x, (game.X.layout.size,))
    chex.assert_shape(solution.y, (game.Y.layout.size,))
    x, y = game.X.layout.unravel(solution.x), game.Y.layout.unravel(solution.y)
    return dataclasses.replace(solution, x=x, y=y, method=solution.method or method.name)
