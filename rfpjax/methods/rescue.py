"""The chains' rescue of a game on which `Barrier` was chosen and failed."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from rfpjax.game import Game, Request
from rfpjax.methods.base import Surrogate, run_outside_jit
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.interior.method import Barrier
from rfpjax.numerics import backend, linalg
from rfpjax.numerics.pytree import is_float, select
from rfpjax.solution import Solution, Status

# The chains cannot improve on a gap that is within this many ulps of the value.
RESOLVED_ULPS = 64


@dataclasses.dataclass(frozen=True)
class Rescued(Barrier):
    """`Barrier`, and then the chains if it fails. Outside `jit` they are compiled only if they are needed."""

    @property
    def name(self) -> str:
        return "Barrier"

    def watch(self, game: Game, request: Request) -> Solution:
        first = run_outside_jit(Barrier(), game, request)
        if int(first.status) == Status.CONVERGED or not _failed(first):
            return first
        second = run_outside_jit(Annealed(), game, request)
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
            second = lax.cond(backend.anywhere(rescued), by_chains, lambda *_: blank, *_moving(rescued, (moved, asked)))
            return select(rescued, second, first)

        return function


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
