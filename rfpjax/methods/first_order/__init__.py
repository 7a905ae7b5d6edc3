"""Projected primal-dual steps, which form no matrix.

`method` picks the kind of step from the payoff's structure: `halpern`, `multipliers` or `condat_vu`. All three work on
a `scaled` game, in the metric of `equilibration`. `loop` runs them in blocks, and reads the `regrets` between blocks.
"""
