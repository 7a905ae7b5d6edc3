"""Mixes the chains, and gathers what the referee rules on."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify import tolerance
from rfpjax.certify.tolerance import Tolerance
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.chains import bounds
from rfpjax.methods.chains.ensemble import Ensemble, Match, Side, by_field, stack
from rfpjax.numerics.packing import Packed, at_once, peaks
from rfpjax.sampling.chains import Chains, Mixing
from rfpjax.sampling.frame import Frame
from rfpjax.tracing import terms

PROBES = 32
# Chains of each player at which the payoff's terms are measured.
WITNESSES = 3


class Exploration(NamedTuple):
    """What has been seen of the game so far."""

    probes: Pair  # (n, P) uniform draws from each set
    reaches: Pair  # each set's longest chord through its start
    extremes: Array  # (2,) the greatest payoff, and minus the least

    @staticmethod
    def blank(ensemble: Ensemble, reaches: Pair) -> Exploration:
        probes = jnp.zeros_like(ensemble.chains[0].points[:, :PROBES])
        return Exploration((probes, probes), reaches, jnp.full_like(ensemble.beta, -jnp.inf))

    @property
    def payoff_range(self) -> Array:
        return jnp.maximum(self.extremes[0] + self.extremes[1], 0)


class Observations(NamedTuple):
    """One reading of the ensemble. The arrays of the first three have an axis for the two seats."""

    mixing: Mixing
    seen: bounds.Observation
    readings: bounds.RegretBounds
    value: Array  # the payoff at the beliefs
    tolerance: Tolerance


def gather(
    match: Match,
    request: Request,
    ensemble: Ensemble,
    exploration: Exploration,
    checks: Array,
    memory: Array,
    active: Array,
) -> tuple[Ensemble, Exploration, Observations]:
    """Mix until the chains keep a correlation of `memory`, and read them. Unless `active`, they stay as they are."""

    def visit(side: Side, probes: Array, reach: Array) -> tuple[Chains, Frame, Array, Packed[Any]]:
        density = side.density()
        chains, frame, mixing = match.sampler.mix(density, side.frame, side.chains, memory, active, reach)
        probes = jnp.where(checks == 0, chains.points[:, :PROBES], probes)
        seen = bounds.observe(side._replace(chains=chains, frame=frame), density, probes)
        return chains, frame, probes, Packed((mixing, seen))

    chains, frames, probes, packed = by_field(match.each(visit, ensemble, exploration.probes, exploration.reaches))
    mixing, seen = jax.vmap(lambda own: own.open())(stack(packed))
    ensemble = ensemble._replace(chains=chains, frames=frames)

    # The probes meet in new pairs at each check. Against a central point alone, a bilinear payoff can look constant.
    (x, y), (x_probes, y_probes) = match.unpad(ensemble.points), match.unpad(probes)
    y_probes = jnp.take(y_probes, (jnp.arange(PROBES, dtype=checks.dtype) - checks) % PROBES, 1, mode="clip")
    meetings = jnp.column_stack([x, x_probes]), jnp.column_stack([y, y_probes])
    met = jax.vmap(match.game.payoff.unshifted, 1)(*meetings)
    extremes = jnp.maximum(jnp.maximum(exploration.extremes, peaks(met, -met)), bounds.extremes(seen))
    exploration = Exploration(probes, exploration.reaches, extremes)

    clouds = match.unpad((chains[0].points, chains[1].points))
    found = _terms(match.game, request, (x, y), clouds)
    sizes = functools.reduce(jnp.maximum, found.size[-2 * WITNESSES :].reshape(2, -1).T)
    readings = bounds.read(match, ensemble.beta, seen, sizes, exploration.payoff_range)
    levels = tolerance.from_terms(request, found, met[0], exploration.payoff_range)
    readings, levels = at_once((readings, levels))
    return ensemble, exploration, Observations(mixing, seen, readings, found.value[0], levels)


def _terms(game: Game, request: Request, beliefs: Pair, clouds: Pair) -> terms.Terms:
    """At the beliefs, at the probes that a default eps needs, and last at each player's witnesses."""
    eps_probes = tolerance.probes(game, request, beliefs)

    def columns(seat: int) -> Array:
        moved, still = clouds[seat][:, :WITNESSES], jnp.tile(beliefs[seat][:, None], WITNESSES)
        return jnp.concatenate([eps_probes[seat], *((still, moved) if seat else (moved, still))], 1)

    return tolerance.measure(game, (columns(0), columns(1)))
