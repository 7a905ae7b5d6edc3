"""Runs the solver under the caller's own mesh, whose types it knows nothing of.

Explicit sharding becomes automatic, so that XLA partitions the work. Inside `shard_map`, the check of which values vary
over the mesh is turned off, as the solver's loops begin from constants and end with values that do vary.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AbstractMesh, PartitionSpec

from rfpjax.numerics import compat
from rfpjax.numerics.pytree import is_float, zero_like

T = TypeVar("T")


def mesh_of(*trees: Any) -> AbstractMesh | None:
    """That of the context, or else that in the type of some array."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    meshes = (jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types))
    return next((mesh for mesh in meshes if not mesh.empty), None)


def is_placed(aval: Any) -> bool:
    """Whether a type says where its array is."""
    return bool(compat.varying_axes(aval) or aval.sharding.mesh.explicit_axes)


def unplaced() -> AbstractContextManager[Any]:
    """A context for tracing code that must later run under any mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    return (
        jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
        if mesh.explicit_axes and not mesh.manual_axes
        else nullcontext()
    )


def locally(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which must close over no array."""
    mesh = mesh_of(args)
    if mesh is None:
        return function(*args)
    if mesh.explicit_axes:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(
                lambda *args: locally(function, *args), axes=mesh.explicit_axes, out_sharding=PartitionSpec()
            )(*jax.tree.map(jnp.asarray, args))
    leaves, structure = jax.tree.flatten(args)
    axes = frozenset().union(*(compat.varying_axes(jax.typeof(leaf)) for leaf in leaves))
    if not axes:
        return function(*args)
    return _unchecked(lambda leaves: function(*jax.tree.unflatten(structure, leaves)), axes)(_varying(leaves, axes))


def _varying(tree: T, axes: frozenset[str]) -> T:
    return jax.tree.map(lambda leaf: compat.vary(leaf, tuple(axes - compat.varying_axes(jax.typeof(leaf)))), tree)


def _unchecked(function: Callable[[list[Any]], T], axes: frozenset[str]) -> Callable[[list[Any]], T]:
    """A `shard_map` over no further axes turns the check off, but its results claim not to vary. They are marked again
    in a rule for reverse mode, since JAX would transpose that marking to a sum over the devices."""

    def inside(run: Callable[..., Any], *args: Any) -> Any:
        whole = PartitionSpec()
        return _varying(
            jax.shard_map(run, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False)(*args), axes
        )

    def forward(primals: list[Any]) -> tuple[T, Any]:
        def run(leaves: list[Any]) -> Any:
            def of_moving(moving: list[Any]) -> T:
                return function([leaf if own is None else own for leaf, own in zip(leaves, moving, strict=True)])

            pairs = zip(leaves, primals, strict=True)
            return jax.vjp(of_moving, [leaf if primal.perturbed and is_float(leaf) else None for leaf, primal in pairs])

        return inside(run, [primal.value for primal in primals])

    def backward(pull: Any, cotangents: Any) -> tuple[list[Any]]:
        leaves, structure = jax.tree.flatten(cotangents)

        def run(pull: Any, given: list[Any]) -> Any:
            pairs = zip(given, leaves, strict=True)
            return pull(jax.tree.unflatten(structure, [zero_like(leaf) if own is None else own for own, leaf in pairs]))

        return inside(run, pull, [None if isinstance(leaf, SymbolicZero) else leaf for leaf in leaves])

    wrapped = jax.custom_vjp(lambda leaves: inside(function, leaves))
    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return wrapped
