"""Branches of orbits."""
