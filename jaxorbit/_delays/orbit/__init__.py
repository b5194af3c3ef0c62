"""Periodic orbits of delay equations, by collocation."""
