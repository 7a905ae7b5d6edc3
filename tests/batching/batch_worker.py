"""Solves one batch in a process of its own, and saves the result: its arguments are OUTPUT [PORT RANK]."""

import sys

import jax
import numpy as np

import rfpjax as rfp

COUNT = 37


def in_ball(point):
    return point @ point <= 1


def payoff(x, y, A, b):
    return x @ A @ y + b @ x


def games(count=COUNT):
    rng = np.random.default_rng(0)
    return rng.uniform(-1, 1, (count, 4, 4)), rng.uniform(-1, 1, (count, 4))


def solve(args, **options):
    ball = rfp.Oracle(in_ball, np.zeros(4))
    keys = jax.random.split(jax.random.key(1), COUNT)
    return rfp.solve_batch(payoff, ball, ball, args=args, **{"eps": 1e-3, "key": keys} | options)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    solution = solve(games())
    np.savez(sys.argv[1], x=solution.x, value=solution.value, devices=jax.device_count())
