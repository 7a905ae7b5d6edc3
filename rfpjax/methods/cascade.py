"""Methods in turn, until one settles the game. The best answer so far is handed on, with any fault that it shows."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Run, Surrogate
from rfpjax.numerics import backend
from rfpjax.numerics.pytree import is_float, select
from rfpjax.solution import Solution, Status
from rfpjax.watching import Watch

# No later method can change these.
SETTLED = (Status.CONVERGED, Status.NON_FINITE, Status.START_OUTSIDE, Status.NOT_CONVEX_CONCAVE, Status.BAD_ARGUMENT)
# Numbers in use by the games that fall back on the chains together. An accelerator runs about this many as soon as one.
GROUP = 2**22


@dataclasses.dataclass(frozen=True)
class Cascade(Method):
    """Outside `jit`, a stage is compiled only if it is needed."""

    methods: tuple[Method, ...]

    @property
    def stages(self) -> tuple[Method, ...]:
        return self.methods

    @property
    def name(self) -> str:
        """Under `jit`, which stage answers is not known until it runs."""
        return self.stages[0].name

    @property
    def traceable(self) -> Method:
        return _in_line([stage for stage in self.stages if not stage.outside_jit_only])

    def for_derivatives(self, game: Game, request: Request) -> Method:
        stages = [stage for stage in self.stages if stage.serves_derivatives]
        return _in_line([stage.for_derivatives(game, request) for stage in stages])

    def footprint(self, game: Game) -> int:
        """The chains take only a few games at a time."""
        return max(stage.footprint(game) for stage in self.stages if not stage.chaotic)

    def is_slow(self, game: Game) -> bool:
        return any(stage.is_slow(game) for stage in self.stages)

    def rigid(self, game: Game) -> Any:
        return self.stages[0].rigid(game)

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        best = None
        for stage in self.stages:
            if best is not None and not stage.can_follow(best.status):
                continue
            try:
                run = stage.outside_jit(game, request, watch)
            except ValueError:
                if best is None or not stage.outside_jit_only:
                    raise
                continue  # HiGHS can fail on a badly scaled polytope, and the earlier answer then stands.
            status, is_final = int(run.solution.status), run.is_final
            if best is None or status in SETTLED or _is_better(run.solution, best):
                best = dataclasses.replace(run.solution, method=stage.name)
            best = _at_floor(best, status == Status.PRECISION_LIMIT)
            if status in SETTLED or is_final or watch.is_over:
                break
        assert best is not None
        return Run(best)

    def solve(self, game: Game, request: Request) -> Run:
        first = self.stages[0].solve(game, request)
        best, memories, answered, is_open = first.solution, [first.memory], jnp.int32(0), _is_open(first)
        for index, stage in enumerate(self.stages[1:], 1):
            is_due = is_open & stage.can_follow(best.status)
            run = _only_if(is_due, stage, game, request)
            history = run.solution.history.resampled(len(best.history.round))
            is_taken = is_due & (_is_settled(run.solution) | _is_better(run.solution, best))
            best = select(is_taken, dataclasses.replace(run.solution, history=history), best)
            best = _at_floor(best, is_due & (run.solution.status == Status.PRECISION_LIMIT.value))
            answered, is_open = jnp.where(is_taken, index, answered), is_open & (~is_due | _is_open(run))
            memories.append(run.memory)
        return Run(best, (memories, answered))

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        """That of the stage which answered."""
        memories, answered = memory
        first = self.stages[0].surrogate(game, request, solution, memories[0])

        def function(*moved: Any) -> tuple[Array, Array, Array]:
            results = first(*_moving(answered == 0, moved))
            blank = jax.tree.map(jnp.zeros_like, results)
            for index, stage in enumerate(self.stages[1:], 1):

                def later(moved: Game, asked: Request, stage: Method = stage, kept: Any = memories[index]) -> Any:
                    # With the first stage failed, nothing knows how the arrays that this one holds rigid move.
                    unknown = sum(leaf.sum() for leaf in jax.tree.leaves(stage.rigid(moved)) if is_float(leaf))
                    found = stage.surrogate(game, request, solution, kept)(moved, asked)
                    return jax.tree.map(lambda result: result + unknown * jnp.nan, found)

                is_own = answered == index
                own = lax.cond(backend.anywhere(is_own), later, lambda *_: blank, *_moving(is_own, moved))
                results = select(is_own, own, results)
            return results

        return function


def _in_line(stages: list[Method]) -> Method:
    return stages[0] if len(stages) == 1 else Cascade(tuple(stages))


def _is_settled(solution: Solution) -> Array:
    return jnp.isin(solution.status, np.array(SETTLED, np.int32))


def _is_open(run: Run) -> Array:
    return ~(_is_settled(run.solution) | run.is_final)


def _is_better(new: Solution, old: Solution) -> Array:
    return ~(old.gap < new.gap)


def _at_floor(best: Solution, is_found: Array | bool) -> Solution:
    """If a later stage met the dtype's limit short of the best answer, more steps would not help that answer either."""
    is_cause = is_found & (best.status == Status.MAX_ITERATIONS.value)
    return dataclasses.replace(best, status=jnp.where(is_cause, Status.PRECISION_LIMIT.value, best.status))


def _only_if(needed: Array, stage: Method, game: Game, request: Request) -> Run:
    """The stage's run, or zeros. In a batch, only the games that need the chains pay for them."""
    if stage.chaotic:
        group = max(GROUP // stage.footprint(game), 1) if backend.on_accelerator() else 1
        return backend.only_where(needed, stage.solve, group, game, request)
    solve = jax.jit(functools.partial(stage.solve))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, game, request))
    return lax.cond(backend.anywhere(needed), solve, lambda *_: blank, game, request)


def _moving(flag: Array, tree: Any) -> Any:
    """The tree, with no derivative unless `flag`. Not even a NaN passes back through it then."""
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, lax.stop_gradient(leaf)) if is_float(leaf) else leaf, tree)
