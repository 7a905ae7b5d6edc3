"""A polytope given by its constraints, and the presolve that finds its interior and its extent."""
