"""A quadratic game on flat walls and balls. Its second derivatives are constants, so it needs no line search and no
presolve, and the whole solve is one piece of float64 code."""
