"""The analytic-centre cutting-plane method, on the host in float64. `search.py` is the loop.

`functions` gives the user's functions as NumPy ones, and `body` a player's set, which `survey` explores. `secants`
measures a plane and its error, from which `walls` and `field` make the cuts that `budget` asks for. `localiser` holds
them, `centre` finds the next point, `cuts` turns its multipliers into bounds, and `audit` tests what those assume.
"""
