"""Submodular set cover: min over the cover polytope, max over the polymatroid of f, of xᵀy."""
