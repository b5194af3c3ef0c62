"""Paths that join equilibria, and manifolds. Importing this folder registers its parts of the
calls that take any branch or any bifurcation."""

from jaxorbit._problems.connection import curve, limits, long_orbit, moved, starts

__all__ = ["curve", "limits", "long_orbit", "moved", "starts"]
