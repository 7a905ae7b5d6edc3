"""Gambit's .nfg files, in the payoff form and the outcome form, for two players with a constant sum."""

from __future__ import annotations

import re
from fractions import Fraction

import numpy as np

from rfpjax.io.files import require_size
from rfpjax.io.table import Table

TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[{}]|[^\s{}"]+|"', re.DOTALL)
NUMBER = re.compile(
    r"[+-]?(\d{1,99}/0*[1-9]\d{0,98}|(\d{1,99}\.?\d{0,99}|\.\d{1,99})([eE][+-]?[012]?\d{1,2})?)", re.ASCII
)
# Sums may differ by this share of the payoffs, as when thirds are written to six places.
SUM_TOLERANCE = 2e-6


class _Tokens:
    def __init__(self, text: str) -> None:
        self._text, self._matches = text, TOKEN.finditer(text)
        self.next, self._start = "", 0
        self.take()

    def take(self) -> str:
        token, match = self.next, next(self._matches, None)
        self.next, self._start = (match[0], match.start()) if match else ("", len(self._text.rstrip()))
        return token

    def fail(self, wanted: str) -> ValueError:
        line = self._text.count("\n", 0, self._start) + 1
        return ValueError(
            f"line {line}: expected {wanted}, but found {repr(self.next)[:40] if self.next else 'the end'}."
        )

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

    def number(self) -> float:
        if not NUMBER.fullmatch(self.next):
            raise self.fail("a payoff such as 2, 0.5 or 1/3")
        return float(Fraction(self.take()))

    def outcome(self) -> tuple[float, float]:
        """Two payoffs, which a comma may separate."""
        self.expect("{")
        self.string()
        failure, words = self.fail("two payoffs such as 2, -2"), []
        while self.next not in ("}", ""):
            words += self.take().replace(",", " ").split()
        if len(words) != 2 or not all(map(NUMBER.fullmatch, words)):
            raise failure
        self.expect("}")
        return float(Fraction(words[0])), float(Fraction(words[1]))


def parse(text: str) -> Table:
    """The first player's payoffs, with that player choosing the row."""
    tokens = _Tokens(text)
    for allowed in (["NFG"], ["1"], ["R", "D"]):
        tokens.expect(*allowed)
    tokens.string()
    if (players := len(tokens.strings())) != 2:
        raise ValueError(f"the game has {players} players. Only games of two players can be solved.")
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
            outcomes.append(tokens.outcome())
        tokens.take()
        last = len(outcomes) - 1
        cells = [outcomes[tokens.whole(f"an outcome from 0 to {last}", 0, last)] for _ in range(rows * columns)]
    else:
        cells = [(tokens.number(), tokens.number()) for _ in range(rows * columns)]
    if tokens.next:
        raise tokens.fail(f"the end after {rows} × {columns} outcomes")
    # The first player's strategy varies fastest.
    first, second = np.reshape(cells, (columns, rows, 2)).T
    sums = first + second
    # Each outcome has its own allowance, so that one huge payoff excuses no other. Six places are as coarse for a
    # tiny payoff as for a usual one.
    size = np.maximum(np.abs(first), np.abs(second))
    spread = max(np.ptp(first), np.ptp(second))
    slack = SUM_TOLERANCE * np.minimum(np.maximum(size, min(np.median(size), 1)), spread) + 1e-14 * size
    least, most = (sums + slack).argmin(), (sums - slack).argmax()
    if (sums - slack).flat[most] > (sums + slack).flat[least]:
        low, high = (np.add(np.unravel_index(index, sums.shape), 1).tolist() for index in (least, most))
        raise ValueError(
            f"the game is not constant-sum: the payoffs add to {sums.flat[least]:g} at strategies {low} and to "
            f"{sums.flat[most]:g} at {high}. Use a general-sum solver, such as Gambit's own."
        )
    return Table(first, *(names or ()))
