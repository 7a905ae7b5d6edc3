"""`solve` for a batch of games."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax import solver
from rfpjax.batching.dispatch import spread
from rfpjax.batching.program import Task
from rfpjax.game import Bilinear, Game, Request
from rfpjax.methods.base import Method
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.cutting_plane.method import CuttingPlane
from rfpjax.methods.plan import plan
from rfpjax.numerics import backend
from rfpjax.numerics.pytree import is_traced
from rfpjax.numerics.sparse import is_sparse
from rfpjax.sampling.noise import as_key
from rfpjax.sets import ConvexSet
from rfpjax.solution import Solution
from rfpjax.tracing import Arguments
from rfpjax.tracing.black_box import BlackBox
from rfpjax.watching import Watch


@backend.lenient
def solve_batch(
    payoff: Callable[..., Any],
    X: ConvexSet,
    Y: ConvexSet,
    *,
    args: Any = (),
    eps: ArrayLike | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
    temperature: ArrayLike | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """`solve` for each game of a batch. Every array in `args` has a leading game axis, and so does every result.

    Args:
        payoff, X, Y, method: As for `solve`, and shared by all games. So is a scalar or a sparse matrix in `args`.
            A `Bilinear` takes no `args`: its own arrays carry the game axis.
        eps, temperature: One number, or one for each game.
        key: One key, which every game then uses, or one for each game.
        chunk_size: The most games that a device takes at a time. The default fits the cache of a CPU, or the free
            memory of an accelerator. A method that samples keeps to the default on a CPU, so that its answers are the
            same to the last bit.
        devices: The default is where the data is, if it is committed or there is a mesh or a default device, and
            otherwise all of them. Under `jax.distributed`, each process passes the whole batch, and gets it all back.
        progress: Whether to show a progress bar. The default is to show one on a terminal.
    """
    if isinstance(payoff, Bilinear):
        arguments = Arguments(payoff.arrays())
        ranks = [2] * (len(arguments.arrays) - 2) + [1, 1]
        own = [array.ndim > rank for array, rank in zip(arguments.arrays, ranks, strict=True)]
    else:
        for_host = isinstance(payoff, BlackBox)
        arguments = Arguments(args, for_host)
        # A sparse matrix is shared by all games.
        leaves = jax.tree.leaves(arguments.unpack(), is_sparse)
        own = [
            np.ndim(array) > 0 and not is_sparse(leaf)
            for leaf in leaves
            for array in Arguments((leaf,), for_host).arrays
        ]
    count = _count([array.shape for array, mine in zip(arguments.arrays, own, strict=True) if mine])
    first = [_placeholder(array) if mine else array for array, mine in zip(arguments.arrays, own, strict=True)]
    if isinstance(payoff, Bilinear):
        payoff = payoff.replace(**dict(zip("Abc", arguments.replace(arrays=first).unpack(), strict=True)))
    else:
        args = arguments.replace(arrays=first).unpack()
    is_default = method is None
    method, game, _ = solver.pose(payoff, X, Y, args, None, as_key(None), method, None if temperature is None else 1)
    if is_default and isinstance(method, CuttingPlane) and is_traced(arguments):  # The placeholders hid that.
        method = plan(game, Request.of(None, None, as_key(None), game.dtype), Annealed())
    request = Request.of(eps, temperature, as_key(key), game.dtype, count)
    # The program's data ends with the arguments, after what the payoff's closure holds.
    shared = len(game.payoff.data) - len(own)
    games = game.replace(payoff=game.payoff.replace(data=[*game.payoff.data[:shared], *arguments.arrays]))
    axes = jax.tree.map(lambda _: False, games)
    axes = axes.replace(payoff=axes.payoff.replace(data=[False] * shared + own)), request.axes
    if isinstance(method, CuttingPlane):
        return _in_turn(method, (games, request), axes, count)
    task = Task(solver.run, method.traceable, method.traceable.footprint(game), method.chaotic, not game.calls_lapack)
    return spread(task, (games, request), axes, count, chunk_size, devices, progress)


def _in_turn(method: Method, problem: tuple[Game, Request], axes: Any, count: int) -> Solution:
    """One game after another, on the host."""
    if refusal := method.refusal(*problem):
        raise ValueError(refusal)

    def solve(index: int) -> Solution:
        game, request = jax.tree.map(lambda leaf, is_own: leaf[index] if is_own else leaf, problem, axes)
        return solver.answer(method, game, request, watch)

    with Watch() as watch:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, range(count)))


def _count(shapes: list[tuple[int, ...]]) -> int:
    sizes = {shape[0] for shape in shapes}
    if len(sizes) != 1:
        raise ValueError(
            f"Every array in args needs the same leading game axis, but their shapes are {shapes}. "
            "Put an array that all games share in the payoff's closure."
        )
    return sizes.pop()


def _placeholder(array: Any) -> np.ndarray:
    return np.zeros(array.shape[1:], array.dtype)
