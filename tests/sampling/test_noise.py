import jax
import numpy as np
import pytest
from scipy import stats

from rfpjax.sampling.noise import Noise


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_variates_are_uniform_and_independent_within_and_between_forks(impl):
    noise = Noise.from_key(jax.random.key(0, impl=impl))
    count = 100_000
    rows = [
        np.asarray(n.uniform((count,), np.float32))
        for n in (noise, noise.fork(0), noise.fork(1), noise.fork(1).fork(0))
    ]
    rows += [np.roll(rows[0], lag) for lag in (1, 64, 1024)]
    assert all(row.min() > 0 and row.max() < 1 and stats.kstest(row, "uniform").pvalue > 1e-3 for row in rows)
    for row in rows[1:]:
        cells = np.histogram2d(rows[0], row, 16)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-3
