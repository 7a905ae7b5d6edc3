"""Effective samples a second, for an exponential density on a simplex behind `Oracle`.

Every sampler is judged alike: by the variance of its estimate of the mean over independent runs, beside the density's
own variance. Our time includes finding the shape and the burn-in. The peers are given both.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, peer, timed

CHAINS = 256


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([20]):
        yield Case(
            tilted_simplex,
            {"size": size, "draws": 16_384 if settings.quick else 102_400, "runs": settings.pick_seeds(6)},
        )


def tilted_simplex(size: int, draws: int, runs: int) -> Iterator[Record]:
    rates = np.linspace(0, 200, size)

    def contains(x: Any) -> Any:
        return jnp.all(x >= 0) & (x.sum() <= 1)

    def log_density(x: Any) -> Any:
        return -x @ rates

    region = rfp.Oracle(contains, np.full(size, 0.5 / size))
    reference = np.asarray(rfp.sample(log_density, region, 4 * draws, key=99), float)
    factor = np.linalg.cholesky(np.cov(reference.T))

    def judge(run: Callable[[int], Any]) -> Record:
        _, first = timed(lambda: run(0))
        results = [timed(lambda seed=seed: run(seed)) for seed in range(1, max(runs, 2) + 1)]
        means = np.array([np.asarray(points, float).reshape(-1, size).mean(0) for points, _ in results])
        effective = 1 / np.mean(means.var(0, ddof=1) / reference.var(0))
        seconds, bias = statistics.median(s for _, s in results), np.abs(means.mean(0) / reference.mean(0) - 1).max()
        timing = {"seconds": seconds, "compile_seconds": max(first - seconds, 0)}
        return {"effective_a_second": effective / seconds, **timing, "bias": float(bias), "correct": bool(bias < 0.3)}

    for name in ("metropolis", "hit_and_run"):
        yield peer(
            name, lambda walk=name: judge(lambda seed: rfp.sample(log_density, region, draws, key=seed, walk=walk))
        )

    def blackjax_slice() -> Record:
        import blackjax

        def whitened(u: Any) -> Any:
            return jnp.where(contains(factor @ u), log_density(factor @ u), -jnp.inf)

        @jax.jit
        def run(seed: int, width: float) -> Any:
            sampler = blackjax.slice_sampling(whitened, width=width, interval=blackjax.mcmc.slice.stepping_out)
            starts = jnp.asarray(np.linalg.solve(factor, reference[: CHAINS * (runs + 2)].T).T).reshape(
                -1, CHAINS, size
            )

            def step(states: Any, key: Any) -> Any:
                states, _ = jax.vmap(sampler.step)(jax.random.split(key, CHAINS), states)
                return states, states.position.mean(0)

            keys = jax.random.split(jax.random.key(seed), draws // 64)
            return jax.lax.scan(step, jax.vmap(sampler.init)(starts[seed]), keys)[1] @ factor.T

        trials = [judge(lambda seed, width=width: run(seed, width)) | {"width": width} for width in (2.0, 6.0)]
        return max(trials, key=lambda record: record["effective_a_second"])

    def hopsy_rounded() -> Record:
        import hopsy

        # A very wide Gaussian stands in for the exponential, so that the density runs in C++.
        wide = 1e4
        model = hopsy.Gaussian(-wide * rates @ factor, wide * np.eye(size))
        problem = hopsy.Problem(np.vstack([-np.eye(size), np.ones(size)]) @ factor, np.eye(size + 1)[-1], model)

        def run(seed: int) -> Any:
            start = np.linalg.solve(factor, reference[seed])
            chain = hopsy.MarkovChain(problem, proposal=hopsy.GaussianCoordinateHitAndRunProposal, starting_point=start)
            return hopsy.sample(chain, hopsy.RandomNumberGenerator(seed), draws // 8, thinning=size)[1] @ factor.T

        return judge(run)

    yield peer("BlackJAX slice", blackjax_slice)
    yield peer("hopsy", hopsy_rounded)
