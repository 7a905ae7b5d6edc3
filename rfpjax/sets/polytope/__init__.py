"""A polytope given by its constraints, and the survey that finds its interior and its extent."""
