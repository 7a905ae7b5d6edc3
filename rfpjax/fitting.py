"""Learns a payoff's parameters from observed play, by gradient descent through the solver."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rfpjax.methods.base import Method
from rfpjax.numerics import backend
from rfpjax.numerics.pytree import Layout, PyTree, is_float, is_traced, ravel
from rfpjax.sampling.noise import as_one_key
from rfpjax.sets import ConvexSet
from rfpjax.sets.base import finite_point, require_set
from rfpjax.solution import Solution, Status
from rfpjax.solver import solve
from rfpjax.tracing import Arguments

if TYPE_CHECKING:
    import optax

# Adam's first step size when no optimiser is given. It decays to zero, which averages out the solver's noise.
DEFAULT_RATE = 0.1


class Fit(NamedTuple):
    params: PyTree  # after the last step
    losses: Array  # (steps,) the loss before each step
    converged: Array  # (steps,) the share of games that converged. A game with a fault is left out of the loss


def squared_error(solution: Solution, x: PyTree, y: PyTree) -> Array:
    """The squared distance from the solution to the observed play. A player who was not observed is None."""
    pairs = [(found, seen) for found, seen in ((solution.x, x), (solution.y, y)) if seen is not None]
    return jnp.stack([jnp.sum((ravel(found) - ravel(seen)) ** 2) for found, seen in pairs]).sum()


@backend.lenient
def fit(
    payoff: Callable[..., Any],
    X: ConvexSet,
    Y: ConvexSet,
    params: PyTree,
    *,
    x: PyTree = None,
    y: PyTree = None,
    args: Any = (),
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    loss: Callable[[Solution, PyTree, PyTree], Array] = squared_error,
    eps: ArrayLike | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
    temperature: ArrayLike | None = None,
    start: Solution | None = None,
) -> Fit:
    """Find the `params` for which the saddle point of `payoff(x, y, params, *args)` matches the observed play.

    Args:
        payoff, X, Y, eps, key, method: As for `solve`.
        params: The first guess, a pytree of arrays.
        x, y: The observed strategies, of one player or both. With a leading axis they are many games, and then
            every array in `args` has that axis too.
        args: Each game's own data, which is not learned.
        optimizer: Any Optax optimiser, also `lookahead` or one with a line search. The default is Adam with a decaying
            step.
        steps: Steps of the optimiser. Each one solves every game.
        loss: `loss(solution, x, y)` for one game. The mean over the games is minimised.
        temperature: Fits smoothed play. Use it if strategies can sit at a vertex, where they have no gradient.
        start: A solution for the first step to begin from, of one game or of each. Every later step begins from the
            one before, if the method can.

    Raises:
        ValueError: If the shapes disagree, or if no game can be solved at some step.
    """
    import optax

    if not isinstance(steps, int) or steps < 1:
        raise ValueError(f"steps must be a positive integer, not {steps!r}.")
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), finite_point(params, "params"))
    observed, arguments = _observations(X, Y, x, y, Arguments(args))
    count = len(jax.tree.leaves(observed)[0])
    keys = jax.random.split(as_one_key(key), (steps, count))
    axes = jax.tree.map(lambda array: 0 if jnp.ndim(array) else None, arguments)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(DEFAULT_RATE, steps))
    update = optax.with_extra_args_support(optimizer).update

    def one(
        params: PyTree, seen: PyTree, data: Arguments, key: Array, start: Solution | None
    ) -> tuple[Array, Solution]:
        options: dict[str, Any] = {"eps": eps, "key": key, "method": method, "temperature": temperature}
        solution = solve(payoff, X, Y, args=(params, *data.unpack()), start=start, **options)
        return loss(solution, *seen), solution

    def objective(params: PyTree, *batch: Any) -> tuple[Array, Solution]:
        losses, solutions = jax.vmap(one, (None, 0, axes, 0, 0))(params, *batch)
        return jnp.mean(losses, where=solutions.status <= Status.PRECISION_LIMIT.value), solutions

    @jax.jit
    def step(params: PyTree, state: Any, *batch: Any) -> tuple[PyTree, Any, Array, Solution]:
        trained = params.fast if looks_ahead else params
        (value, solutions), gradient = jax.value_and_grad(objective, has_aux=True)(trained, *batch)
        search = {"value": value, "grad": gradient, "value_fn": lambda trial: objective(trial, *batch)[0]}
        updates, state = update(gradient, state, params, **search)
        return optax.apply_updates(params, updates), state, value, solutions

    state, losses, shares = optimizer.init(params), [], []
    solutions = _first_starts(jax.eval_shape(objective, params, observed, arguments, keys[0], None)[1], start)
    # Lookahead takes its gradients at a fast copy of the parameters, and its answer is a slow one.
    parts = jax.tree.leaves(state, lambda part: isinstance(part, optax.LookaheadState))
    looks_ahead = any(isinstance(part, optax.LookaheadState) for part in parts)
    params = optax.LookaheadParams.init_synced(params) if looks_ahead else params
    for index in range(steps):
        params, state, value, solutions = step(params, state, observed, arguments, keys[index], solutions)
        statuses = solutions.status
        if not is_traced(statuses):
            _require_a_solved_game(index, statuses)
        losses.append(value)
        shares.append(jnp.mean(statuses == Status.CONVERGED.value))
    return Fit(params.slow if looks_ahead else params, jnp.stack(losses), jnp.stack(shares))


def _first_starts(shapes: Solution, start: Solution | None) -> Solution:
    """Solutions like those of every later step, so that one program serves all. NaN points are no start at all."""
    blank = jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.nan if is_float(leaf) else 0, leaf.dtype), shapes)
    if start is None:
        return blank
    try:
        x, y = jax.tree.map(
            lambda a, b: jnp.broadcast_to(b, a.shape).astype(a.dtype), (blank.x, blank.y), (start.x, start.y)
        )
    except (AttributeError, ValueError, TypeError):
        raise ValueError("start must be a Solution on the same sets, for one game or for each of them.") from None
    return dataclasses.replace(blank, x=x, y=y)


def _require_a_solved_game(index: int, statuses: Array) -> None:
    status = Status(int(statuses.min()))
    if status > Status.PRECISION_LIMIT:
        raise ValueError(
            f"No game could be solved at step {index} of the fit: {status.name}. {status.advice} "
            "If the first steps worked, write the payoff so that every value of params is valid."
        )


def _observations(X: ConvexSet, Y: ConvexSet, x: PyTree, y: PyTree, arguments: Arguments) -> tuple[PyTree, Arguments]:
    """The observed play and the games' data, each with a leading game axis."""
    if x is None and y is None:
        raise ValueError("fit needs observed play: give x, y or both.")
    leading, observed = set(), []
    for name, region, seen in (("x", X, x), ("y", Y, y)):
        require_set(region, name.upper())
        observed.append(None if seen is None else finite_point(seen, f"The observed {name}"))
        if seen is not None:
            found, wanted = Layout(observed[-1]), region.layout
            games = found.shapes[0][: max(len(found.shapes[0]) - len(wanted.shapes[0]), 0)][:1]
            if found.shapes != tuple(games + shape for shape in wanted.shapes):
                raise ValueError(f"The observed {name} has shape {found}, but a point of its set has {wanted}.")
            leading.add(games)
    if leading == {()}:
        return jax.tree.map(lambda array: jnp.asarray(array)[None], (tuple(observed), arguments))
    leading |= {jnp.shape(array)[:1] for array in arguments.arrays if jnp.ndim(array)}
    if len(leading) > 1:
        raise ValueError(f"x, y and every array in args need the same leading game axis, but they have {leading}.")
    return tuple(observed), arguments
