"""Pairs a user's function with the sets that it is defined on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from rfpjax.numerics.pytree import default_dtype, working_dtype
from rfpjax.sets.base import ConvexSet, require_set
from rfpjax.tracing import Arguments, Program, black_box, capture, lapack
from rfpjax.tracing.black_box import BlackBox, Call
from rfpjax.tracing.program import as_scalar
from rfpjax.tracing.static import by_shape


class Alone(NamedTuple):
    """A function of x as a payoff. Two of them for one function are equal, so its trace is reused."""

    function: Callable[..., Any]
    sign: int

    def __call__(self, x: Any, y: Any, *args: Any) -> Any:
        result = self.function(x, *args)
        return result if self.sign > 0 else -as_scalar("f", result, y.dtype)


def prepare(
    function: Callable[..., Any], name: str, regions: dict[str, ConvexSet], args: Any
) -> tuple[Program, list[ConvexSet]]:
    """Trace a scalar function of one point from each set, in the dtype of the inputs."""
    for label, region in regions.items():
        require_set(region, label)
    box, sign, taken = (*function, 1) if isinstance(function, Alone) else (function, 1, len(regions))
    arguments = Arguments(args, isinstance(box, BlackBox))
    layouts = [region.layout for region in regions.values()]
    stated = working_dtype(regions, arguments)
    dtype = stated or default_dtype()
    if isinstance(box, BlackBox):
        prepared = [region.prepare(dtype) for region in regions.values()]
        call = Call(box, name, tuple(layouts[:taken]), jax.tree.structure(arguments), sign)
        tests = [region.inside if region.membership else lambda _: True for region in prepared]
        return black_box.capture(call, [layout.size for layout in layouts], dtype, arguments, tests), prepared
    program = capture(function, name, layouts, dtype, arguments)
    if stated is None and (closure := working_dtype(program)) not in (None, dtype):
        assert closure is not None
        dtype, program = closure, capture(function, name, layouts, closure, arguments)
    return program, [region.prepare(dtype) for region in regions.values()]


@by_shape
def calls_lapack(problem: tuple[Program, tuple[ConvexSet, ...]]) -> bool:
    """Whether a function does, or the membership test of one of its sets."""
    function, regions = problem
    return lapack.is_called(lambda: (function(*(r.start for r in regions)), [r.inside(r.start) for r in regions]))
