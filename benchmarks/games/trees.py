"""Judges of a game tree's answer that share no code with the solver: OpenSpiel's `nash_conv`, and HiGHS."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

import rfpjax as rfp


def nash_conv(game: Any, solution: Any) -> float:
    import pyspiel
    from open_spiel.python import policy
    from open_spiel.python.algorithms import exploitability

    class Played(policy.Policy):
        def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
            player = state.current_player() if player_id is None else player_id
            chances = solution.strategies[player][state.information_state_string(player)]
            return {action: chance / sum(chances.values()) for action, chance in chances.items()}

    played = Played(game, [0, 1])
    if game.get_type().dynamics.name == "SIMULTANEOUS":
        return float(exploitability.nash_conv(game, played))
    table = {
        key: [(a, p / sum(own.values())) for a, p in own.items()] for s in solution.strategies for key, own in s.items()
    }
    return float(pyspiel.nash_conv(game, table))


def sequence_form(tree: rfp.GameTree, payoffs: Any = None) -> dict[str, Any]:
    """For `linprog`: the first player's plan x and a value v for each rival information set, with Fᵀv ≤ Aᵀx."""
    E, F = (own.linear_rows() for own in tree.sets)
    entries = tree.chances * (tree.payoffs if payoffs is None else payoffs)
    A = scipy.sparse.csr_array((entries, tuple(tree.sequences)), (len(E.lower), len(F.lower)))
    return {
        "c": np.r_[E.lower, -F.most],
        "A_ub": scipy.sparse.hstack([-A.T, F.rows.T]),
        "b_ub": F.lower,
        "A_eq": scipy.sparse.hstack([E.rows, scipy.sparse.csr_array((len(E.most), len(F.most)))]),
        "b_eq": E.most,
        "bounds": [(0, None)] * len(E.lower) + [(None, None)] * len(F.most),
    }


def true_value(tree: rfp.GameTree, payoffs: Any = None) -> float:
    return -linprog(**sequence_form(tree, payoffs)).fun
