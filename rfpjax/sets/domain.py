"""Pairs a user's function with the sets that it is defined on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rfpjax.numerics.pytree import default_dtype, working_dtype
from rfpjax.sets.base import ConvexSet, require_set
from rfpjax.tracing import Arguments, Program, capture, lapack
from rfpjax.tracing.static import by_shape


def prepare(
    function: Callable[..., Any], name: str, regions: dict[str, ConvexSet], args: Any
) -> tuple[Program, list[ConvexSet]]:
    """Trace a scalar function of one point from each set, in the dtype of the inputs."""
    for label, region in regions.items():
        require_set(region, label)
        region.require_bounded()
    arguments = Arguments(args)
    layouts = [region.layout for region in regions.values()]
    stated = working_dtype(regions, arguments)
    dtype = stated or default_dtype()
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
