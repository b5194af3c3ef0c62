"""Solving any `Equations`, and the implicit derivative of a solution."""
