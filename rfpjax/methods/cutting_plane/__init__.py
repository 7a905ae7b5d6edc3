"""The analytic-centre cutting-plane method, on the host in float64. `search.py` is the loop.

`functions` gives the user's functions as NumPy ones, and `body` a player's set with its coordinates. `secants` measures
a plane and its error, from which `walls` and `field` make cuts. `centre` finds the next point, `cuts` turns its
multipliers into bounds, and `audit` tests what those assume.
"""
