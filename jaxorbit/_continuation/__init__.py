"""Branches and their bifurcations."""
