"""Reads and checks the arrays that a `Polytope` is given."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import lp
from rfpjax.numerics.constraints import Constraints
from rfpjax.numerics.pytree import as_float, cast, default_dtype, is_traced, working_dtype
from rfpjax.numerics.sparse import Sparse, is_sparse
from rfpjax.sets.base import require
from rfpjax.sets.polytope.presolve_host import EMPTY
from rfpjax.sets.polytope.stated import StatedPolytope

# From this many variables the presolve takes seconds. If under this share of the rows is filled, they stay sparse.
LEAST_LARGE, MOST_DENSITY = 300, 0.05


def read(**named: Any) -> StatedPolytope:
    """Raises ValueError for a bad array, or if a large polytope is empty."""
    given = {name: _read(value, f"Polytope's {name}") for name, value in named.items() if value is not None}
    with jax.ensure_compile_time_eval():
        _require_numbers(given)
        size, dtype, is_large = _size(given), working_dtype(given), not is_traced(given) and _is_large_and_sparse(given)
        (A, b), (A_eq, b_eq) = (_block(given, *names, size) for names in (("A", "b"), ("A_eq", "b_eq")))
        rows: Any
        if is_large:
            import scipy.sparse

            blocks = [m.on_host() if is_sparse(m) else lp.as_rows(np.asarray(m)) for m in (A, A_eq)]
            rows, dtype = Sparse.of(scipy.sparse.vstack(blocks), "Polytope's rows"), dtype or default_dtype()
        else:
            rows = jnp.concatenate([m.dense() if is_sparse(m) else m for m in (A, A_eq)])
        ends = (
            jnp.broadcast_to(given.get(name, end), (size,)) for name, end in (("lower", -np.inf), ("upper", np.inf))
        )
        targets = jnp.concatenate([b, b_eq])
        constraints = Constraints(rows, targets, jnp.asarray(np.arange(len(targets)) >= len(b)), *ends)
        stated = StatedPolytope(constraints if dtype is None else cast(constraints, dtype), len(b_eq))
    if is_large:
        _require_point(stated)
    return stated


def _require_point(stated: StatedPolytope) -> None:
    rows, least, most, lower, upper = stated.linear_rows()
    if np.any(most == -np.inf) or np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(EMPTY)
    # HiGHS's tolerances are absolute, so each row is given a largest entry of 1.
    lengths = abs(rows).max(axis=1).toarray().ravel() if rows.shape[0] else least
    shares = 1 / np.where(lengths > 0, lengths, 1)
    try:
        program = lp.LinearProgram(np.zeros(len(lower)), lower, upper)
        program.add_rows(rows * shares[:, None], least * shares, most * shares).solve()
    except lp.Infeasible:
        raise ValueError(EMPTY) from None


def _read(value: Any, name: str) -> Any:
    if not is_sparse(value):
        return as_float(value, name)
    with jax.ensure_compile_time_eval():
        matrix = Sparse.of(value, name)
    return matrix.replace(entries=as_float(matrix.entries, name))


def _require_numbers(given: dict[str, Any]) -> None:
    for name, value in given.items():
        if is_sparse(value) and name not in ("A", "A_eq"):
            raise ValueError(f"Polytope's {name} must be a dense vector. Only A and A_eq may be sparse.")
        entries = value.entries if is_sparse(value) else value
        require(lambda v: ~np.isnan(v), f"Polytope's {name} holds a NaN.", entries)
        if name in ("A", "A_eq", "b_eq"):
            require(np.isfinite, f"Polytope's {name} must be finite.", entries)


def _is_large_and_sparse(given: dict[str, Any]) -> bool:
    matrices = [given[name] for name in ("A", "A_eq") if name in given]
    places = sum(math.prod(matrix.shape) for matrix in matrices)
    entries = sum(np.count_nonzero(np.asarray(matrix.entries if is_sparse(matrix) else matrix)) for matrix in matrices)
    return _size(given) >= LEAST_LARGE and int(entries) < MOST_DENSITY * places


def _size(given: dict[str, Array]) -> int:
    sizes = {
        name: value.shape[-1]
        for name, value in given.items()
        if name not in ("b", "b_eq") and value.ndim and value.shape != (0,)
    }
    if any(given[name].ndim > 1 for name in ("lower", "upper") if name in given):
        raise ValueError("Polytope's lower and upper must be scalars or vectors.")
    if not sizes or 0 in sizes.values():
        raise ValueError("A Polytope needs A, A_eq or a vector of bounds, to say how many entries a point has.")
    if len(set(sizes.values())) > 1:
        raise ValueError(f"Polytope's arrays disagree on the number of entries in a point: {sizes}.")
    return next(iter(sizes.values()))


def _block(given: dict[str, Any], matrix_name: str, targets_name: str, size: int) -> tuple[Any, Array]:
    if (matrix_name in given) != (targets_name in given):
        raise ValueError(f"Polytope needs {matrix_name} and {targets_name} together.")
    if matrix_name not in given or math.prod(given[matrix_name].shape) + given[targets_name].size == 0:
        return jnp.full((0, size), 0.0), jnp.full(0, 0.0)
    matrix, targets = given[matrix_name], given[targets_name]
    matrix = matrix if is_sparse(matrix) else jnp.atleast_2d(matrix)
    if matrix.shape[1:] != (size,) or targets.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"Polytope's {matrix_name} has shape {matrix.shape} and {targets_name} has shape {targets.shape}. "
            f"They must be (rows, {size}) and (rows,)."
        )
    return matrix, jnp.broadcast_to(targets, matrix.shape[:1])
