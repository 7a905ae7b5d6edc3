"""Tests what the bounds assume: that each loss and each set is convex, and that the derivatives are true.

Every method's answer passes through `audit`, unless the payoff is bilinear and the sets are polytopes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify import curvature, derivatives, lines
from rfpjax.certify.certificate import Answer, Certificate
from rfpjax.certify.derivatives import Tangent
from rfpjax.certify.lines import Site
from rfpjax.certify.status import Findings
from rfpjax.game import Game, Player, is_twice_differentiable
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import mapped
from rfpjax.sampling.noise import irregular


class Evidence(NamedTuple):
    """What a method knows of one player, beyond its point."""

    probes: Array  # (P, n) points across the set
    uses_gradients: bool = True  # False if the bound is tested against values in every round, as the chains' is
    tangent: Tangent | None = None  # if the gradient mixes the pieces of kinks
    needs_chords: bool = True  # False if the method has tested its own
    tests_set: Array | bool = False  # a chord that leaves the set counts against it
    uses_slacks: bool = False  # the bound rests on the derivatives of the set's inequalities too
    has_hessian: bool = False  # the method formed it, so the checks may
    eq_multipliers: Array | None = None
    confirms: bool = True  # False charges a hint of concavity in full, for a caller who will then look again


class _Seen(NamedTuple):
    charge: Any = 0  # for concavity
    gain: Any = 0  # the most that the player is seen to gain by moving alone
    non_finite: Any = False
    bent: Any = False
    bad_derivative: Any = False


def audit(
    game: Game, certificate: Certificate, evidence: Sequence[Evidence], findings: Findings, trusted: Any = True
) -> tuple[Answer, Findings]:
    """The answer with what was found charged to its bounds, and the method's findings with the checks'.

    Unless `trusted`, the method's points or probes may lie outside the sets, so nothing can be found.
    """
    answer, levels, _ = certificate
    both = [_inspect(game, player, certificate, own) for player, own in zip(game.players, evidence, strict=True)]
    seen = _Seen(*(jnp.where(trusted, jnp.stack(pair), False) for pair in zip(*both, strict=True)))
    regrets = jnp.maximum(answer.regrets, seen.gain) + seen.charge
    # A little concavity, as in a covariance whose entries were rounded, costs less than eps.
    is_dear = (seen.charge > 0) & ~(regrets[0] + regrets[1] <= levels.acceptable)
    # A point that beats the bound of a smooth payoff shows that it is not convex. Otherwise a kink may have misled it.
    is_beaten = seen.gain > answer.regrets + levels.desired
    not_convex = seen.bent | is_dear | (is_beaten & game.payoff.code.smooth)
    # A concave loss also dips under its tangents, and a wrong derivative also gives a wrong Hessian, but no bulge.
    suspects = jnp.where(not_convex.any(), not_convex, seen.bad_derivative) | findings.suspects
    is_opaque = game.payoff.code.coarse or game.black_boxes
    certified = answer.certified & ~(seen.charge[0] + seen.charge[1] > 0) & (not is_opaque)
    return answer._replace(regrets=regrets, certified=certified), findings._replace(
        non_finite=findings.non_finite | seen.non_finite.any(),
        not_convex=findings.not_convex | not_convex.any(),
        bad_derivative=findings.bad_derivative | seen.bad_derivative.any(),
        solved=findings.solved & ~is_beaten.any(),
        suspects=suspects,
    )


def _inspect(game: Game, player: Player, certificate: Certificate, evidence: Evidence) -> _Seen:
    answer, _, rounding = certificate
    own, other, region = answer.points[player.seat], answer.points[1 - player.seat], player.region
    seen = _Seen(jnp.zeros_like(rounding))
    if not region.span:
        return seen
    site = Site.of(region, own, evidence.probes, rounding)
    if evidence.needs_chords:
        seen = _chords(player, own, other, rounding, evidence)
    if not player.affine and is_twice_differentiable(game):
        seen = seen._replace(charge=curvature.charge(player, other, site, evidence.has_hessian, evidence.confirms))
    wrong: Any = False
    if evidence.tangent is not None:
        wrong = derivatives.dip(evidence.tangent, own, evidence.probes, site) > answer.regrets[player.seat]
    if evidence.uses_gradients and not (player.affine or game.payoff.code.smooth):
        wrong |= derivatives.disagrees(lambda v: player.loss(v, other), lambda v: player.gradient(v, other), site)
    if evidence.uses_slacks and not region.inequalities.concave:
        wrong |= _slacks_disagree(site)
    return seen._replace(bad_derivative=wrong)


def _slacks_disagree(site: Site) -> Array | bool:
    """One irregular sum of the slacks stands for them all."""

    def entries(point: Array) -> Array:
        return jnp.concatenate([point[:0], *(slack.ravel() for slack in site.region.inequalities.comparisons(point))])

    sizes = jnp.abs(entries(site.bases[1]))
    is_present = (sizes > 0) & (sizes < jnp.inf)
    weights = jnp.where(is_present, irregular(sizes.shape, sizes.dtype) / sizes, 0)

    def total(point: Array) -> Array:
        return jnp.sum(weights * jnp.where(is_present, entries(point), 0))

    rounding = linalg.ulp(sizes) * len(sizes) ** 0.5 * jnp.ones_like(site.rounding)
    return derivatives.disagrees(total, jax.grad(total), site._replace(rounding=rounding))


def _chords(player: Player, own: Array, other: Array, rounding: Array, evidence: Evidence) -> _Seen:
    """Midpoint tests from the answer to each probe, and between probes. They also see kinks, dents and NaN."""
    region, probes = player.region, evidence.probes
    middles = jnp.concatenate([own + probes, probes + jnp.roll(probes, 1, 0)]) / 2
    is_known = evidence.tests_set is False or region.inequalities.concave
    inside = jnp.ones(len(middles), bool) if is_known else jax.vmap(region.inside)(middles)
    everyone = jnp.concatenate([own[None], probes, jnp.where(inside[:, None], middles, own)])
    losses = mapped(lambda point: player.loss(point, other), everyone, len(own) + len(other))
    if evidence.eq_multipliers is not None and len(evidence.eq_multipliers):
        # A probe that rounding has put off the equalities must not gain by it.
        losses += linalg.dot(everyone - own, linalg.dot(evidence.eq_multipliers, region.equalities().A))
    here, far, between = jnp.split(losses, [1, 1 + len(probes)])
    sizes = jnp.where(jnp.isfinite(losses), losses, here)
    # Far from the answer the terms are larger, and so is their rounding, though they may cancel.
    rounding *= jnp.maximum(jnp.abs(probes).max() / (jnp.abs(own).max() + linalg.tiny(own)), 1)
    noise = lines.noise(rounding, jnp.abs(sizes).max()) + linalg.ulp(own) ** 0.5 * (sizes.max() - sizes.min())
    bulges = lines.bulge(jnp.concatenate([jnp.full_like(far, here[0]), jnp.roll(far, 1)]), between, jnp.tile(far, 2))
    bent = (not player.affine and jnp.any(inside & (bulges > noise))) | (evidence.tests_set & ~inside.all())
    non_finite = jnp.isnan(losses).any() & ~region.unbounded().any()
    return _Seen(jnp.zeros_like(rounding), here[0] - sizes.min() - noise, non_finite, bent)
