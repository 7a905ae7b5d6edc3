"""Runs the solver under the caller's own mesh, whose types it knows nothing of.

Explicit sharding becomes automatic, so that XLA partitions the work. Inside `shard_map`, values lose the mark that says
that they vary over the mesh, as the solver's loops begin from constants, which lack it.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from rfpjax.numerics import compat
from rfpjax.numerics.pytree import is_float, zero_like

T = TypeVar("T")


def mesh_of(*trees: Any) -> AbstractMesh | None:
    """That of the context, or else that in the type of some array."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    meshes = (jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types))
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _in(mesh: AbstractMesh) -> AbstractContextManager[Any]:
    stack = ExitStack()
    if not jax.sharding.get_abstract_mesh().empty:
        stack.enter_context(jax.sharding.use_abstract_mesh(mesh))
        stack.enter_context(compat.no_check_of_varying())
    return stack


def unplaced() -> AbstractContextManager[Any]:
    """A context for tracing a user's function, whose closure may have any types."""
    return _in(AbstractMesh((), ()))


def as_run() -> AbstractContextManager[Any]:
    """The context that `locally` will give. Code that is traced in another cannot run there."""
    mesh = jax.sharding.get_abstract_mesh()
    return _in(mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto)))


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


# The identity, with another set of axes in its type. JAX has no way to take a mark off.
_mark = Primitive("mark_varying")
_mark.def_abstract_eval(
    lambda aval, mesh, axes: compat.with_varying_axes(
        aval.update(sharding=NamedSharding(mesh, aval.sharding.spec)), axes
    )
)
mlir.register_lowering(_mark, lambda _, array, **__: [array])
batching.fancy_primitive_batchers[_mark] = lambda _, args, dims, **params: (_mark.bind(*args, **params), dims[0])


def _marked(tree: T, axes: frozenset[str]) -> T:
    mesh = jax.sharding.get_abstract_mesh()
    return jax.tree.map(
        lambda leaf: leaf if leaf.dtype == jax.dtypes.float0 else _mark.bind(leaf, mesh=mesh, axes=axes), tree
    )


def _unchecked(function: Callable[[list[Any]], T], axes: frozenset[str]) -> Callable[[list[Any]], T]:
    """Inside, no value is marked as varying. Reverse mode has a rule of its own, so that none leaves unmarked."""

    def inside(run: Callable[..., Any], *args: Any) -> Any:
        return jax.jit(lambda *args: _marked(run(*_marked(args, frozenset())), axes))(*args)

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
            return pull(
                jax.tree.unflatten(structure, [zero_like(leaf.aval) if own is None else own for own, leaf in pairs])
            )

        return inside(run, pull, [None if isinstance(leaf, SymbolicZero) else leaf for leaf in leaves])

    wrapped = jax.custom_vjp(lambda leaves: inside(function, leaves))
    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return wrapped
