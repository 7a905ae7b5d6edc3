"""What every method shares: a method gives points and minorants, and this package says what they prove.

`certificate` turns minorants into bounds, `tolerance` says which gap will do, `checks` tests what the bounds assume,
and `status` names the outcome.
"""
