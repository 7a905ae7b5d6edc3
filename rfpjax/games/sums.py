"""Whether two players' payoffs have a constant sum."""

from __future__ import annotations

import numpy as np

# Sums may differ by this share of the payoffs, as when thirds are written to six places.
SUM_TOLERANCE = 2e-6


def unequal_sums(first: np.ndarray, second: np.ndarray) -> tuple[int, int] | None:
    """The flat indices of a low sum and a high one, or None if all are the same."""
    # Each outcome has its own allowance, so that one huge payoff excuses no other. Six places are as coarse for a
    # tiny payoff as for a usual one.
    sums, size = first + second, np.maximum(np.abs(first), np.abs(second))
    spread = max(np.ptp(first), np.ptp(second))
    slack = SUM_TOLERANCE * np.minimum(np.maximum(size, min(np.median(size), 1)), spread) + 1e-14 * size
    least, most = int((sums + slack).argmin()), int((sums - slack).argmax())
    return (least, most) if (sums - slack).flat[most] > (sums + slack).flat[least] else None
