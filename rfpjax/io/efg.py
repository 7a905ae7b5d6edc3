"""Gambit's .efg files: a heading, and then the nodes in depth-first order."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

from rfpjax.games.tree.model import Builder, GameTree, Path
from rfpjax.io.gambit import Tokens

CHANCE = 2


class _Description(NamedTuple):
    name: str
    content: Any  # an information set's actions and chances, or an outcome's payoffs
    place: int


class _Reader:
    def __init__(self, text: str) -> None:
        self.tokens = tokens = Tokens(text)
        players = tokens.heading("EFG", "2")
        if tokens.next.startswith('"'):
            tokens.string()
        first, second = _distinct(players, [1, 2], "Player ")
        self.builder = Builder((first, second), tokens.line)
        self.sets: list[dict[int, _Description]] = [{}, {}, {}]  # of each player, and of chance
        self.outcomes = {0: _Description("", (0.0, 0.0), 0)}
        self.leaves: list[int] = []

    def read(self) -> GameTree:
        tokens, pending = self.tokens, [(Path(), 0.0, 0.0)]
        while pending:
            (path, first, second), place, kind = pending.pop(), tokens.place, tokens.next.lower()
            if kind not in ("c", "p", "t"):
                raise tokens.fail("a node, which begins with c, p or t")
            tokens.take()
            tokens.string()
            onward = [] if kind == "t" else self._moves(kind, path, place)
            gains = self._outcome()
            first, second = first + gains[0], second + gains[1]
            pending += [(child, first, second) for child in reversed(onward)]
            if kind == "t":
                self.builder.end(path, (first, second))
                self.leaves.append(place)
        if tokens.next:
            raise tokens.fail("the end, as every action has its node")
        names = [dict(zip(own, _distinct([d.name for d in own.values()], list(own)), strict=True)) for own in self.sets]
        return self.builder.tree(lambda leaf: tokens.line(self.leaves[leaf]), lambda player, key: names[player][key])  # type: ignore[index]

    def _moves(self, kind: str, path: Path, place: int) -> list[Path]:
        tokens = self.tokens
        player = CHANCE if kind == "c" else tokens.whole("the player's number, 1 or 2", 1, 2) - 1
        number = tokens.whole("the number of an information set", 0, float("inf"))
        actions, chances = self._described(self.sets[player], number, "information set", lambda: self._actions(kind))
        if kind == "c":
            return [path._replace(chance=path.chance * own) for own in self.builder.chances(chances, place)]
        first = self.builder.decide(player, number, actions, path, place)
        return [path.then(player, first + index) for index in range(len(actions))]

    def _actions(self, kind: str) -> tuple[tuple[str, ...], list[float]]:
        tokens, names, chances = self.tokens, [], []
        tokens.expect("{")
        while tokens.next != "}":
            names.append(tokens.string())
            chances += [tokens.number("a probability such as 0.5 or 1/3")] if kind == "c" else []
        tokens.take()
        return tuple(_distinct(names, range(1, len(names) + 1))), chances

    def _outcome(self) -> tuple[float, float]:
        number = self.tokens.whole("the number of an outcome, or 0", 0, float("inf"))
        return self._described(self.outcomes, number, "outcome", self.tokens.payoffs)

    def _described(self, known: dict[int, _Description], number: int, thing: str, read: Any) -> Any:
        """A description may be left out, or repeated, once it has been given."""
        tokens, place = self.tokens, self.tokens.place
        name = tokens.string() if tokens.next.startswith('"') else ""
        if tokens.next != "{":
            if number not in known:
                raise tokens.fail(f"the description of {thing} {number}, which has not been given")
            return known[number].content
        content = read()
        first = known.setdefault(number, _Description(name, content, place))
        if content != first.content:
            earlier = f"at {tokens.line(first.place)}" if first.place else "in the format, where it pays nothing"
            raise ValueError(f"{tokens.line(place)}: {thing} {number} is described otherwise {earlier}.")
        return content


def _distinct(names: Sequence[str], numbers: Sequence[int], prefix: str = "") -> list[str]:
    """A name that is missing gives way to its number, and one that is repeated gains it."""
    found = [name or f"{prefix}{number}" for name, number in zip(names, numbers, strict=True)]
    while len(set(found)) < len(found):
        counts = collections.Counter(found)
        found = [f"{name} #{number}" if counts[name] > 1 else name for name, number in zip(found, numbers, strict=True)]
    return found


def parse(text: str) -> GameTree:
    return _Reader(text).read()
