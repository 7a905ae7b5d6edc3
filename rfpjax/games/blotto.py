"""Colonel Blotto: two armies split over battlefields, and the larger force takes each field."""

from __future__ import annotations

import functools

import numpy as np
from jax.typing import ArrayLike

from rfpjax.game import Bilinear
from rfpjax.numerics.pytree import on_host
from rfpjax.sets import Hull


def blotto(first: int, second: int, worth: ArrayLike) -> tuple[Bilinear, Hull, Hull]:
    """The payoff and sets for `solve`. The payoff is the worth that the second army takes, less what the first does.

    A pure strategy is a flattened table with a 1 at [field, troops sent there]. `troops` reads it.
    """
    fields = on_host(worth, "worth")
    if fields.ndim != 1 or not len(fields) or not all(isinstance(n, int) and n >= 0 for n in (first, second)):
        raise ValueError("blotto takes two whole numbers of troops, and a vector with the worth of each field.")
    wins = np.sign(np.arange(second + 1) - np.arange(first + 1)[:, None])
    X, Y = (Hull(functools.partial(_best_split, army), len(fields) * (army + 1)) for army in (first, second))
    return Bilinear(np.kron(np.diag(fields), wins)), X, Y


def troops(strategy: np.ndarray, fields: int) -> np.ndarray:
    """The troops that a pure strategy sends to each field."""
    return strategy.reshape(fields, -1).argmax(1)


def _best_split(army: int, weights: np.ndarray) -> np.ndarray:
    """Dynamic programming over the fields, by the number of troops used so far."""
    gains, counts = weights.reshape(-1, army + 1), np.arange(army + 1)
    earlier = counts[:, None] - counts
    best, choices = np.where(counts == 0, 0, -np.inf), []
    for gain in gains:
        options = np.where(earlier >= 0, best[earlier] + gain, -np.inf)
        best = options.max(1)
        choices.append(options.argmax(1))
    split, left = np.zeros_like(gains), army
    for field in reversed(range(len(gains))):
        split[field, choices[field][left]] = 1
        left -= choices[field][left]
    return split.ravel()
