"""Periodic orbits of ODEs in JAX: verified, differentiable and batched.

Importing this package turns on `jax_enable_x64`, unless `JAX_ENABLE_X64` is set.
"""

from . import _precision  # noqa: F401, I001  (first, since it sets the precision)
from . import plot, systems
from ._batch import find_orbits
from ._branch import Bifurcation, Branch
from ._continuation import continue_orbit
from ._files import load, save
from ._find import find_orbit
from ._floquet import Floquet
from ._minimal_period import minimal_period
from ._orbit import Orbit
from ._orbit_set import OrbitSet
from ._phase_response import phase_response
from ._results import RESULTS, OrbitError
from ._search import search_orbits
from ._stability import floquet
from ._state import Trajectory
from ._stepper import Butcher5
from ._switching import orbit_from_hopf, switch_branch
from ._system import System, VectorField

__all__ = [
    "RESULTS",
    "Bifurcation",
    "Branch",
    "Butcher5",
    "Floquet",
    "Orbit",
    "OrbitError",
    "OrbitSet",
    "System",
    "Trajectory",
    "VectorField",
    "continue_orbit",
    "find_orbit",
    "find_orbits",
    "floquet",
    "load",
    "minimal_period",
    "orbit_from_hopf",
    "phase_response",
    "plot",
    "save",
    "search_orbits",
    "switch_branch",
    "systems",
]
