"""Delay equations. Importing this folder registers all that is particular to them."""

from jaxorbit._delays import plots
from jaxorbit._delays.branch import corrector, curves, find, starts
from jaxorbit._delays.equilibrium import branches, hopf, stability
from jaxorbit._delays.orbit import floquet, identity, measures, modes
from jaxorbit._delays.system import DelaySystem
from jaxorbit._delays.trajectory import simulate

__all__ = [
    "DelaySystem",
    "branches",
    "corrector",
    "curves",
    "find",
    "floquet",
    "hopf",
    "identity",
    "measures",
    "modes",
    "plots",
    "simulate",
    "stability",
    "starts",
]
