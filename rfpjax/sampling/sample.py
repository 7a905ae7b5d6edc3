"""Draws from a log-concave density on a set."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax import watching
from rfpjax.numerics import backend, linalg
from rfpjax.numerics.pytree import PyTree, is_staged, is_traced, select
from rfpjax.sampling.chains import LEG_SWEEPS, Chains, Sampler, resample
from rfpjax.sampling.frame import Frame
from rfpjax.sampling.noise import Noise, as_one_key
from rfpjax.sampling.start import Outline
from rfpjax.sampling.target import Target
from rfpjax.sampling.walks import Walk, as_walk
from rfpjax.sets import ConvexSet
from rfpjax.sets.domain import calls_lapack, prepare
from rfpjax.solution import RUNNING, Status, earliest, first_status
from rfpjax.tracing import Program, black_box, chunks, lapack, programs
from rfpjax.watching import Watch

# More chains than this only repeat the cost of reaching the density.
MOST_CHAINS = 1024
# Each stage tilts the log-weights by this standard deviation, which keeps about half of the chains.
COOLING = 0.8
MAX_STAGES = 2000
# With less work than this in a sweep, sampling ends within seconds, and nobody watches it.
LEAST_WATCHED = 2**21
# The correlation that the chains may keep between stages, and between one draw and the next from the same chain.
STAGE_MEMORY, DRAW_MEMORY = 0.5, 0.1
FAULTS = {
    Status.NON_FINITE: "log_density is NaN or +inf inside the set, or -inf nearly everywhere.",
    Status.PRECISION_LIMIT: "The density is too narrow for the dtype. Move it nearer to zero, or use float64.",
    Status.NOT_MIXED: "The chains did not mix. Check that log_density is concave and that the set is convex.",
}


@backend.lenient
def sample(
    log_density: Callable[..., Any] | None,
    X: ConvexSet,
    n: int,
    *,
    key: Array | int | None = None,
    walk: Walk | str | None = None,
    args: Any = (),
    time_limit: float | None = None,
) -> PyTree:
    """`n` nearly independent draws from the density ∝ exp(log_density(x, *args)) on X.

    Args:
        log_density: A concave JAX function or `BlackBox`. None is the uniform density.
        X: The set.
        n: The number of draws, which becomes the leading axis of the result.
        key: A JAX key or an integer seed. The default is a fixed key.
        walk: `Metropolis()`, the default, or `HitAndRun()`.
        args: Further arguments of `log_density`.
        time_limit: Seconds of running, outside `jit`. Compiling does not count.

    Raises:
        ValueError: With the cause, if no valid draws can be given. Under `jit` or `vmap` they are all NaN instead.
        TimeoutError: If the time runs out. It is a ValueError too.

    >>> import rfpjax as rfp
    >>> rfp.sample(lambda x: -3 * x[0], rfp.Simplex(4), 500).shape
    (500, 4)
    """
    if not hasattr(n, "__index__") or is_traced(n) or n < 1:
        raise ValueError(f"n must be a positive Python integer, not {n!r}.")
    program, (region,) = prepare(_level if log_density is None else log_density, "log_density", {"X": X}, args)
    if not region.bounded:
        raise ValueError("X is unbounded, and sample needs a bounded set. Give it finite bounds.")
    sampler = Sampler.choose([region], as_walk(walk))
    sampler = sampler._replace(chains=max(sampler.chains, min(32 * math.ceil(n / 32), MOST_CHAINS)))
    plan, inputs = (sampler, operator.index(n)), (program, region, as_one_key(key))
    calls = [] if is_staged(inputs) else black_box.calls_in(inputs)
    with Watch(time_limit) as watch, black_box.tallied(calls):
        if is_staged(inputs):
            watch.require_unlimited()
        if is_staged(inputs) or not (
            watch.is_limited or max(n, sampler.chains) * region.layout.size**2 >= LEAST_WATCHED
        ):
            points, status = _sample_whole(plan, None, *inputs)
        else:
            points, status = _sample_watched(watch, "sample", plan, *inputs)
        jax.block_until_ready(status if calls else None)
    if watch.is_over and status != RUNNING:
        raise _OutOfTime(
            f"Sampling did not end within its time_limit of {time_limit} s. Raise it, or use fewer dimensions."
        )
    if not is_traced(status) and status != RUNNING:
        fault = Status(int(status))
        raise ValueError(f"Sampling failed with {fault.name}. {FAULTS.get(fault, fault.advice)}")
    return points


class _OutOfTime(TimeoutError, ValueError):
    pass


def _level(point: PyTree) -> float:
    return 0.0


class _Stage(NamedTuple):
    chains: Chains
    frame: Frame
    beta: Array
    stages: Array
    status: Array
    sweeps: Array  # that the last mixing took


class _Draws(NamedTuple):
    chains: Chains
    clouds: Array  # (draws from each chain, chains, n)
    taken: Array  # draws from each chain so far
    sweeps: Array  # since the last of them


def _sample(
    plan: tuple[Sampler, int], allowance: Array | None, program: Program, region: ConvexSet, key: Array
) -> tuple[PyTree, Array]:
    points, status = _draw(*plan, program, region, key, allowance)
    return region.layout.unravel(jnp.where(status == RUNNING, points, jnp.nan)), status


_sample_whole, _sample_watched = programs.jit(_sample), chunks.watched(_sample)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _draw(sampler: Sampler, n: int, program: Program, region: ConvexSet, *rest: Any) -> tuple[Array, Array]:
    return lapack.in_order(_temper, calls_lapack((program, (region,))))(sampler, n, program, region, *rest)


def _temper(
    sampler: Sampler, n: int, program: Program, region: ConvexSet, key: Array, allowance: Array | None
) -> tuple[Array, Array]:
    """Temper from the uniform density to the target, then draw with the frame and the steps held fixed."""
    slope = -program.gradient(0, region.start) if program.code.affine[0] else None
    allows = functools.partial(watching.allows, allowance)

    def target(beta: Array) -> Target:
        return Target(region, lambda point: -program.unshifted(point), beta, slope)

    chains, frame, seed = sampler.begin(Outline.of(region), target(region.start[0]).inside, Noise.from_key(key))

    def stage(state: _Stage) -> _Stage:
        memory = jnp.where(state.beta >= 1, DRAW_MEMORY, STAGE_MEMORY).astype(state.beta.dtype)
        chains, frame, mixing = sampler.mix(
            target(state.beta), state.frame, state.chains, memory, unfinished(state), seed.reach, allows
        )
        finite = jnp.isfinite(chains.energies)
        excess = jnp.where(finite, chains.energies - jnp.min(chains.energies, where=finite, initial=jnp.inf), 0)
        beta = jnp.minimum(state.beta + COOLING / linalg.rms(linalg.centred(excess)), 1)
        status = first_status(
            ((state.stages == 0) & mixing.runaway, Status.UNBOUNDED),
            (mixing.broken | (finite.mean() < 0.5) | ((state.beta >= 1) & ~finite.all()), Status.NON_FINITE),
            (mixing.blurred, Status.PRECISION_LIMIT),
            (~mixing.mixed | (state.stages >= MAX_STAGES), Status.NOT_MIXED),
        )
        chains = select(state.beta < 1, resample(chains, jnp.exp((state.beta - beta) * excess) * finite), chains)
        beta = jnp.where(state.beta >= 1, 2, beta)
        return _Stage(chains, frame, beta, state.stages + 1, earliest(state.status, status), mixing.sweeps)

    def unfinished(state: _Stage) -> Array:
        return (state.status == RUNNING) & (state.beta <= 1)

    zero = jnp.int32(0)
    end = lax.while_loop(unfinished, stage, _Stage(chains, frame, jnp.zeros_like(seed.reach), zero, seed.status, zero))
    density, sweeps = target(jnp.ones_like(end.beta)), jnp.where(end.status == RUNNING, end.sweeps, 0)

    count = math.ceil(n / sampler.chains)

    def unfilled(state: _Draws) -> Array:
        return backend.anywhere((state.taken < count) & (sweeps > 0)) & allows(state.taken * sweeps + state.sweeps)

    def advance(state: _Draws) -> _Draws:
        """Some of the sweeps before the next draw. The chains are stored after each, and the last of them stay."""
        length = jnp.where(state.taken < count, jnp.minimum(sweeps - state.sweeps, LEG_SWEEPS), 0)
        chains = lax.fori_loop(0, length, lambda _, c: sampler.sweep(density, end.frame, c, False)[0], state.chains)
        is_drawn, (restored, _) = state.sweeps + length == sweeps, sampler.restore(density, end.frame, chains)
        clouds = state.clouds.at[state.taken].set(restored.points.T, mode="drop")
        made = jnp.where(is_drawn, 0, state.sweeps + length)
        return _Draws(select(is_drawn, restored, chains), clouds, state.taken + is_drawn, made)

    blank = jnp.zeros((count, *end.chains.points.T.shape), end.beta.dtype)
    draws = lax.while_loop(unfilled, advance, _Draws(end.chains, blank, zero, zero))
    status = earliest(end.status, first_status((draws.taken < count, Status.MAX_ITERATIONS)))
    return draws.clouds.reshape(-1, region.layout.size)[:n], status


@_draw.defjvp
def _draw_jvp(*_: Any) -> Any:
    raise ValueError("Draws from rfp.sample have no derivative. Hold its inputs fixed with jax.lax.stop_gradient.")
