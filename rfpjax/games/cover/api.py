"""`submodular_cover`: its checks and its result."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from rfpjax.certify.tolerance import DEFAULT_EPS
from rfpjax.game import positive
from rfpjax.games.cover import relaxation
from rfpjax.games.cover.bills import Bills, OpenBox
from rfpjax.games.cover.black_box import BlackBox
from rfpjax.games.cover.rounding import round_cover
from rfpjax.methods.base import Method
from rfpjax.numerics.pytree import on_host
from rfpjax.sampling.noise import as_one_key, host_generator
from rfpjax.solution import Status


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Cover:
    """The relaxation's value lies in [`lower`, `upper`], and the cheapest real cover in [`lower`, `cover_cost`]."""

    x: np.ndarray  # (sets,) a fractional cover, whose cost is `upper`
    lower: float
    upper: float
    status: Status
    cover: np.ndarray  # (sets,) a boolean mask that covers every element
    cover_cost: float

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"Cover: {self.status.name}. {self.status.advice}\n"
            f"  relaxation  in [{self.lower:.7g}, {self.upper:.7g}] (proven)\n"
            f"  cover       {self.cover.sum()} sets, at a cost of {self.cover_cost:.7g}"
        )


def submodular_cover(
    f: Callable[..., Any],
    incidence: Any,
    *,
    eps: float | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
) -> Cover:
    """Choose sets that cover every element, at a low cost `f`, with a proven bound on the least cost.

    Args:
        f: A monotone submodular function of a boolean mask over the sets. `rfp.submodular` has the usual ones,
            which are the fastest. Any other is called at least once for each set.
        incidence: `incidence[element, set]`, boolean, dense or SciPy sparse.
        eps: The width of the bracket to reach, in f's units. The default is 1e-4 of `upper`.
        key: For the spot checks, the rounding and a method that samples.
        method: The default is column generation. With up to 12 sets, `Annealed()` and `FictitiousPlay()` also work.

    Raises:
        ValueError: If no set covers some element, or if f is found not to be monotone and submodular.

    >>> import rfpjax as rfp
    >>> result = rfp.submodular_cover(rfp.submodular.weights([2, 2, 2]), [[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    >>> round(result.lower, 6), result.cover_cost
    (3.0, 4.0)
    """
    table = _incidence(incidence)
    eps, key = None if eps is None else float(positive(eps, "eps", np.dtype(float))), as_one_key(key)
    rng = host_generator(key)
    box = OpenBox(f, table.shape[1]) if isinstance(f, Bills) else BlackBox(f, table.shape[1])
    box.spot_check(rng)
    if method is None:
        x, lower, upper, status = relaxation.by_column_generation(box, table, eps)
    else:
        # The chains could not resolve 1e-4 of a value that is small beside the payoff's range.
        eps = DEFAULT_EPS * (box.whole or 1) if eps is None else eps
        x, lower, upper, status = relaxation.by_sampling(box, table, eps, key, method)
    cover, cost = round_cover(box, table, x, rng)
    if cost < upper:
        x, upper = cover.astype(float), cost
    if lower > upper + box.size * box.rounding + 1e-9 * upper:
        raise ValueError(
            f"f is not submodular: a cover costs {upper:.6g}, below the bound of {lower:.6g} that would follow."
        )
    lower = max(min(lower, upper) - box.ulp * box.size**0.5 * upper, 0)
    status = status.checked(upper - lower <= relaxation.tolerance(eps, upper))
    return Cover(x, float(lower + box.offset), float(upper + box.offset), status, cover, cost + box.offset)


def _incidence(incidence: Any) -> Any:
    # A boolean array would take eight times its memory as float64.
    ready = scipy.sparse.issparse(incidence) or (type(incidence) is np.ndarray and incidence.dtype == bool)
    given: Any = incidence if ready else on_host(incidence, "incidence")
    if given.ndim != 2 or given.shape[1] == 0:
        raise ValueError(f"incidence must be a table of elements by sets, with at least one set, not {given.shape}.")
    table = scipy.sparse.csr_array(given, dtype=float, copy=True)
    table.sum_duplicates()
    table.eliminate_zeros()
    if np.any(table.data != 1):
        raise ValueError(f"incidence must hold only 0 and 1, but it holds {table.data[table.data != 1][0]:g}.")
    if (bare := np.flatnonzero(table.sum(1) == 0)).size:
        others = f", nor {bare.size - 1} others" if bare.size > 1 else ""
        raise ValueError(
            f"No set covers element {bare[0]} (counting from 0){others}. Add a set for it, or drop its row."
        )
    return table
