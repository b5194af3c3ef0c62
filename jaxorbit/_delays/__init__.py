"""Delay equations. Importing this folder registers all that is particular to them."""

from jaxorbit._delays.equilibrium import branches, hopf, stability
from jaxorbit._delays.orbit import find, floquet, identity
from jaxorbit._delays.system import DelaySystem
from jaxorbit._delays.trajectory import simulate

__all__ = [
    "DelaySystem",
    "branches",
    "find",
    "floquet",
    "hopf",
    "identity",
    "simulate",
    "stability",
]
