"""Branches of orbits of delay equations, and their bifurcations."""
