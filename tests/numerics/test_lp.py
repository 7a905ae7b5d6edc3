import numpy as np
import pytest

from rfpjax.numerics.lp import Infeasible, LinearProgram


def test_a_row_that_highs_refuses_is_an_error_and_a_small_one_is_kept():
    with pytest.raises(ValueError, match="refused"):
        LinearProgram([-1, -1], 0, 5).add_rows([[2e15, 2e15]], upper=2e15)
    assert LinearProgram([-1], 0, 1e12).add_rows([[5e-10]], upper=1).solve().cost == pytest.approx(-2e9)


def test_no_optimum_is_never_an_answer():
    with pytest.raises(Infeasible):
        LinearProgram([1.0]).add_rows([[1]], upper=-1).solve()
    with pytest.raises(ValueError, match="Unbounded") as raised:
        LinearProgram([-1.0]).add_rows([[1]], 0, np.inf).solve()
    assert not isinstance(raised.value, Infeasible)
