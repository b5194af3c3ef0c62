"""Mass matrices and algebraic equations. Importing this folder registers all that is particular to them."""

from jaxorbit._implicit import collocation, equilibria, events, large, propagator, starts, totals
from jaxorbit._implicit.system import ImplicitSystem

__all__ = [
    "ImplicitSystem",
    "collocation",
    "equilibria",
    "events",
    "large",
    "propagator",
    "starts",
    "totals",
]
