"""Iterated maps. Importing this folder registers all that is particular to them."""

from jaxorbit._maps import (
    fixed_points,
    guess,
    identity,
    iteration,
    manifolds,
    measures,
    plots,
    search,
    settling,
    trajectory,
)
from jaxorbit._maps.map import Map

__all__ = [
    "Map",
    "fixed_points",
    "guess",
    "identity",
    "iteration",
    "manifolds",
    "measures",
    "plots",
    "search",
    "settling",
    "trajectory",
]
