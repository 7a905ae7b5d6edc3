"""Reads a program that XLA has compiled for a GPU: the kernels, bytes and library calls in each of its loops."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.kernels import INSTRUCTION

# These launch nothing. The end of an asynchronous operation is counted with its start.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}
ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")


class Instruction(NamedTuple):
    operation: str
    size: int  # of its result, in bytes
    operands: list[str]
    attributes: str

    def called(self, *roles: str) -> list[str]:
        """The computations that it names in these attributes."""
        lists = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{[^}}]*\}}|%[^,\s]+)", self.attributes)
        return re.findall(r"%([^,\s}]+)", " ".join(lists))


class Loop(NamedTuple):
    """One turn, apart from the loops inside it. Every branch counts, as if all were taken."""

    depth: int  # 0 stands for the code outside all loops
    turns: int | None  # None if that depends on data, so that the device waits for the host at every turn
    kernels: int
    moved: int  # bytes in the kernels' operands and results. A slice counts its whole operand
    branches: int
    library_calls: Counter[str]


Computations = dict[str, dict[str, Instruction]]


def _parse(text: str) -> tuple[Computations, str]:
    """With the name of the entry."""
    computations: Computations = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            own = computations.setdefault(header[2], {})
            if header[1]:
                entry = header[2]
        elif found := INSTRUCTION.match(line):
            arrays = ARRAY.findall(line[found.end(1) : found.start(2)])
            size = sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in arrays)
            operands, _, attributes = found[3].partition(")")
            own[found[1]] = Instruction(found[2], size, re.findall(r"%([^,\s]+)", operands), attributes)
    return computations, entry


def loops(text: str) -> list[Loop]:
    """Each loop comes before those that it holds."""
    computations, entry = _parse(text)

    def instructions(names: list[str]) -> Iterator[tuple[Instruction, int]]:
        """With the bytes of each one's operands. Calls and branches are entered."""
        for own in map(computations.__getitem__, names):
            for each in own.values():
                if each.operation == "call":
                    yield from instructions(each.called("to_apply"))
                elif each.operation not in FREE and not each.operation.endswith("-done"):
                    yield each, sum(own[name].size for name in each.operands)
                    yield from instructions(each.called("true_computation", "false_computation", "branch_computations"))

    def read(names: list[str], depth: int, turns: int | None) -> Iterator[Loop]:
        found = list(instructions(names))
        kernels = [(each, read) for each, read in found if each.operation not in ("while", "conditional")]
        calls = Counter(re.findall(r'custom_call_target="_*([^"]*)"', " ".join(k.attributes for k, _ in kernels)))
        branches = sum(each.operation == "conditional" for each, _ in found)
        yield Loop(depth, turns, len(kernels), sum(each.size + read for each, read in kernels), branches, calls)
        for inner in (each for each, _ in found if each.operation == "while"):
            count = re.search(r'"known_trip_count":\{"n":"(\d+)"', inner.attributes)
            yield from read(inner.called("condition", "body"), depth + 1, int(count[1]) if count else None)

    return list(read([entry], 0, 1))
