"""A game tree as arrays, and the builder that a reader feeds with its nodes."""

from __future__ import annotations

import array
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rfpjax.games.sums import unequal_sums
from rfpjax.numerics.pytree import Node
from rfpjax.sets.treeplex import Treeplex

# The most leaves, and the most information sets, of a tree. Reading the largest takes over a minute.
MOST_LEAVES = 5_000_000
# Each chance may be off by this much, as when thirds are written to six places.
CHANCE_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """It compares by identity, as `jit` would otherwise hash every name at each call."""

    players: tuple[str, str]
    # For each player and information set: its first sequence, and its actions.
    sets: tuple[dict[Hashable, tuple[int, tuple[Hashable, ...]]], ...]


class GameTree(Node):
    """A constant-sum game of two players with perfect recall, from `rfp.io.read_efg` or `rfp.io.from_open_spiel`.

    Attributes:
        payoffs: (leaves,) The first player's, with the leaves in depth-first order.
        chances: (leaves,) The product of the chance moves on the way to each leaf.
        sequences: (2, leaves) Each player's last own action on that way, as an entry of a point of their set.
        sets: The two players' `Treeplex` sets.
    """

    static = ("labels",)

    def __init__(self, payoffs: Any, chances: Any, sequences: Any, sets: tuple[Treeplex, ...], labels: Labels) -> None:
        self.payoffs, self.chances, self.sequences, self.sets, self.labels = payoffs, chances, sequences, sets, labels

    @property
    def players(self) -> tuple[str, str]:
        return self.labels.players

    def sequence(self, player: int, information_set: Hashable, action: Hashable) -> int:
        """The entry of an action in a point of `sets[player]`."""
        first, actions = self.labels.sets[player][information_set]
        return first + actions.index(action)

    def __repr__(self) -> str:
        first, second = map(len, self.labels.sets)
        return f"GameTree: {self.chances.shape[-1]:,} leaves, and {first:,} + {second:,} information sets"


class Path(NamedTuple):
    """What is known on the way to a node."""

    first: int = 0  # the last sequence of each player
    second: int = 0
    chance: float = 1.0

    def then(self, player: int, sequence: int) -> Path:
        return Path(self.first, sequence, self.chance) if player else Path(sequence, self.second, self.chance)


class _Decision(NamedTuple):
    first: int  # sequence
    parent: int
    depth: int
    actions: tuple[Hashable, ...]
    place: Any


class Builder:
    """Takes the nodes in depth-first order. `where` puts the reader's own mark of a place into words."""

    def __init__(self, players: tuple[str, str], where: Callable[[Any], str]) -> None:
        self._players, self._where = players, where
        self._sets: tuple[dict[Hashable, _Decision], ...] = ({}, {})
        self._depths = array.array("i", [0]), array.array("i", [0])  # of each sequence
        self._leaves, self._actions = array.array("d"), dict[tuple[Hashable, ...], tuple[Hashable, ...]]()

    def decide(self, player: int, key: Hashable, actions: tuple[Hashable, ...], path: Path, place: Any) -> int:
        """The first sequence of the information set."""
        parent, depths = path.second if player else path.first, self._depths[player]
        if (known := self._sets[player].get(key)) is None:
            if not actions:
                raise ValueError(f"{self._where(place)}: {self._players[player]} has no action.")
            require_room(len(self._sets[player]), "information sets")
            actions = self._actions.setdefault(actions, actions)
            known = self._sets[player][key] = _Decision(len(depths), parent, depths[parent], actions, place)
            depths.extend([known.depth + 1] * len(actions))
        elif known.parent != parent or known.actions != actions:
            opening = f"{self._where(place)}: the information set {key!r:.80} of {self._players[player]}"
            if known.actions != actions:
                raise ValueError(f"{opening} has other actions than at {self._where(known.place)}.")
            raise ValueError(
                f"{opening} is also reached at {self._where(known.place)}, after other moves or knowledge of that "
                "player's own. So the game lacks perfect recall, which the sequence form needs."
            )
        return known.first

    def chances(self, numbers: Sequence[float], place: Any) -> list[float]:
        total = sum(numbers)
        if min(numbers, default=0) < 0:
            raise ValueError(f"{self._where(place)}: a chance move has the negative probability {min(numbers):g}.")
        if not abs(total - 1) <= CHANCE_TOLERANCE * len(numbers):
            raise ValueError(
                f"{self._where(place)}: the probabilities of a chance move sum to {total:.9g}, and not to 1. Write "
                "them as fractions, such as 1/3."
            )
        return [number / total for number in numbers]

    def end(self, path: Path, payoffs: Sequence[float]) -> None:
        self._leaves.extend((*path, *payoffs))
        require_room(len(self._leaves) // 5, "leaves")

    def tree(
        self, leaf: Callable[[int], str], names: Callable[[int, Hashable], Hashable] = lambda _, key: key
    ) -> GameTree:
        """`leaf` says where the leaf of some number is, and `names` gives a player's label for an information set."""
        *sequences, chances, first, second = np.reshape(self._leaves, (-1, 5)).T.copy()
        if not (is_finite := np.isfinite(first + second)).all():
            raise ValueError(f"{leaf(int(is_finite.argmin()))}: a payoff is not finite.")
        if pair := unequal_sums(first, second):
            low, high = (f"{first[index] + second[index]:g} at {leaf(index)}" for index in pair)
            raise ValueError(
                f"the game is not constant-sum: the payoffs add to {low} and to {high}. Use a general-sum solver, such "
                "as Gambit's own."
            )
        sets, labels = [], []
        for player, known in enumerate(self._sets):
            old = np.array([(*each[:3], len(each.actions)) for each in known.values()], int).reshape(-1, 4)
            order = np.argsort(old[:, 2], kind="stable")  # Level by level.
            starts, sizes = np.empty(len(old), int), old[order, 3]
            starts[order] = 1 + np.cumsum(sizes) - sizes
            number = np.arange(1 + sizes.sum()) + np.r_[0, np.repeat(starts - old[:, 0], old[:, 3])]
            sets.append(Treeplex(number[old[order, 1]], sizes))
            sequences[player] = number[sequences[player].astype(int)]
            pairs = zip(known.items(), starts.tolist(), strict=True)
            labels.append({names(player, key): (start, each.actions) for (key, each), start in pairs})
        return GameTree(
            first, chances, np.array(sequences, np.int32), tuple(sets), Labels(self._players, tuple(labels))
        )


def require_room(count: float, things: str) -> None:
    if count > MOST_LEAVES:
        raise ValueError(f"the tree has more than {MOST_LEAVES:,} {things}, which is the limit. Use a smaller game.")
