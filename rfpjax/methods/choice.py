"""The default method, and the chains' rescue of a game on which `Barrier` was chosen and failed."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from rfpjax.game import Game, Request
from rfpjax.methods.barrier import routes
from rfpjax.methods.barrier.method import Barrier
from rfpjax.methods.base import Method, Surrogate
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import is_float, select
from rfpjax.solution import Solution, Status

# Past this many dimensions a player, the chains take seconds where Newton's method takes milliseconds.
SMALL = 30
# Past this many they would take hours, so they rescue nothing. Past the second, their clouds need gigabytes.
MOST_RESCUED, MOST_SAMPLED = 256, 3000
# The chains cannot improve on a gap that is within this many ulps of the value.
RESOLVED_ULPS = 64


def default(game: Game, request: Request) -> Method:
    X, Y = game.X, game.Y
    if not (X.tests_membership and Y.tests_membership):
        return DoubleOracle()
    if not (X.bounded and Y.bounded) or (game.form == "bilinear" and X.lists_facets and Y.lists_facets):
        return Barrier()
    span = max(X.span, Y.span)
    if span <= SMALL or request.temperature is not None or X.unread or Y.unread:
        return Annealed()
    if not routes.is_twice_differentiable(game):
        return Annealed()
    return Rescued() if span <= MOST_RESCUED else Barrier()


def require_room(method: Method, game: Game) -> None:
    size = max(game.X.layout.size, game.Y.layout.size)
    if isinstance(method, ChainMethod) and size > MOST_SAMPLED:
        unread = game.X.unread or game.Y.unread
        remedy = (
            f"Barrier cannot read a set that uses {unread}: write it without that" if unread else "Use rfp.Barrier()"
        )
        raise ValueError(
            f"A player with {size:,} coordinates is too large for the chains, whose limit is {MOST_SAMPLED:,}: their "
            f"memory grows as its square. {remedy}."
        )


@dataclasses.dataclass(frozen=True)
class Rescued(Barrier):
    """`Barrier`, and then the chains if it fails. Outside `jit` they are compiled only if they are needed."""

    @property
    def name(self) -> str:
        return "Barrier"

    def watch(self, game: Game, request: Request) -> Solution:
        first = _solve(Barrier(), game, request)
        if int(first.status) == Status.CONVERGED or not _failed(first):
            return first
        second = Annealed().watch(game, request) or _solve(Annealed(), game, request)
        return dataclasses.replace(second, method=Annealed().name) if _is_better(second, first) else first

    def run(self, game: Game, request: Request) -> tuple[Solution, Any]:
        first, memory = super().run(game, request)
        second, table = _sample_if(_failed(first), game, request)
        slots = jnp.linspace(0, len(second.history.round) - 1, len(first.history.round), dtype=jnp.float32).astype(
            jnp.int32
        )
        second = dataclasses.replace(second, history=jax.tree.map(lambda column: column[slots], second.history))
        rescued = _failed(first) & _is_better(second, first)
        return select(rescued, second, first), (memory, table, rescued)

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        state, table, rescued = memory
        by_barrier = super().surrogate(game, request, solution, state)

        def by_chains(moved: Game, asked: Request) -> tuple[Array, Array, Array]:
            # With Barrier failed, nothing knows how a wall moves.
            unknown = sum(leaf.sum() for leaf in jax.tree.leaves(Annealed().rigid(moved)) if is_float(leaf))
            results = Annealed().surrogate(game, request, solution, table)(moved, asked)
            return jax.tree.map(lambda result: result + unknown * jnp.nan, results)

        def function(moved: Game, asked: Request) -> tuple[Array, Array, Array]:
            first = by_barrier(*_moving(~rescued, (moved, asked)))
            blank = jax.tree.map(jnp.zeros_like, first)
            second = lax.cond(_anywhere(rescued), by_chains, lambda *_: blank, *_moving(rescued, (moved, asked)))
            return select(rescued, second, first)

        return function


@functools.partial(jax.jit, static_argnums=0)
def _solve(method: Method, game: Game, request: Request) -> Solution:
    return method.run(game, request)[0]


def _failed(solution: Solution) -> Array:
    resolved = solution.gap <= RESOLVED_ULPS * linalg.ulp(solution.value) * jnp.abs(solution.value)
    return ~solution.converged & ~resolved & (solution.status != Status.BAD_ARGUMENT.value)


def _is_better(second: Solution, first: Solution) -> Array:
    return second.converged | ~(first.gap < second.gap)


@sequential_vmap
def _sample_if(needed: Array, game: Game, request: Request) -> tuple[Solution, Any]:
    """In a batch, only the games that need the chains pay for them."""
    sample = jax.jit(Annealed().run)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sample, game, request))
    return lax.cond(needed, sample, lambda *_: blank, game, request)


def _moving(flag: Array, tree: Any) -> Any:
    """The tree, with no derivative unless `flag`. Not even a NaN passes back through it then."""
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, lax.stop_gradient(leaf)) if is_float(leaf) else leaf, tree)


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """One flag for a whole batch, so that a branch on it stays a branch under `vmap`."""
    return flag.any()


@_anywhere.def_vmap
def _anywhere_in_batch(_: int, __: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags), False
