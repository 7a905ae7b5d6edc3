"""How many games run side by side. A CPU wants them in its cache, and an accelerator as many as its memory holds."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax

from rfpjax.numerics import backend

# Numbers in use by a block on a CPU.
CACHED = 2**18
# The blocks that run at once may take this share of the free memory. The rest is for the data, the results and a
# backward pass.
MEMORY_SHARE = 1 / 2
# For the first guess. A method's footprint leaves out XLA's copies, so this is twice the size of a float64.
BYTES_A_NUMBER = 16
# The memory that a host is taken to have where the system does not say.
USUAL_HOST = 2**33


def budget(devices: Sequence[Any]) -> float:
    """The bytes that blocks may take on each of the devices."""
    own = [device for device in devices if device.process_index == jax.process_index()] or jax.local_devices()
    return MEMORY_SHARE * min(map(_free, own))


def _free(device: Any) -> int:
    # Several processes must all choose the same block, whatever else each of them holds.
    stats, is_alone = device.memory_stats() or {}, jax.process_count() == 1
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - is_alone * stats["bytes_in_use"]
    is_known = is_alone and hasattr(os, "sysconf")
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if is_known else USUAL_HOST


def choose(footprint: int, room: float, size_for: Callable[[int], int], memory: Callable[[int], float]) -> int:
    """A block whose program fits in `room` bytes, or else one game.

    Args:
        footprint: The numbers that one game is thought to keep in use, for a first guess.
        size_for: The block to use if it may hold at most so many games.
        memory: The bytes that the program for a block needs.
    """
    most = room / BYTES_A_NUMBER if backend.on_accelerator() else CACHED
    block = size_for(_power_of_two(most / footprint))
    while block > 1 and (needed := memory(block)) > room:
        block = size_for(_power_of_two(block * room / needed))
    return block


def evenly(games: int, most: int) -> int:
    """The size of the fewest equal blocks, of at most `most`, that hold the games."""
    return math.ceil(games / math.ceil(games / most))


def _power_of_two(most: float) -> int:
    """Rounding down to one keeps a small change in the free memory from compiling another program."""
    return 2 ** int(math.log2(max(most, 1)))
