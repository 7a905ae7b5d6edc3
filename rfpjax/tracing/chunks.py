"""Runs compiled code so that the host can watch it: a loop that asks `watching.allows` goes a chunk of turns at a time.

The code is traced once, and cut at those loops into stages, each a plain program with no callback. Where the chunks end
changes nothing in the answer, as one program runs all of a loop's turns.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from rfpjax import watching
from rfpjax.numerics import backend, float64
from rfpjax.numerics.compat import QUICK_COMPILE, enable_x64, open_jaxpr
from rfpjax.tracing import jaxprs, programs
from rfpjax.tracing.interpreter import Interpreter, body, build, variables
from rfpjax.watching import Watch

T = TypeVar("T")
# Seconds in a chunk, after which the host shows progress and reads the clock. Each call sets its working memory up
# anew, so a loop that is known to be long takes chunks of up to this many times that.
CHUNK, LONGER = 0.5, 6
# Late turns can be slower than early ones, so a chunk is at most this many times the turns that set its pace.
FORESIGHT = 4
# Up to this many entries, an array costs less to hand over with each call than to place on the device.
SMALL = 4096
UNLIMITED = 2**24
REPORTS = {watching.report.name}
# Among a stage's operands, this stands for the allowance of steps, which is worked out anew for each call.
_ALLOWANCE = object()
_READER = Interpreter(
    constant=lambda array, aval: array if isinstance(array, jax.Array) else np.asarray(array, aval.dtype)
)


class watched(Generic[T]):
    """`programs.jit` for calls outside `jit`. The function takes the allowance of steps after its static argument.

    Where `is_tiny` of the other arguments, its kernels cost more to launch than to run, so a CPU compiles them quickly.
    """

    def __init__(self, function: Callable[..., T], is_tiny: Callable[..., bool] = lambda *_: False) -> None:
        self._function, self._is_tiny = function, is_tiny

    def __call__(self, watch: Watch, name: str, static: Hashable, *args: Any) -> T:
        leaves = jax.tree.leaves(args)
        places = {leaf.sharding for leaf in leaves if getattr(leaf, "committed", False)}
        if not all(place.is_fully_addressable for place in places):
            # Processes that each followed their own clock would fall out of step.
            watch.require_unlimited("on arrays that one process holds")
            return self._whole(static, *args)
        context = self, jnp.result_type(float), jax.sharding.get_abstract_mesh()
        code = programs.kept(context, static, args, lambda: self._cut(static, args))
        run = _Run(watch, name, places)
        if run.is_on_one_device:
            code.compile(run.place)
        arrays = _strong([leaf if _is_ready(leaf) else jax.device_put(leaf) for leaf in leaves])
        results = code(run, [_ALLOWANCE, *arrays])
        return jax.tree.unflatten(code.structure, [r if isinstance(r, jax.Array) else jnp.asarray(r) for r in results])

    @functools.cached_property
    def _whole(self) -> Callable[..., T]:
        return programs.jit(lambda static, *args: self._function(static, None, *args))

    def _cut(self, static: Hashable, args: tuple[Any, ...]) -> _Whole:
        with backend.accelerator_settings(backend.on_accelerator(args)):
            is_quick = not backend.on_accelerator() and backend.lenient(self._is_tiny)(static, *args)
            flags = os.environ.get("XLA_FLAGS", "")  # The user's own come first.
            options = {name: value for name, value in QUICK_COMPILE.items() if is_quick and name not in flags} or None
            function = functools.partial(backend.lenient(self._function), static)
            return _Whole(*jax.make_jaxpr(function, return_shape=True)(np.int32(0), *args), options)


class _Entry(NamedTuple):
    program: Any
    types: list[Any]  # of its operands
    needs_x64: bool = False

    def lower(self, place: Any) -> Any:
        with enable_x64() if self.needs_x64 else contextlib.nullcontext():
            return self.program.lower(*(jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=place) for t in self.types))


class _Run:
    """One call: its clock, its devices, and the pace of its steps."""

    def __init__(self, watch: Watch, name: str, places: set[Any]) -> None:
        self.watch, self.name = watch, name
        self.is_on_one_device = len(places) <= 1 and all(len(place.device_set) == 1 for place in places)
        self.place = next(iter(places), None) if self.is_on_one_device else None
        self._steps, self._seconds_a_step = 0.0, 1e-9

    def call(self, program: Any, operands: Sequence[Any]) -> list[Any]:
        allowance = np.int32(math.ceil(min(max(self.watch.left, 0) / self._seconds_a_step, UNLIMITED)))
        operands = [allowance if operand is _ALLOWANCE else operand for operand in operands]
        if self.place is not None:  # A stage that read no pinned array would run on the default device.
            operands = jax.device_put(operands, self.place)
        if not self.watch.is_limited:
            return program(*operands)
        if not self.is_on_one_device:  # XLA chooses the results' shardings, so no stage could be compiled ahead.
            program.lower(*operands).compile()
        with self.watch.running():
            return jax.block_until_ready(program(*operands))

    def report(self, seconds: float, steps: float, gap: float, eps: float) -> None:
        if steps > self._steps:
            self._seconds_a_step = max(seconds / (steps - self._steps), 1e-9)
        self._steps = steps
        self.watch.allows(watching.describe(self.name, steps, gap, eps))


class _Straight:
    """Equations with no watched loop. Of the values that they make, those that are `needed` later are the outputs."""

    def __init__(self, equations: list[Any], needed: set[Any], constants: dict[Any, Any], options: Any) -> None:
        made = dict.fromkeys(atom for equation in equations for atom in equation.outvars)
        read = dict.fromkeys(atom for equation in equations for atom in variables(equation.invars) if atom not in made)
        self.inputs, self.outputs = [a for a in read if a not in constants], [a for a in made if a in needed]
        code = build(list(read), self.outputs, equations, frozenset())

        def stage(*operands: Any) -> list[Any]:
            known = constants | dict(zip(self.inputs, operands, strict=True))
            return _strong(jax.core.eval_jaxpr(code, [], *_READER.read(known, read)))

        self._program = jax.jit(stage, compiler_options=options)
        self.programs = [_Entry(self._program, [atom.aval for atom in self.inputs])]

    def __call__(self, run: _Run, operands: list[Any]) -> list[Any]:
        return run.call(self._program, operands)


class _Chunked:
    """A watched loop with no other inside it."""

    def __init__(self, equation: Any, constants: dict[Any, Any], options: Any) -> None:
        test, turn = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        for_test, for_turn, first = _parts(equation, equation.invars)
        fixed = [atom for atom in dict.fromkeys(variables([*for_test, *for_turn])) if atom not in constants]
        (progress,) = (each.invars[1] for each in open_jaxpr(test).eqns if each.primitive is watching.report)
        self.inputs, self.outputs = [*fixed, *first], equation.outvars

        def chunk(turns: Any, *operands: Any) -> list[Any]:
            known = constants | dict(zip(fixed, operands, strict=False))

            def tested(state: list[Any]) -> list[Any]:
                values = _READER.values(test, [*_READER.read(known, for_test), *state])
                return _READER.read(values, [*open_jaxpr(test).outvars, progress])

            def advance(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
                return carry[0] + 1, _strong(jaxpr_as_fun(turn)(*_READER.read(known, for_turn), *carry[1]))

            start = np.int32(0), list(operands[len(fixed) :])
            taken, state = lax.while_loop(lambda carry: (carry[0] < turns) & tested(carry[1])[0], advance, start)
            goes_on, news = tested(state)
            return [jnp.concatenate([jnp.array([goes_on, taken], news.dtype), news]), *state]

        self._program = jax.jit(chunk, compiler_options=options)
        self.programs = [_Entry(self._program, [jax.typeof(np.int32(0)), *(atom.aval for atom in self.inputs)])]
        # Turns a second, and the turns after which that held. They outlast a call, so a quick solve is one chunk.
        self._pace, self._total = 1.0, 0.0

    def __call__(self, run: _Run, operands: list[Any]) -> list[Any]:
        fixed, state = operands[: -len(self.outputs)], operands[-len(self.outputs) :]
        goes_on, total = True, 0.0
        while goes_on:
            began = time.perf_counter()
            length = min(max(self._total / self._pace, CHUNK), LONGER * CHUNK, run.watch.left)
            turns = np.int32(max(min(length * self._pace, FORESIGHT * self._total, UNLIMITED), 1))
            news, *state = run.call(self._program, [turns, *fixed, *state])
            # Waiting, unlike reading, hears Ctrl-C.
            goes_on, taken, *progress = np.asarray(news.block_until_ready()).tolist()
            seconds, total = max(time.perf_counter() - began, 1e-9), total + taken
            if taken:
                self._pace, self._total = taken / seconds, total
            run.report(seconds, *progress)
        return state


class _OnHost:
    """A call or a loop that has a watched loop inside it."""

    def __init__(self, equation: Any, options: Any) -> None:
        self._equation, self.inputs, self.outputs = equation, equation.invars, equation.outvars
        is_loop, params = equation.primitive.name == "while", equation.params
        self._body = _Stages(params["body_jaxpr"] if is_loop else body(equation) or params["call"], options)
        self._test = _Stages(params["cond_jaxpr"], options) if is_loop else None
        self.programs = self._body.programs + (self._test.programs if self._test else [])

    def __call__(self, run: _Run, operands: list[Any]) -> list[Any]:
        if self._test is None:
            return self._body(run, operands)
        for_test, for_turn, state = _parts(self._equation, operands)
        while jax.block_until_ready(self._test(run, [*for_test, *state]))[0]:
            state = self._body(run, [*for_turn, *state])
        return state


class _InFloat64:
    """Float64 code that has a watched loop inside it."""

    def __init__(self, equation: Any, options: Any) -> None:
        self.inputs, self.outputs = equation.invars, equation.outvars
        with enable_x64():
            self._body = _Stages(equation.params["code"], options)
        self.programs = [entry._replace(needs_x64=True) for entry in self._body.programs]

    def __call__(self, run: _Run, operands: list[Any]) -> list[Any]:
        with enable_x64():
            return self._body(run, operands)


_Stage = _Straight | _Chunked | _OnHost | _InFloat64


class _Stages:
    """Traced code, cut at its watched loops."""

    def __init__(self, code: Any, options: Any) -> None:
        self._jaxpr = jaxpr = open_jaxpr(code)
        self._constants = dict(zip(jaxpr.constvars, getattr(code, "consts", ()), strict=True))
        needed = set(variables(jaxpr.outvars))
        self._stages: list[tuple[_Stage, set[Any]]] = []
        for is_watched, group in itertools.groupby(reversed(jaxprs.live_equations(jaxpr)), _has_watched_loop):
            for equations in ([each] for each in group) if is_watched else [list(group)[::-1]]:
                stage = self._stage(equations, needed, options)
                read = set(variables(stage.inputs))
                self._stages.insert(0, (stage, read - needed))
                needed |= read
        self.programs: list[_Entry] = [each for stage, _ in self._stages for each in stage.programs]

    def _stage(self, equations: list[Any], needed: set[Any], options: Any) -> _Stage:
        if not _has_watched_loop(first := equations[0]):
            return _Straight(equations, needed, self._constants, options)
        if first.primitive is float64.call:
            return _InFloat64(first, options)
        is_innermost = first.primitive.name == "while" and not jaxprs.uses(first.params["body_jaxpr"], REPORTS)
        return _Chunked(first, self._constants, options) if is_innermost else _OnHost(first, options)

    def __call__(self, run: _Run, operands: list[Any]) -> list[Any]:
        known = self._constants | dict(zip(self._jaxpr.invars, operands, strict=True))
        for stage, last_read in self._stages:
            known.update(zip(stage.outputs, stage(run, _READER.read(known, stage.inputs)), strict=True))
            for atom in last_read:  # Its memory is free for the later stages.
                del known[atom]
        return _READER.read(known, self._jaxpr.outvars)


class _Whole(_Stages):
    """A function's code, with the structure of its results."""

    def __init__(self, code: Any, results: Any, options: Any) -> None:
        super().__init__(code, options)
        self.structure, self._places = jax.tree.structure(results), set[Any]()

    def compile(self, place: Any) -> None:
        """Lowering takes one core, and so does much of compiling. So each stage compiles while the next is lowered."""
        if (key := (place, backend.default_device())) in self._places:
            return
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(entry.lower(place).compile) for entry in self.programs]
            for job in jobs:
                job.result()
        self._places.add(key)

    def clear_cache(self) -> None:
        for entry in self.programs:
            entry.program.clear_cache()


def _has_watched_loop(equation: Any) -> bool:
    return equation.primitive is not watching.report and jaxprs.involves(equation, REPORTS)


def _parts(loop: Any, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A loop's operands as the constants of its condition, those of its body, and its state."""
    first, second = loop.params["cond_nconsts"], loop.params["cond_nconsts"] + loop.params["body_nconsts"]
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _is_ready(leaf: Any) -> bool:
    """A large array on the host would be copied to the device for each stage and chunk."""
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray | np.generic) and leaf.size <= SMALL)


def _strong(arrays: Sequence[Any]) -> list[Any]:
    """With a weak type among its operands, the next stage would compile again."""
    return [
        lax.convert_element_type(array, array.dtype) if getattr(array, "weak_type", False) else array
        for array in arrays
    ]
