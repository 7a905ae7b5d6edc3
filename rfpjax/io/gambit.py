"""The words of Gambit's files, and .nfg games in the payoff and outcome forms, for two players with a constant sum."""

from __future__ import annotations

import functools
import re
from fractions import Fraction

import numpy as np

from rfpjax.games.sums import unequal_sums
from rfpjax.io.files import require_size
from rfpjax.io.table import Table

TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[{}]|[^\s{}"]+|"', re.DOTALL)
NUMBER = re.compile(
    r"[+-]?(\d{1,99}/0*[1-9]\d{0,98}|(\d{1,99}\.?\d{0,99}|\.\d{1,99})([eE][+-]?[012]?\d{1,2})?)", re.ASCII
)


class Tokens:
    def __init__(self, text: str) -> None:
        self._text, self._matches = text, TOKEN.finditer(text)
        self.next, self.place = "", 0
        self.take()

    def take(self) -> str:
        token, match = self.next, next(self._matches, None)
        self.next, self.place = (match[0], match.start()) if match else ("", len(self._text.rstrip()))
        return token

    def line(self, place: int) -> str:
        return f"line {self._text.count(chr(10), 0, place) + 1}"

    def fail(self, wanted: str) -> ValueError:
        found = repr(self.next)[:40] if self.next else "the end"
        return ValueError(f"{self.line(self.place)}: expected {wanted}, but found {found}.")

    def heading(self, kind: str, version: str) -> list[str]:
        """The two players' names."""
        for allowed in ([kind], [version], ["R", "D"]):
            self.expect(*allowed)
        self.string()
        place, players = self.place, self.strings()
        if len(players) != 2:
            count = f"{len(players)} player{'s' * (len(players) != 1)}"
            raise ValueError(f"{self.line(place)}: the game has {count}. Only games of two players can be solved.")
        return players

    def expect(self, *allowed: str) -> None:
        if self.next.upper() not in allowed:
            raise self.fail(" or ".join(allowed))
        self.take()

    def string(self) -> str:
        if len(self.next) < 2 or self.next[0] != '"':
            raise self.fail("a name in quotation marks")
        return re.sub(r'\\(["\\])', r"\1", self.take()[1:-1])

    def strings(self) -> list[str]:
        self.expect("{")
        names = []
        while self.next != "}":
            names.append(self.string())
        self.take()
        return names

    def whole(self, wanted: str, least: int, most: float) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", self.next) or not least <= int(self.next) <= most:
            raise self.fail(wanted)
        return int(self.take())

    def number(self, wanted: str = "a payoff such as 2, 0.5 or 1/3") -> float:
        if (number := _number(self.next)) is None:
            raise self.fail(wanted)
        self.take()
        return number

    def payoffs(self, is_named: bool = False) -> tuple[float, float]:
        """Two in braces, which a comma may separate."""
        self.expect("{")
        if is_named:
            self.string()
        began, words = (self.next, self.place), []
        while self.next not in ("}", ""):
            words += self.take().replace(",", " ").split()
        first, second = map(_number, words) if len(words) == 2 else (None, None)
        if first is None or second is None:
            self.next, self.place = began
            raise self.fail("two payoffs such as 2, -2")
        self.expect("}")
        return first, second


@functools.lru_cache(maxsize=2**16)
def _number(text: str) -> float | None:
    return float(Fraction(text)) if NUMBER.fullmatch(text) else None


def parse(text: str) -> Table:
    """The first player's payoffs, with that player choosing the row."""
    tokens = Tokens(text)
    tokens.heading("NFG", "1")
    tokens.expect("{")
    names = [tokens.strings(), tokens.strings()] if tokens.next == "{" else None
    rows, columns = map(len, names) if names else (tokens.whole("a count of strategies", 1, np.inf) for _ in range(2))
    if not rows or not columns:
        raise ValueError("a player has no strategies.")
    require_size(rows, columns)
    tokens.expect("}")
    if tokens.next.startswith('"'):
        tokens.string()
    if tokens.next == "{":
        tokens.take()
        outcomes = [(0.0, 0.0)]
        while tokens.next != "}":
            outcomes.append(tokens.payoffs(is_named=True))
        tokens.take()
        last = len(outcomes) - 1
        cells = [outcomes[tokens.whole(f"an outcome from 0 to {last}", 0, last)] for _ in range(rows * columns)]
    else:
        cells = [(tokens.number(), tokens.number()) for _ in range(rows * columns)]
    if tokens.next:
        raise tokens.fail(f"the end after {rows} × {columns} outcomes")
    # The first player's strategy varies fastest.
    first, second = np.reshape(cells, (columns, rows, 2)).T
    if pair := unequal_sums(first, second):
        sums, (least, most) = first + second, pair
        low, high = (np.add(np.unravel_index(index, sums.shape), 1).tolist() for index in (least, most))
        raise ValueError(
            f"the game is not constant-sum: the payoffs add to {sums.flat[least]:g} at strategies {low} and to "
            f"{sums.flat[most]:g} at {high}. Use a general-sum solver, such as Gambit's own."
        )
    return Table(first, *(names or ()))
