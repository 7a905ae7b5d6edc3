"""Pairs a user's function with the sets that it is defined on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rfpjax.numerics.pytree import default_dtype, working_dtype
from rfpjax.sets.base import ConvexSet, require_set
from rfpjax.tracing import Arguments, Program, capture


def prepare(
    function: Callable[..., Any], name: str, regions: dict[str, ConvexSet], args: Any, unbounded: bool = False
) -> tuple[Program, list[ConvexSet]]:
    """Trace a scalar function of one point from each set, in the dtype of the inputs."""
    for label, region in regions.items():
        require_set(region, label)
        region.require_bounded()
        if not (unbounded or region.bounded):
            raise ValueError(
                f"{label} is unbounded, and only rfp.Barrier() takes such a set. Give it finite bounds, or use that."
            )
    arguments = Arguments(args)
    layouts = [region.layout for region in regions.values()]
    stated = working_dtype(regions, arguments)
    dtype = stated or default_dtype()
    program = capture(function, name, layouts, dtype, arguments)
    if stated is None and (closure := working_dtype(program)) not in (None, dtype):
        assert closure is not None
        dtype, program = closure, capture(function, name, layouts, closure, arguments)
    return program, [region.prepare(dtype) for region in regions.values()]
