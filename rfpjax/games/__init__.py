"""Ready-made games, built on `solve`."""
