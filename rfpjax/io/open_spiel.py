"""An OpenSpiel game's whole tree. It goes through the game's own methods, so OpenSpiel is imported only to load one."""

from __future__ import annotations

import itertools
import math
import random
import statistics
from collections.abc import Iterator
from typing import Any

from rfpjax.games.tree.model import Builder, GameTree, Path, require_room

# Random plays, from which Knuth's estimator gives the number of leaves.
PLAYS = 200
# By Markov's inequality, a tree that fits gives a play this many times the limit less than once in as many plays.
HOPELESS = 1e6
# A play of more moves than this is taken to have no end.
LONGEST_PLAY = 100_000


def convert(game: Any) -> GameTree:
    game = _loaded(game) if isinstance(game, str) else game
    if not hasattr(game, "new_initial_state"):
        raise ValueError(f"from_open_spiel takes a game from pyspiel.load_game, not a {type(game).__name__}.")
    try:
        _require_solvable(game)
        return _read(game)
    except ValueError as error:
        raise ValueError(f"{game}: {error}") from None


def _loaded(name: str) -> Any:
    try:
        import pyspiel
    except ImportError as error:
        raise ImportError("A game's name needs OpenSpiel. Install it with: pip install open_spiel") from error
    try:
        return pyspiel.load_game(name)
    except pyspiel.SpielError as error:
        raise ValueError(f"OpenSpiel cannot load {name!r}: {str(error).splitlines()[0]:.200}") from None


def _require_solvable(game: Any) -> None:
    kind = game.get_type()
    if game.num_players() != 2 or kind.dynamics.name == "MEAN_FIELD":
        raise ValueError(f"the game has {game.num_players()} players. Only games of two players can be solved.")
    if kind.chance_mode.name == "SAMPLED_STOCHASTIC":
        raise ValueError("the game samples its chance moves, and does not list them, so it has no tree.")
    rng = random.Random(0)
    counts = [_leaves_by_one_play(game, rng) for _ in range(PLAYS)]
    require_room(statistics.mean(counts) - 3 * statistics.stdev(counts) / PLAYS**0.5, "leaves")
    require_room(max(statistics.median(counts) / 2, statistics.mean(counts) / 100), "leaves")
    if not kind.provides_information_state_string and kind.information.name != "PERFECT_INFORMATION":
        raise ValueError("the game has hidden information, and gives no information-state strings.")


def _leaves_by_one_play(game: Any, rng: random.Random) -> float:
    state, count = game.new_initial_state(), 1.0
    for _ in range(LONGEST_PLAY):
        if state.is_terminal():
            return count
        is_joint = state.is_simultaneous_node()
        choices = [state.legal_actions(player) or [0] for player in (0, 1)] if is_joint else [state.legal_actions()]
        count *= math.prod(map(len, choices))
        require_room(count / HOPELESS, "leaves")
        actions = list(map(rng.choice, choices))
        state.apply_actions(actions) if is_joint else state.apply_action(*actions)
    raise ValueError(f"a play had not ended after {LONGEST_PLAY:,} moves.")


def _read(game: Any) -> GameTree:
    has_strings = game.get_type().provides_information_state_string
    builder = Builder(("player 0", "player 1"), lambda place: _where(game, place))

    def paths(state: Any, player: int, path: Path, place: int) -> list[Path]:
        key = state.information_state_string(player) if has_strings else state.history_str()
        actions = tuple(state.legal_actions(player))
        first = builder.decide(player, key, actions, path, place)
        return [path.then(player, first + index) for index in range(len(actions))]

    pending, leaves = [Path()], []
    for place, state in enumerate(_states(game)):
        path = pending.pop()
        if state.is_terminal():
            builder.end(path, state.returns())
            leaves.append(place)
            continue
        if state.is_chance_node():
            chances = builder.chances([chance for _, chance in state.chance_outcomes()], place)
            onward = [Path(path.first, path.second, path.chance * chance) for chance in chances]
        else:
            onward, is_joint = [path], state.is_simultaneous_node()
            for player in (own for own in (0, 1) if state.legal_actions(own)) if is_joint else [state.current_player()]:
                onward = [child for parent in onward for child in paths(state, player, parent, place)]
        pending += reversed(onward)
        require_room(place / 4, "leaves")
    return builder.tree(lambda leaf: _where(game, leaves[leaf]))


def _states(game: Any) -> Iterator[Any]:
    """In depth-first order."""
    pending = [game.new_initial_state()]
    while pending:
        yield (state := pending.pop())
        if state.is_terminal():
            continue
        if state.is_simultaneous_node():
            joint = list(itertools.product(*(state.legal_actions(player) or [0] for player in (0, 1))))
            children = [state.clone() for _ in joint]
            for child, pair in zip(children, joint, strict=True):
                child.apply_actions(list(pair))
        else:
            actions = [own for own, _ in state.chance_outcomes()] if state.is_chance_node() else state.legal_actions()
            children = list(map(state.child, actions))
        pending += reversed(children)


def _where(game: Any, place: int) -> str:
    """Only a state's number is kept, so the tree is walked again to name it."""
    return f"the history {next(itertools.islice(_states(game), place, None)).history()}"
