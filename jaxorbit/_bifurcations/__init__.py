"""Bifurcations as solutions of equations of their own: single ones, curves, and diagrams."""
