"""`Barrier` on the curved games that people bring: its steps, its time and its true gap."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks.harness import Case, Record, Settings, peer, warm
from benchmarks.named_games import GAMES
from benchmarks.peers import conic, extragradient


def cases(settings: Settings) -> Iterator[Case]:
    for name in list(GAMES)[:1] if settings.quick else GAMES:
        yield Case(game, {"name": name, "peers": not settings.quick})


def game(name: str, peers: bool) -> Iterator[Record]:
    """By default, and to a gap of 1e-4 beside the peers if the game asks for less."""
    make, most_steps = GAMES[name]
    try:
        named = make()
    except ImportError as error:
        yield {"skipped": f"{error.name} is not installed"}
        return
    for eps in dict.fromkeys([named.eps, min(named.eps, 1e-4) if peers else named.eps]):
        solution, timing = warm(lambda eps=eps: named.solve(eps=eps), 5 if named.X.span < 500 else 1)
        truth = named.judge(solution)
        # The game's own eps must be reached, in few steps. A finer one may be beyond the dtype, if the status says so.
        brisk = bool(solution.converged) and int(solution.iterations) <= (most_steps or 50)
        correct = (truth <= eps or not solution.converged) and (brisk or eps != named.eps)
        yield {
            "contestant": "rfpjax",
            "eps": eps,
            "steps": int(solution.iterations),
            "converged": bool(solution.converged),
            "true_gap": truth,
            "correct": correct,
        } | timing
    if peers and named.projections is not None:
        yield peer("extragradient", lambda: extragradient.race(named, min(named.eps, 1e-4), timing["seconds"]))
    if peers and named.conic is not None:
        yield peer("DSP", lambda: conic.race(named))
