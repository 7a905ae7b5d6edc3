"""`Barrier` on the curved games that people bring: its steps, its time and its true gap."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp

import rfpjax as rfp
from benchmarks.games.named import GAMES
from benchmarks.harness import Case, Record, Settings, peer, warm
from benchmarks.peers import conic, extragradient


def cases(settings: Settings) -> Iterator[Case]:
    for name in list(GAMES)[:1] if settings.quick else GAMES:
        yield Case(game, {"name": name, "peers": not settings.quick})


def game(name: str, peers: bool) -> Iterator[Record]:
    """By Newton's method alone and by default, and to a gap of 1e-4 beside the peers if the game asks for less."""
    make, most_steps = GAMES[name]
    try:
        named = make()
    except ImportError as error:
        yield {"skipped": f"{error.name} is not installed"}
        return
    named = named._replace(args=jax.tree.map(jnp.asarray, named.args))
    finest = min(named.eps, 1e-4) if peers else named.eps
    for method, eps in dict.fromkeys([(rfp.Barrier(), named.eps), (None, named.eps), (None, finest)]):
        solution, timing = warm(functools.partial(named.solve, eps=eps, method=method), 9 if named.X.span < 500 else 3)
        truth = named.judge(solution)
        # The game's own eps must be reached, in few Newton steps. A finer one may be beyond the dtype.
        is_brief = solution.method != "Barrier" or int(solution.iterations) <= (most_steps or 50)
        brisk = bool(solution.converged) and is_brief
        correct = (truth <= eps or not solution.converged) and (brisk or eps != named.eps)
        yield {
            "contestant": "rfpjax" if method is None else "Barrier",
            "method": solution.method,
            "eps": eps,
            "steps": int(solution.iterations),
            "converged": bool(solution.converged),
            "true_gap": truth,
            "correct": correct,
        } | timing
    if peers and named.projections is not None:
        yield peer("extragradient", lambda: extragradient.race(named, finest, timing["seconds"]))
    if peers and named.conic is not None:
        yield peer("DSP", lambda: conic.race(named))
