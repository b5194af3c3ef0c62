"""Sparse matrices: their patterns, factors and balancing."""
