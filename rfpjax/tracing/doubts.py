"""What in a payoff's code could mislead a method that goes by its derivatives."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import jax

from rfpjax.tracing import jaxprs, kinks, switches
from rfpjax.tracing.graph import Graph, graph_of
from rfpjax.tracing.program import Code
from rfpjax.tracing.separable import DISCRETE, ENTRYWISE

# Outside loops, the readers of kinks and switches see whatever these do.
SEEN = (ENTRYWISE - DISCRETE - {"stop_gradient"}) | {"reduce_max", "reduce_min", "reduce_and", "reduce_or"}


def has_kinks(code: Code) -> bool:
    graph = graph_of(code)
    return bool(kinks.find(graph, [graph.result])) or has_switches(code)


def has_switches(code: Code) -> bool:
    """Whether it tests a point, other than to pick a piece of a kink."""
    graph = graph_of(code)
    return bool(switches.tests(graph, [graph.result], kinks.find(graph, [graph.result])))


@functools.lru_cache(maxsize=128)
def hides_derivatives(code: Code) -> bool:
    """Whether it has a rule of the user's own, a stopped gradient, or a kink in a loop or an unknown operation."""
    graph = graph_of(code)
    varying = [equation for equation in graph.upstream([graph.result]) if graph.seats(equation.outvars[0])]
    return not all(e.primitive.name in SEEN or jaxprs.is_smooth(e) or _is_jaxs_own(graph, e) for e in varying)


def _is_jaxs_own(graph: Graph, equation: Any) -> bool:
    """A rule that JAX ships, as for `softplus`, or the shift by the largest entry in `logsumexp`."""
    if equation.primitive.name == "stop_gradient":
        sources = graph.upstream(equation.invars, lambda each: each.primitive.name == "reduce_max")
        return not any(atom in graph.jaxpr.invars and graph.seats(atom) for atom in _read(equation, *sources))
    source = jaxprs.rule_source(equation.params.get("jvp_jaxpr_fun")) or ""
    # `defjvps` wraps anybody's rules in one of JAX's.
    return str(Path(jax.__file__).parent) in source and "custom_derivatives" not in source


def _read(*equations: Any) -> list[Any]:
    return [atom for equation in equations for atom in jaxprs.variables(equation.invars)]
