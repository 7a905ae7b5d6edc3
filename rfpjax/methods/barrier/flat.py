"""Bilinear games on polytopes: the path of smoothed equilibria, followed by Newton steps in place of sampling."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.base import Answer, Pair, Surrogate, conclude
from rfpjax.methods.derivatives import first_order_only
from rfpjax.methods.tolerance import goal
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Facets, Iterate, Path, Progress, follow
from rfpjax.sampling.noise import Noise
from rfpjax.solution import RUNNING, History, Solution, Status, earliest, first_status

RECORDS = 32
# Steps of each of the three linear programs that look for the payoff's range. Each gains a factor of about ten.
SCOUTING_STEPS = 3
# The derivative is taken further along the path, at a gap of this many ulps, where the barrier bends it less.
POLISH_ULPS = 32
# Shares of the way back to the start, in ulps, to try when rounding has put the answer outside a set.
RETREATS = (0, 2, 16, 256)


class _Problem(NamedTuple):
    """The game in units where the sets have width 1 and the payoff's coefficients are at most 1."""

    path: Path
    parts: tuple[Facets, Facets]
    start: Array
    widths: Array
    size: Array  # of the payoff
    rounding: Array  # in a regret

    @staticmethod
    def of(game: Game) -> _Problem:
        A, b, c = game.coefficients()
        x, y = game.X.facets(), game.Y.facets()
        widths = lax.stop_gradient((x.widths, y.widths))
        parts = x.normalised(widths[0]), y.normalised(widths[1])
        facets, span = Facets.product(*parts), jnp.concatenate(widths) * jnp.concatenate([x.free, y.free])
        zeros = [jnp.zeros((size, size), A.dtype) for size in A.shape]
        coupling = jnp.block([[zeros[0], A], [-A.T, zeros[1]]]) * span * span[:, None]
        offset = jnp.concatenate([linalg.dot(A, y.start) + b, -linalg.dot(x.start, A) - c]) * span
        size = lax.stop_gradient(jnp.maximum(jnp.abs(coupling).max(), jnp.abs(offset).max()))
        size = jnp.where(size == 0, 1, size)
        terms = [
            linalg.dot(jnp.abs(A), jnp.abs(y.start)) + jnp.abs(b),
            linalg.dot(jnp.abs(x.start), jnp.abs(A)) + jnp.abs(c),
        ]
        rounding = linalg.ulp(A) * linalg.rms(jnp.concatenate(terms) * span / size) * len(span) ** 0.5
        path = Path(facets, coupling / size, offset / size)
        return _Problem(path, parts, jnp.concatenate([x.start, y.start]), jnp.concatenate(widths), size, rounding)

    def split(self, vector: Array) -> Pair:
        return vector[: len(self.parts[0].start)], vector[len(self.parts[0].start) :]

    def payoff(self, x: Array, y: Array) -> Array:
        """In the problem's units, and less its value at the start."""
        b, c = self.split(self.path.offset)
        return linalg.dot(x, linalg.dot(self.path.coupling[: len(x), len(x) :], y) + b) - linalg.dot(c, y)

    def regrets(self, point: Iterate) -> Array:
        """(2,) Proven by the prices. A point that has drifted off its equalities pays for that too."""
        counts = [len(part.rows) for part in self.parts]
        prices = point.price[: counts[0]], point.price[counts[0] : sum(counts)]
        regrets = []
        for part, slope, z, price in zip(
            self.parts, self.split(self.path.field(point.z)), self.split(point.z), prices, strict=True
        ):
            room = part.targets - linalg.dot(part.rows, z)
            drift = jnp.sum(
                jnp.where(part.equal, jnp.abs(room), jnp.maximum(-room, 0)) * (1 + jnp.abs(price)), where=part.used
            )
            regrets.append(jnp.maximum(part.descent(slope, z, price), 0) + drift)
        return jnp.stack(regrets) + self.rounding

    def payoff_range(self) -> Array:
        """A lower bound on the range, from points that best responses reach."""
        path, facets = self.path._replace(coupling=jnp.zeros_like(self.path.coupling)), self.path.facets
        # Where the start is already the equilibrium there is no slope to follow, so a fixed jumble breaks the tie.
        jumble = Noise(jnp.ones(2, jnp.uint32)).uniform(facets.start.shape, facets.start.dtype) - 0.5

        def respond(anchor: Array, sign: Array) -> tuple[Array, Array]:
            cost = jnp.where(sign == 0, self.path.offset + 1e-3 * jumble, sign * self.path.field(anchor))
            program = path._replace(offset=cost / jnp.maximum(jnp.abs(cost).max(), linalg.tiny(cost)))
            one = jnp.ones_like(sign)
            z = lax.fori_loop(0, SCOUTING_STEPS, lambda _, point: program.step(point, one)[0], program.first(0.1)).z
            z = jnp.where(jnp.isfinite(z).all(), z, 0)
            return jnp.where(sign == 0, z, anchor), z

        _, points = lax.scan(respond, facets.start, jnp.array([0, 1, -1], jumble.dtype))
        xs, ys = jax.vmap(self.split)(jnp.concatenate([points, facets.start[None]]))
        seen = jnp.ptp(jax.vmap(jax.vmap(self.payoff, (None, 0)), (0, None))(xs, ys))
        # Where the equalities leave the payoff constant, only rounding is seen.
        return jnp.where(seen > POLISH_ULPS * linalg.ulp(seen), seen, 0) * self.size


def run(game: Game, request: Request) -> tuple[Solution, Iterate]:
    problem = _Problem.of(game)
    path, size = problem.path, problem.size
    fault = earliest(game.X.fault(), game.Y.fault())
    base = game.payoff(*problem.split(problem.start))
    payoff_range = problem.payoff_range() if request.eps is None else size
    least_mu = jnp.zeros_like(size) if request.temperature is None else request.temperature / size

    def error(point: Iterate) -> Array:
        """At most 1 when the work is done."""
        if request.temperature is not None:
            off_path = jnp.max(jnp.abs(point.slack * point.price / least_mu - 1), where=path.facets.barred, initial=0)
            residual = jnp.abs(path.residuals(point)[0]).max() / (1 + jnp.abs(point.price).max())
            return jnp.maximum(off_path, residual) / linalg.ulp(size) ** 0.6
        aim = goal(request, payoff_range, base + size * problem.payoff(*problem.split(point.z))) / size
        # A payoff with no range is solved by any point, and rounding is all that is left of its gap.
        aim = jnp.where(payoff_range > 0, aim, 4 * problem.rounding + POLISH_ULPS * linalg.ulp(size))
        return problem.regrets(point).sum() / (0.9 * aim)

    def alive(point: Iterate) -> Array:
        return (path.mu(point) > (linalg.ulp(size) ** 1.75 if request.temperature is None else 0)) & (fault == RUNNING)

    def note(now: Progress[Iterate]) -> History:
        value, regrets = base + size * problem.payoff(*problem.split(now.best.z)), size * problem.regrets(now.best)
        return now.notes.record(now.steps - 1, now.steps, value - regrets[0], value + regrets[1])

    step, first = functools.partial(path.step, least_mu=least_mu), path.first(jnp.maximum(least_mu, 0.1))
    end = follow(first, step, error, 1, alive, notes=History.empty(RECORDS, size.dtype), note=note)

    x, y = _inside(game, problem, end.best.z)
    regrets = size * problem.regrets(end.best._replace(z=(jnp.concatenate([x, y]) - problem.start) / problem.widths))
    value = game.payoff(x, y)
    done = (end.error <= 1) | ~path.facets.barred.any()
    if request.temperature is None:
        done = (done & (payoff_range == 0)) | (regrets.sum() <= goal(request, payoff_range, value))
    answer = Answer((x, y), value, regrets, jnp.bool_(True))
    status = earliest(fault, first_status((done, Status.CONVERGED), (True, Status.PRECISION_LIMIT)))
    history = end.notes.record(end.steps - 1, end.steps, *answer.bounds)
    return conclude(request, answer, status, payoff_range, end.steps, jnp.zeros_like(value), history), end.best


def _inside(game: Game, problem: _Problem, z: Array) -> Pair:
    shares = 1 - jnp.array([*(ulps * linalg.ulp(z) for ulps in RETREATS), 1], z.dtype)
    points = []
    for region, trials in zip(
        (game.X, game.Y), problem.split((problem.start + shares[:, None] * z * problem.widths).T), strict=True
    ):
        trials = jnp.clip(trials.T, region.facets().lower, region.facets().upper)
        points.append(jnp.where(linalg.first_max(jax.vmap(region.inside)(trials))[:, None], trials, 0).sum(0))
    return points[0], points[1]


def surrogate(game: Game, request: Request, solution: Solution, point: Iterate) -> Surrogate:
    """One Newton step on the barrier's equations, whose residuals carry the change in the problem."""
    problem, point = _Problem.of(lax.stop_gradient(game)), lax.stop_gradient(point)
    path = problem.path
    if request.temperature is None:
        point = path.follow(
            point, lambda p: problem.regrets(p).sum(), 4 * problem.rounding + POLISH_ULPS * linalg.ulp(point.z)
        ).best
    matrix, scale = path.system(point)
    # Degenerate games leave the matrix singular to working precision.
    signs = jnp.where(jnp.arange(len(scale)) < len(point.z), 1, -1).astype(scale.dtype)
    matrix += jnp.diag(linalg.ulp(scale) * signs)
    once = first_order_only(game, request.temperature, dtype=scale.dtype)
    owner = jnp.concatenate(
        [jnp.full(len(part.rows), sign, scale.dtype) for part, sign in zip(problem.parts, (1, -1), strict=True)]
    )
    owner = jnp.concatenate(
        [owner, *[jnp.where(jnp.arange(len(point.z)) < len(solution.x), 1, -1).astype(scale.dtype)] * 2]
    )

    def function(game: Game, asked: Request) -> tuple[Array, Array, Array]:
        moved = _Problem.of(game)
        mu = 0 if asked.temperature is None else asked.temperature / problem.size
        changes = (*moved.path.residuals(point), point.slack * point.price - mu)
        dual, primal, excess = (once * (change - lax.stop_gradient(change)) for change in changes)
        move = path.newton(point, lambda right: scale * linalg.solve(matrix, scale * right), dual, primal, excess)
        carried = jnp.concatenate([solution.x, solution.y]) + (moved.start - lax.stop_gradient(moved.start))
        x, y = problem.split(carried + problem.widths * move.z)
        if asked.temperature is not None:
            return x, y, game.payoff(x, y)
        return x, y, game.payoff(*problem.split(carried)) + problem.size * jnp.sum(owner * point.price * primal)

    return function
