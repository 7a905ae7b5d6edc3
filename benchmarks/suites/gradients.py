"""What a gradient costs beside the solve, and how far it is from a closed form."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, side_by_side, warm
from benchmarks.oracle_games import hidden


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([10]):
        for kind in ["matrix"] if settings.quick else ["matrix", "bilinear", "strongly convex"]:
            yield Case(gradients, {"kind": kind, "size": size})


def gradients(kind: str, size: int) -> Iterator[Record]:
    """The equilibrium is interior, so it solves a linear system that NumPy differentiates exactly."""
    rng = np.random.default_rng(0)
    A, b = np.eye(size) + 0.3 * rng.uniform(-1, 1, (size, size)) / size**0.5, 0.02 * rng.normal(size=size)

    def solve(b: Any) -> Any:
        if kind == "strongly convex":
            ball = hidden("ball", size)
            return rfp.solve(lambda x, y: x @ x / 2 + x @ A @ y + b @ x - y @ y / 2, ball, ball)
        simplex = rfp.Simplex(size) if kind == "matrix" else hidden("simplex", size)
        return rfp.solve(rfp.Bilinear(A, b), simplex, simplex)

    if kind == "strongly convex":
        exact = -np.linalg.inv(np.eye(size) + A @ A.T)
        x = exact @ b
        exact = np.vstack([exact, A.T @ exact])
    else:
        system = np.linalg.inv(np.block([[A, -np.ones((size, 1))], [np.ones(size), 0]]))
        x, exact = -system[-1, :-1], np.vstack([np.zeros((size, size)), -system[:-1, :-1]])

    def strategies(b: Any) -> Any:
        solution = solve(b)
        return jnp.concatenate([solution.x, solution.y])

    value, with_gradient = (jax.jit(wrap(lambda b: solve(b).value)) for wrap in (lambda f: f, jax.value_and_grad))
    (_, plain), ((_, slope), both) = side_by_side(lambda: value(b), lambda: with_gradient(b), repeats=101)
    jacobian, full = warm(functools.partial(jax.jit(jax.jacrev(strategies)), b))
    errors = [
        float(np.linalg.norm(found - truth) / np.linalg.norm(truth)) for found, truth in ((slope, x), (jacobian, exact))
    ]
    yield {
        "seconds": plain["seconds"],
        "cost_of_value_and_gradient": both["seconds"] / plain["seconds"],
        "cost_of_jacobian": full["seconds"] / plain["seconds"],
        "gradient_error": errors[0],
        "jacobian_error": errors[1],
        "correct": max(errors) < 0.1,
    }
