"""Newton's method on two simplices, where the structure makes a step one small Cholesky factorisation."""
