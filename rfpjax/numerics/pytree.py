"""Small tools for pytrees, shared by every layer."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PyTree = Any
T = TypeVar("T")
# `mapped` takes its inputs all at once if they make no more than this many numbers.
MOST_AT_ONCE = 2**18


@functools.cache
def _traced_names(static: tuple[str, ...], *names: str) -> tuple[str, ...]:
    return tuple(sorted(name for name in names if name not in static))


class Node:
    """A class whose instances are pytrees. Attributes named in `static` are not traced."""

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        own = vars(self)
        names, read = _traced_names(self.static, *own), own.__getitem__
        return list(map(read, names)), (names, tuple(map(read, self.static)))

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        # JAX rebuilds nodes around placeholders, so the constructor's checks must not run.
        node = object.__new__(cls)
        vars(node).update(zip(layout[0], children, strict=True))
        vars(node).update(zip(cls.static, layout[1], strict=True))
        return node

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, and no check run."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def is_traced(*trees: PyTree) -> bool:
    """Whether some value is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


_constant = jax.jit(lambda: 0)


def is_staged(*trees: PyTree) -> bool:
    """Whether a call with these is under a transformation. Under a caller's `jit` even a constant is traced."""
    return is_traced(trees, _constant())


def namespace(*trees: PyTree) -> Any:
    """NumPy if no array is JAX's, so that a method on the host compiles nothing and keeps its float64."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def zero_like(leaf: Any) -> Any:
    """A tangent, or a cotangent, of 0."""
    return jnp.zeros(leaf.shape, leaf.dtype) if is_float(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)


def as_numbers(value: Any, name: str) -> Any:
    """`value` as a real array, left where it is: a large NumPy array is not copied to the device."""
    try:
        array: Any = value if isinstance(value, jax.Array) else (jnp if is_traced(value) else np).asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype == object:
        try:
            array = array.astype(float)  # Fractions and decimals.
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a rectangular array of numbers, but it is {value!r:.80}.") from None
    if not is_float(array) and array.dtype.kind not in "biu":
        raise ValueError(f"{name} must be an array of real numbers, but its dtype is {array.dtype}.")
    # JAX would wrap an integer that does not fit 32 bits.
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size and array.itemsize > 4:
        limits = np.iinfo(np.int32)
        return array if limits.min <= array.min() and array.max() <= limits.max else array.astype(float)
    return array


def as_float(value: Any, name: str) -> Array:
    """`value` as a float array. Integers and Python floats stay weak, and take the dtype of the other inputs."""
    with jax.ensure_compile_time_eval():
        array = jnp.asarray(value if type(value) is float else as_numbers(value, name))
        return array if is_float(array) else array * 1.0


def on_host(value: Any, name: str) -> np.ndarray:
    """`value` as a float64 NumPy array, for code that does not run under JAX's transformations."""
    if is_traced(value):
        raise ValueError(f"{name} must have known values: this function cannot run under jit, vmap or grad.")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    return np.asarray(as_numbers(value, name), float)


def working_dtype(*trees: PyTree) -> np.dtype | None:
    """The float dtype that the inputs agree on, at least float32. None if none of them states one."""
    stated = {leaf.dtype for leaf in jax.tree.leaves(trees) if is_float(leaf) and not getattr(leaf, "weak_type", False)}
    if not stated:
        return None
    return default_dtype() if any(dtype.itemsize > 4 for dtype in stated) else np.dtype(np.float32)


def default_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


# Outside `jit`, this is several times faster than the plain call.
_convert = jax.jit(jnp.asarray, static_argnums=1)


def cast(tree: T, dtype: np.dtype) -> T:
    """Give every float leaf one dtype."""

    def convert(leaf: Any) -> Any:
        if not is_float(leaf):
            return leaf
        if not isinstance(leaf, jax.Array):
            return jnp.asarray(leaf, dtype)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else _convert(leaf, dtype)

    return jax.tree.map(convert, tree)


class Layout:
    """The structure and shapes of a point, which map it to a flat vector and back."""

    def __init__(self, point: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(point)
        self.shapes = tuple(tuple(leaf.shape) for leaf in leaves)
        self.size = sum(math.prod(shape) for shape in self.shapes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and (self.structure, self.shapes) == (other.structure, other.shapes)

    def __hash__(self) -> int:
        return hash((self.structure, self.shapes))

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.structure, [str(shape) for shape in self.shapes])).replace("'", "")

    def example(self) -> PyTree:
        """A point's skeleton, without values."""
        return jax.tree.unflatten(self.structure, [jax.ShapeDtypeStruct(shape, np.float32) for shape in self.shapes])

    def unravel(self, flat: Any) -> PyTree:
        """The point or points in `flat`. Leading axes are kept."""
        if self.shapes == (flat.shape[-1:],):  # Outside `jit`, even a slice of the whole costs a dispatch.
            return jax.tree.unflatten(self.structure, [flat])
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


class Rows(NamedTuple):
    """How a flat vector holds `count` points: leaf after leaf, each with one piece of these `sizes` for each point."""

    count: int  # type: ignore[assignment]
    sizes: tuple[int, ...]

    def split(self, flat: Any) -> Any:
        """(count, size) The points, from a NumPy or a JAX vector."""
        if len(self.sizes) == 1:
            return flat.reshape(self.count, -1)
        xp = np if isinstance(flat, np.ndarray) else jnp
        leaves = xp.split(flat, self.count * np.cumsum(self.sizes)[:-1])
        return xp.concatenate([leaf.reshape(self.count, -1) for leaf in leaves], 1)

    def join(self, rows: Any) -> Any:
        if len(self.sizes) == 1:
            return rows.ravel()
        xp = np if isinstance(rows, np.ndarray) else jnp
        return xp.concatenate([leaf.ravel() for leaf in xp.split(rows, np.cumsum(self.sizes)[:-1], 1)])


def mapped(function: Callable[[Any], T], inputs: Any, size: int) -> T:
    """`vmap`, or a loop where each input makes so many numbers, `size`, that all at once would fill the memory."""
    is_small = size * len(jax.tree.leaves(inputs)[0]) <= MOST_AT_ONCE
    return jax.vmap(function)(inputs) if is_small else lax.map(function, inputs)


def ravel(point: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(point)])


def flat_on_host(point: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(point)])


def joined(parts: Iterable[Array], dtype: Any) -> Array:
    """Any number of vectors as one.

    Empty ones are left out, here and in `parted`. In a loop, an empty slice of a concatenation makes jaxlib 0.10
    drop the settings of the LAPACK calls around it.
    """
    kept = [part for part in parts if len(part)]
    return jnp.concatenate(kept) if kept else jnp.zeros(0, dtype)


def parted(vector: Array, sizes: Sequence[int]) -> list[Array]:
    ends = np.cumsum(sizes).tolist()
    return [
        vector[end - size : end] if size else jnp.zeros(0, vector.dtype) for size, end in zip(sizes, ends, strict=True)
    ]
