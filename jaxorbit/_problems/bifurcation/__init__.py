"""Bifurcations as solutions, their curves, the branches born on them, and diagrams."""
