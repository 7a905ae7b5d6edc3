"""The entry point: checks the call, picks a method, and runs it compiled."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rfpjax.game import Bilinear, Form, Game, Request, bilinear
from rfpjax.methods import derivatives
from rfpjax.methods.barrier.method import Barrier
from rfpjax.methods.base import Method
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.numerics.pytree import is_traced
from rfpjax.sampling.noise import as_one_key
from rfpjax.sets import ConvexSet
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
) -> Solution:
    """Find a saddle point of min over x in X, max over y in Y of `payoff(x, y, *args)`.

    Args:
        payoff: A JAX function with a scalar result, convex in x and concave in y. It need not be smooth.
        X: The set of x, who minimises.
        Y: The set of y, who maximises.
        args: Further arguments of `payoff`. New values of the same shapes do not compile again.
        eps: The duality gap to reach, in the payoff's units. The default is 1e-4 of the payoff's range.
        key: A JAX key or an integer seed. The default is a fixed key.
        method: The default is `Barrier()` for a `Bilinear` payoff on polytopes, `DoubleOracle()` on a `Hull`, and
            `Annealed()` otherwise.
        temperature: Gives the smoothed equilibrium at this temperature, in place of a saddle point within `eps`.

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
    if method.on_host:
        return _shaped(method, game, method.run(game, request)[0])
    # Under a caller's `jit` even a sum of constants is traced.
    if not is_traced(game, request, jnp.add(0, 0)) and (solution := method.watch(game, request)) is not None:
        return _shaped(method, game, solution)
    return run(method, game, request)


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
        form, payoff = "bilinear", bilinear
    program, (X, Y) = prepare(payoff, "payoff", {"X": X, "Y": Y}, args)
    game = Game(program, X, Y, form)
    request = Request.of(eps, temperature, key, game.dtype)
    if method is None and not (X.tests_membership and Y.tests_membership):
        method = DoubleOracle()
    elif method is None:
        method = Barrier() if form == "bilinear" and X.lists_facets and Y.lists_facets else Annealed()
    require_method(method)
    method.check(game, request)
    return method, game, request


def require_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise ValueError(f"method must be an instance such as rfp.Annealed(), with the parentheses, not {method!r}.")


@functools.partial(jax.jit, static_argnums=0)
def run(method: Method, game: Game, request: Request) -> Solution:
    return _shaped(method, game, derivatives.run(method, game, request)[0])


def _shaped(method: Method, game: Game, solution: Solution) -> Solution:
    chex.assert_shape(solution.x, (game.X.layout.size,))
    chex.assert_shape(solution.y, (game.Y.layout.size,))
    x, y = game.X.layout.unravel(solution.x), game.Y.layout.unravel(solution.y)
    return dataclasses.replace(solution, x=x, y=y, method=type(method).__name__)
