"""What a gradient costs beside the solve, and how far it is from a closed form."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks.games.oracle import hidden
from benchmarks.harness import Case, Record, Settings, side_by_side, warm


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([10]):
        yield Case(gradients, {"kind": "matrix", "method": None, "size": size})
        for method in [] if settings.quick else ["Barrier", "Annealed"]:
            for kind in ("bilinear", "strongly convex"):
                yield Case(gradients, {"kind": kind, "method": method, "size": size})
            yield Case(walls, {"method": method, "size": size})


def gradients(kind: str, method: str | None, size: int) -> Iterator[Record]:
    """The equilibrium is interior, so it solves a linear system that NumPy differentiates exactly."""
    rng = np.random.default_rng(0)
    A, b = np.eye(size) + 0.3 * rng.uniform(-1, 1, (size, size)) / size**0.5, 0.02 * rng.normal(size=size)
    curved, chosen = kind == "strongly convex", getattr(rfp, method)() if method else None

    def solve(b: Any) -> Any:
        if curved:
            ball = rfp.Oracle(lambda p: p @ p <= 1, np.zeros(size))
            return rfp.solve(lambda x, y: x @ x / 2 + x @ A @ y + b @ x - y @ y / 2, ball, ball, method=chosen)
        simplex = rfp.Simplex(size) if kind == "matrix" else hidden("simplex", size)
        return rfp.solve(rfp.Bilinear(A, b), simplex, simplex, method=chosen)

    if curved:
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


def walls(method: str, size: int) -> Iterator[Record]:
    """With respect to the axes of an ellipsoid behind `Oracle`. c·x is least there at x = -axes² c / ‖axes c‖."""
    axes, c = np.random.default_rng(0).uniform(0.5, 2, (2, size))

    def solved(axes: Any) -> Any:
        X = rfp.Oracle(lambda p, axes: jnp.sum((p / axes) ** 2) <= 1, np.zeros(size), args=(axes,))
        solution = rfp.minimize(lambda x: c @ x, X, method=getattr(rfp, method)())
        return jnp.append(solution.x, solution.value)

    length = np.linalg.norm(axes * c)
    exact = np.outer(axes**2 * c, axes * c**2) / length**3 - np.diag(2 * axes * c) / length
    found = jax.jit(jax.jacrev(solved))(axes)
    pairs = (found[-1], c @ exact), (found[:-1], exact)
    errors = [float(np.linalg.norm(ours - truth) / np.linalg.norm(truth)) for ours, truth in pairs]
    yield {"gradient_error": errors[0], "jacobian_error": errors[1], "correct": max(errors) < 0.01}
