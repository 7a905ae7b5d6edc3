"""A user's function of flat points, traced once, with everything that it reads as explicit data."""

from __future__ import annotations

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import meshes
from rfpjax.numerics.pytree import Layout, Node, default_dtype, is_float, is_traced
from rfpjax.tracing import captured, jaxprs, lapack, rewrites
from rfpjax.tracing.interpreter import Interpreter, body

# A remembered trace keeps its function's captured arrays alive, so few are kept.
REMEMBERED_TRACES = 64
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Arguments(Node):
    """A function's extra arguments. Numbers and arrays are data; anything else, such as a string, is static."""

    static = ("structure", "others")

    def __init__(self, args: Any, for_host: bool = False) -> None:
        """`for_host` leaves alone what JAX could not hold, such as a data frame."""
        leaves, self.structure = jax.tree.flatten(tuple(args) if isinstance(args, tuple | list) else (args,))
        is_data = _is_plain_data if for_host else _is_data
        self.arrays = [np.asarray(leaf) if _is_foreign_array(leaf) else leaf for leaf in leaves if is_data(leaf)]
        self.others = tuple(None if is_data(leaf) else _Static(leaf) for leaf in leaves)

    def unpack(self) -> tuple[Any, ...]:
        arrays = iter(self.arrays)
        return jax.tree.unflatten(self.structure, [next(arrays) if o is None else o.value for o in self.others])


def _is_foreign_array(leaf: Any) -> bool:
    return hasattr(type(leaf), "__array__") and not isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | bool | int | float | complex) or hasattr(type(leaf), "__array__")


def _is_plain_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" and leaf.dtype.itemsize <= 16
    return isinstance(leaf, jax.Array | float | complex) or (isinstance(leaf, int) and abs(leaf) < 2**31)


class _Static(captured.Identity):
    """Compares by value where the object can be hashed, and by identity where it cannot."""

    def __init__(self, value: object) -> None:
        super().__init__(value)
        self._signature = jaxprs.signature(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._signature == other._signature

    def __hash__(self) -> int:
        return hash(self._signature)


class Code:
    """A jaxpr that compares by content, so that equal code from two Python functions compiles once."""

    def __init__(self, jaxpr: Any, points: int, shows_kinks: bool = True, black_box: Any = None) -> None:
        self.jaxpr, self.points, self.shows_kinks = jaxpr, points, shows_kinks
        self.black_box = black_box  # the `black_box.Call` that it makes, if that is all that it stands for
        self._signature = jaxprs.signature(jaxpr), shows_kinks
        self._hash = hash(self._signature)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._signature == other._signature)

    def __hash__(self) -> int:
        return self._hash

    @property
    def dtype(self) -> np.dtype:
        return self.jaxpr.outvars[0].aval.dtype

    @functools.cached_property
    def affine(self) -> tuple[bool, ...]:
        """For each point, whether the result is certainly affine in it while the others are fixed."""
        count = len(self.jaxpr.invars)
        return tuple(
            jaxprs.degree_of(self.jaxpr.outvars[0], jaxprs.degrees(self.jaxpr, [int(i == k) for i in range(count)]))
            <= jaxprs.AFFINE
            for k in range(count - self.points, count)
        )

    @functools.cached_property
    def quadratic(self) -> bool:
        """Whether it is certainly a polynomial of degree at most 2 in all the points, and does nothing else."""
        inputs = [jaxprs.CONSTANT] * (len(self.jaxpr.invars) - self.points) + [jaxprs.AFFINE] * self.points
        degree = jaxprs.degree_of(self.jaxpr.outvars[0], jaxprs.degrees(self.jaxpr, inputs, 3))
        return degree <= 2 and not (self.jaxpr.effects or self.coarse)

    @functools.cached_property
    def smooth(self) -> bool:
        """Whether it is known to have no kink, switch or hand-written derivative."""
        return all(self.affine) or all(map(jaxprs.is_smooth, self._varying))

    @functools.cached_property
    def coarse(self) -> bool:
        """Whether some of its arithmetic keeps fewer digits than the allowance for rounding assumes."""
        inner = list(jaxprs.every_equation(self.jaxpr.replace(eqns=self._varying)))
        results = [atom.aval for equation in inner for atom in equation.outvars if is_float(atom.aval)]
        return any(map(rewrites.is_low_precision, inner)) or any(
            r.dtype.itemsize < self.dtype.itemsize for r in results
        )

    @functools.cached_property
    def longest(self) -> int:
        """The most entries in an array that it works out from a point, such as a loss for each row of its data."""
        inputs = [0] * (len(self.jaxpr.invars) - self.points) + [1] * self.points
        return max(Interpreter(_longest_so_far, lambda *_: 0, body)(self.jaxpr, inputs))

    @property
    def _varying(self) -> list[Any]:
        """The equations that depend on a point."""
        data = [jaxprs.CONSTANT] * (len(self.jaxpr.invars) - self.points)
        degrees = jaxprs.degrees(self.jaxpr, data + [jaxprs.AFFINE] * self.points)
        return [equation for equation in self.jaxpr.eqns if any(degrees[atom] for atom in equation.outvars)]

    @functools.cached_property
    def unshifted(self) -> Code:
        """The same function, up to a constant."""
        return Code(jaxprs.drop_constants(self.jaxpr, self.points), self.points)

    @functools.cached_property
    def reversible(self) -> bool:
        """Whether reverse mode can differentiate it."""
        return not jaxprs.uses(self.jaxpr, {"while"})

    @functools.cached_property
    def has_callback(self) -> bool:
        return jaxprs.uses(self.jaxpr, {"pure_callback", "io_callback"})

    @functools.cached_property
    def confined(self) -> bool:
        """Whether it may be run only inside its sets. Outside them a loop may never end, and a callback may raise."""
        return bool(self.jaxpr.effects) or jaxprs.uses(self.jaxpr, {"while", "pure_callback"})


def _longest_so_far(equation: Any, operands: list[int]) -> list[int]:
    """It is 0 for a value that depends on no point."""
    sizes = (getattr(atom.aval, "size", 0) for atom in equation.outvars)
    return [max(*operands, *sizes) if any(operands) else 0] * len(equation.outvars)


class Program(Node):
    """`code` applied to `data`: the arguments and the closure of the function, which may be traced."""

    static = ("code",)

    def __init__(self, code: Code, data: Sequence[Any]) -> None:
        self.code = code
        self.data = list(data)

    def __call__(self, *points: Array) -> Array:
        return jnp.asarray(lapack.evaluate(self.code.jaxpr, [*self.data, *points])[0])

    def unshifted(self, *points: Array) -> Array:
        """The result, up to a constant."""
        return Program(self.code.unshifted, self.data)(*points)

    def differentiate(self, function: Callable[..., Any], *argnums: Any, **options: Any) -> Callable[..., Any]:
        """`jax.grad` of a function that runs this code, in a form that has a further derivative in forward mode."""
        first = (jax.grad if self.code.reversible else jax.jacfwd)(function, *argnums, **options)
        return rewrites.in_forward_mode(first, self.code.jaxpr)

    def gradient(self, index: int, *points: Array) -> Array:
        """The gradient in one of the points."""
        with jax.default_matmul_precision("highest"):
            return self.differentiate(self.unshifted, index)(*points)


def as_scalar(name: str, result: Any, dtype: np.dtype) -> Array:
    """A function's result as one real number, or an error that says what it was."""
    if not isinstance(result, jax.Array | np.ndarray | np.generic | int | float):
        raise ValueError(f"{name} must return a scalar, but it returned a {type(result).__name__}.")
    if jnp.shape(result) != ():
        raise ValueError(
            f"{name} must return a scalar, but its result has shape {jnp.shape(result)}. "
            "Sum or index it. For many problems at once, use jax.vmap or rfp.solve_batch."
        )
    if jnp.iscomplexobj(result) or jnp.result_type(result).kind == "b":
        raise ValueError(f"{name} must return a real scalar, but its result has dtype {jnp.result_type(result)}.")
    return jnp.asarray(result, dtype)


class _Trace(NamedTuple):
    code: Code
    constants: list[Any]
    state: captured.Snapshot
    volatile: set[tuple[Hashable, ...]]  # what tracing itself changes, such as a counter


_traces: OrderedDict[Hashable, _Trace] = OrderedDict()
_lock = threading.Lock()


def capture(
    function: Callable[..., Any],
    name: str,
    layouts: Sequence[Layout],
    dtype: np.dtype,
    args: Arguments,
    finish: Callable[[str, Any, np.dtype], Array] = as_scalar,
) -> Program:
    """Trace `finish(name, function(*points, *args), dtype)`, or reuse the last trace if nothing it read has changed."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, but it is a {type(function).__name__}.")
    types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, args.arrays))
    key: tuple[Hashable, ...] = (
        _Static(function),
        tuple(layouts),
        dtype,
        types,
        args.structure,
        args.others,
        finish,
        default_dtype(),
    )
    key += (jax.sharding.get_abstract_mesh(),)
    reads = (function, [other.value for other in args.others if other is not None])
    before = captured.snapshot(reads)
    with _lock:
        known = _traces.get(key)
        if known and before is not None and captured.changes(known.state, before) <= known.volatile:
            _traces.move_to_end(key)
            return Program(known.code, [*known.constants, *args.arrays])

    def flat(arrays: list[Any], *vectors: Array) -> Array:
        points = [layout.unravel(vector) for layout, vector in zip(layouts, vectors, strict=True)]
        return finish(name, function(*points, *args.replace(arrays=arrays).unpack()), dtype)

    try:
        with jax.default_matmul_precision("highest"), meshes.unplaced():
            arrays = [jax.ShapeDtypeStruct(shape, kind, weak_type=is_weak) for shape, kind, is_weak in types]
            closed = jax.make_jaxpr(flat)(arrays, *(jax.ShapeDtypeStruct((o.size,), dtype) for o in layouts))
    except NEEDS_VALUES as error:
        raise ValueError(
            f"{name} must be a function that JAX can trace. Use jax.numpy in place of numpy, `&` and `|` in place "
            f"of `and` and `or`, and jnp.where in place of `if`. Or wrap it as rfp.BlackBox({name}), which is never "
            f"traced. JAX says: {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, IndexError, KeyError) as error:
        shapes = " and ".join(map(str, layouts))
        raise ValueError(
            f"{name} failed on points of shape {shapes} with {len(args.unpack())} extra arguments. "
            f"Check the shapes and order of the sets, and args. If it needs NumPy arrays, wrap it as "
            f"rfp.BlackBox({name}). {type(error).__name__}: {error}"
        ) from error
    with meshes.as_run():
        jaxpr, constants = rewrites.plainly(closed)
    code = Code(jaxpr, len(layouts))
    after = captured.snapshot(reads)
    if before is not None and after is not None and not is_traced(constants):
        with _lock:
            _traces[key] = _Trace(code, constants, after, captured.changes(before, after))
            if len(_traces) > REMEMBERED_TRACES:
                _traces.popitem(last=False)
    return Program(code, [*constants, *args.arrays])
