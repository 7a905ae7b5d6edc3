"""The entry point: checks the call, picks a method, and runs it compiled."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rfpjax.game import Bilinear, Form, Game, Request, bilinear
from rfpjax.methods import implicit
from rfpjax.methods.base import Method, assert_shapes
from rfpjax.methods.linear_program import LinearProgram
from rfpjax.methods.plan import as_stated, plan
from rfpjax.numerics import backend, meshes
from rfpjax.numerics.pytree import Layout, is_staged, is_traced, ravel
from rfpjax.numerics.sparse import Sparse
from rfpjax.sampling.noise import as_one_key
from rfpjax.sets import ConvexSet
from rfpjax.sets.box import Nobody
from rfpjax.sets.domain import Alone, prepare
from rfpjax.sets.polytope.polytope import uncounted
from rfpjax.solution import Solution, Status, negated
from rfpjax.tracing import Arguments, black_box
from rfpjax.watching import Watch


@backend.lenient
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
    time_limit: float | None = None,
) -> Solution:
    """Find a saddle point of min over x in X, max over y in Y of `payoff(x, y, *args)`.

    Args:
        payoff: A JAX function or a `BlackBox`, with a scalar result, convex in x and concave in y. It may have kinks.
        X: The set of x, who minimises.
        Y: The set of y, who maximises.
        args: Further arguments of `payoff`. New values of the same shapes do not compile again.
        eps: The duality gap to reach, in the payoff's units. The default is at most 1e-4 of the payoff's range,
            and of its terms at the answer.
        key: A JAX key or an integer seed. The default is a fixed key.
        method: The default is `Annealed()`, the chains, on a small game. A larger or unbounded one gets `FirstOrder()`
            or `Barrier()`, whichever is likely to be sooner done, and one with a `BlackBox` gets `CuttingPlane()`. The
            manual's page on methods has the table.
        temperature: Gives the smoothed equilibrium at this temperature, in place of a saddle point within `eps`.
        start: The solution of a similar game, to begin from. It changes the time, and never the guarantee. Projected
            steps and cutting planes use it, and so does `Barrier`, except on a matrix game.
        time_limit: Seconds of running, outside `jit`. Compiling does not count. After them the best answer so far is
            given, as `MAX_ITERATIONS`.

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
    key = as_one_key(key)
    with Watch(time_limit) as watch:
        if method is None and (solution := _as_one_program(payoff, X, Y, args, eps, key, temperature, watch)):
            return solution
        chosen, game, request = pose(payoff, X, Y, args, eps, key, method, temperature)
        if start is not None:
            request = request._replace(start=_flat_start(game, start))
        solution = answer(chosen, game, request, watch)
    # The name is part of a solution's pytree structure, which a loop's carry must keep.
    is_kept = start is not None and is_traced(solution) and method is None
    return dataclasses.replace(solution, method=start.method) if start and is_kept else solution


def answer(method: Method, game: Game, request: Request, watch: Watch) -> Solution:
    with backend.accelerator_settings(backend.on_accelerator(game)):
        if is_staged(game, request):
            watch.require_unlimited()
            return run(method.traceable, game, request)
        with black_box.tallied(calls := game.black_boxes) as tally:
            solution = meshes.locally(
                lambda game, request: method.outside_jit(game, request, watch).solution, game, request
            )
            jax.block_until_ready(solution if calls else None)
        assert_shapes(game, solution)
        if any(not call.sign for call in calls):
            tests: Any = np.float64(tally.tests)
            solution = dataclasses.replace(solution, oracle_calls=tests)
        return _shaped(method, game, solution)


def _as_one_program(
    payoff: Any, X: Any, Y: Any, args: Any, eps: Any, key: Array, temperature: Any, watch: Watch
) -> Solution | None:
    """A bilinear game on a large polytope goes to HiGHS, which keeps it sparse."""
    if not any(isinstance(region, ConvexSet) and region.is_large for region in (X, Y)):
        return None
    game, method = _game(payoff, _stated(X), _stated(Y), args), LinearProgram()
    request = Request.of(eps, temperature, key, game.dtype)
    if is_staged(game, request) or method.refusal(game, request):
        return None
    is_last = not (X.can_prepare and Y.can_prepare)
    try:
        solution = answer(method, game, request, watch)
    except ValueError:
        if is_last:
            raise
        return None
    return None if solution.status == Status.PRECISION_LIMIT and not is_last else solution


def minimize(
    f: Callable[..., Any],
    X: ConvexSet,
    *,
    args: Any = (),
    eps: ArrayLike | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
    start: Solution | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Find the least value of a convex function `f(x, *args)` on X. It is `solve` with no adversary, and `y` is None.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> solution = rfp.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), rfp.Reals(3))
    >>> bool(solution.converged), round(float(solution.x[0]), 1)
    (True, 0.7)
    """
    options: dict[str, Any] = {"args": args, "eps": eps, "key": key, "method": method, "start": start}
    return _alone(f, 1, X, time_limit=time_limit, **options)


def maximize(
    f: Callable[..., Any],
    X: ConvexSet,
    *,
    args: Any = (),
    eps: ArrayLike | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
    start: Solution | None = None,
    time_limit: float | None = None,
) -> Solution:
    """`minimize` for a concave function. The point is `x`, and the value and its bounds have f's sign.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> round(float(rfp.maximize(lambda x: 3 - jnp.sum((x - 1) ** 2), rfp.Reals(2)).value), 2)
    3.0
    """
    options: dict[str, Any] = {"args": args, "eps": eps, "key": key, "method": method, "start": start}
    return negated(_alone(f, -1, X, time_limit=time_limit, **options))


def _alone(f: Callable[..., Any], sign: int, X: ConvexSet, **options: Any) -> Solution:
    if not callable(f):
        raise ValueError(f"f must be a function, but it is a {type(f).__name__}.")
    payoff: Any = Alone(f, sign)
    return dataclasses.replace(solve(payoff, X, Nobody(), **options), y=None)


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
    stated = _stated(X), _stated(Y)
    game = _game(payoff, *stated, args)
    request = Request.of(eps, temperature, key, game.dtype)
    if method is not None:
        require_method(method)
    choose = functools.partial(plan, request=request, method=method, wants_chains=not isinstance(payoff, Alone))
    if stated[0] is X and stated[1] is Y:
        return choose(game), game, request
    if chosen := as_stated(game, request, method):
        return chosen, game, request
    game = game.replace(X=X.prepare(game.dtype), Y=Y.prepare(game.dtype))
    if not (chosen := choose(game)).stages[0].chaotic:  # Only the chains gain by knowing the dimension.
        chosen = choose(game := uncounted(game))
    return chosen, game, request


def _stated(region: Any) -> Any:
    return region.as_stated() if isinstance(region, ConvexSet) else region


def _game(payoff: Callable[..., Any], X: ConvexSet, Y: ConvexSet, args: Any) -> Game:
    form: Form = "function"
    if isinstance(payoff, Bilinear):
        if Arguments(args).others:
            raise ValueError("A Bilinear payoff takes no args. Put the arrays in rfp.Bilinear(A, b, c).")
        args = payoff.arrays()
        form, payoff = "sparse" if isinstance(payoff.A, Sparse) else "bilinear", bilinear
    program, (X, Y) = prepare(payoff, "payoff", {"X": X, "Y": Y}, args)
    return Game(program, X, Y, form)


def require_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise ValueError(f"method must be an instance such as rfp.Annealed(), with the parentheses, not {method!r}.")


def run(method: Method, game: Game, request: Request) -> Solution:
    """Under a transformation."""

    def solve(game: Game, request: Request) -> Solution:
        solution, used = implicit.run(method, game, request)
        return _shaped(used, game, solution)

    return meshes.locally(solve, game, request)


def _shaped(method: Method, game: Game, solution: Solution) -> Solution:
    x, y = game.X.layout.unravel(solution.x), game.Y.layout.unravel(solution.y)
    return dataclasses.replace(solution, x=x, y=y, method=solution.method or method.name)
