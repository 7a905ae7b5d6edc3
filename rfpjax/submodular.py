"""The usual monotone submodular functions of a boolean mask, for `submodular_cover`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from rfpjax.games.cover.bills import Bills
from rfpjax.numerics.pytree import on_host

SetFunction = Callable[[Array], Array]


def _amounts(values: Any, name: str, ndim: int) -> np.ndarray:
    array = on_host(values, name)
    if array.ndim != ndim or not np.all((array >= 0) & (array < np.inf)):
        raise ValueError(f"{name} must be a {('vector', 'matrix')[ndim - 1]} of finite numbers that are not negative.")
    return array


def weights(costs: ArrayLike) -> SetFunction:
    """The sum of the chosen sets' costs."""
    vector = _amounts(costs, "costs", 1)
    return Bills(lambda mask: jnp.dot(mask, vector), scipy.sparse.csr_array(vector[None]), np.array([np.inf]))


def concave_of_sum(costs: ArrayLike, concave: Callable[[Array], Array] = jnp.sqrt) -> SetFunction:
    """An increasing concave function of that sum: a discount for buying in bulk."""
    vector = _amounts(costs, "costs", 1)
    return lambda mask: concave(jnp.dot(mask, vector))


def capped_groups(costs: ArrayLike, groups: ArrayLike, caps: ArrayLike) -> SetFunction:
    """Set j belongs to the group numbered `groups[j]`, and each group bills at most its cap."""
    vector, labels = _amounts(costs, "costs", 1), _amounts(groups, "groups", 1)
    if labels.shape != vector.shape or np.any(labels != np.floor(labels)):
        raise ValueError(f"groups needs one whole number for each of the {len(vector)} sets.")
    limits = on_host(caps, "caps")
    count = len(limits) if limits.ndim else int(labels.max()) + 1
    if limits.ndim > 1 or labels.max() >= count or not np.all(limits >= 0):
        raise ValueError("caps must be one number, or one for each group, and not negative.")
    used, bills = np.unique(labels.astype(int), return_inverse=True)
    limits = limits[used] if limits.ndim else np.full(len(used), limits)
    table = scipy.sparse.csr_array((vector, (bills, np.arange(len(vector)))))
    return Bills(
        lambda mask: jnp.minimum(jax.ops.segment_sum(jnp.multiply(mask, vector), bills, len(used)), limits).sum(),
        table,
        limits,
    )


def coverage(needs: ArrayLike, prices: ArrayLike | None = None) -> SetFunction:
    """The price of the resources that the chosen sets need, each paid once. `needs[resource, set]` is boolean."""
    table = _amounts(needs, "needs", 2)
    vector = np.ones(len(table)) if prices is None else _amounts(prices, "prices", 1)
    if len(vector) != len(table):
        raise ValueError(f"prices needs one number for each of the {len(table)} resources.")
    bills = scipy.sparse.csr_array((table > 0) * vector[:, None])
    return Bills(lambda mask: jnp.dot(jnp.dot(table, mask) > 0, vector), bills, vector)


def facility_location(values: ArrayLike) -> SetFunction:
    """The sum over clients of the largest `values[client, set]` among the chosen sets."""
    table = _amounts(values, "values", 2)
    bills, caps = scipy.sparse.csr_array(table), np.full(len(table), np.inf)
    return Bills(lambda mask: jnp.where(mask, table, 0).max(1).sum(), bills, caps, np.maximum)
