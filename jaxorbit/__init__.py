"""Periodic orbits of ODEs in JAX: verified, differentiable and batched.

Importing this package turns on `jax_enable_x64`, unless `JAX_ENABLE_X64` is set.
"""

from . import plot, systems
from ._batch.batch import find_orbits
from ._batch.orbit_set import OrbitSet
from ._batch.stability import floquet
from ._bifurcations.curve import BifurcationCurve, continue_bifurcation
from ._bifurcations.diagram import Diagram, bifurcation_diagram
from ._bifurcations.find import find_bifurcation
from ._continuation.bifurcation import Bifurcation
from ._continuation.branch import Branch
from ._continuation.continuation import continue_orbit
from ._continuation.equilibrium_branch import continue_equilibrium
from ._continuation.switching import orbit_from_hopf, switch_branch
from ._equilibria.equilibrium import Equilibrium
from ._equilibria.find import find_equilibrium
from ._files.files import load, save
from ._flow.radau import Radau9
from ._flow.stepper import Butcher5
from ._model.declarations import Reset
from ._model.results import RESULTS, OrbitError
from ._model.state import Trajectory
from ._model.system import System, VectorField
from ._orbit.find import find_orbit
from ._orbit.minimal_period import minimal_period
from ._orbit.orbit import Orbit
from ._search.search import search_orbits
from ._stability.floquet import Floquet
from ._stability.phase_response import phase_response

__all__ = [
    "RESULTS",
    "Bifurcation",
    "BifurcationCurve",
    "Branch",
    "Butcher5",
    "Diagram",
    "Equilibrium",
    "Floquet",
    "Orbit",
    "OrbitError",
    "OrbitSet",
    "Radau9",
    "Reset",
    "System",
    "Trajectory",
    "VectorField",
    "bifurcation_diagram",
    "continue_bifurcation",
    "continue_equilibrium",
    "continue_orbit",
    "find_bifurcation",
    "find_equilibrium",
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
