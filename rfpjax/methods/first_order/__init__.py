"""Projected primal-dual steps, which form no matrix."""
