"""Periodic orbits of ODEs, DAEs, maps and delay equations: verified, differentiable and batched.

Importing this package turns on `jax_enable_x64`, unless `JAX_ENABLE_X64` is set.
"""

from jaxorbit import plot, systems
from jaxorbit._batch.batch import find_orbits
from jaxorbit._batch.stability import floquet
from jaxorbit._delays import DelaySystem
from jaxorbit._dynamics.declarations import Reset
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._dynamics.system import System, VectorField
from jaxorbit._implicit import ImplicitSystem
from jaxorbit._io.files import load, save
from jaxorbit._maps.map import Map
from jaxorbit._models.read import read_model
from jaxorbit._problems.bifurcation.curve import (
    BifurcationCurve,
    SpecialPoint,
    continue_bifurcation,
)
from jaxorbit._problems.bifurcation.diagram import Diagram, bifurcation_diagram
from jaxorbit._problems.bifurcation.find import find_bifurcation
from jaxorbit._problems.bifurcation.small_orbits import orbit_from_hopf
from jaxorbit._problems.bifurcation.switching import switch_branch
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.connection.find import find_connection
from jaxorbit._problems.connection.manifold import manifold
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.equilibrium.branch.continue_equilibrium import continue_equilibrium
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import find_equilibrium
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.branch.continue_orbit import continue_orbit
from jaxorbit._problems.orbit.find import find_orbit
from jaxorbit._problems.orbit.measures.modes import floquet_modes
from jaxorbit._problems.orbit.minimal_period import minimal_period
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet, SearchReport
from jaxorbit._problems.orbit.stability.multipliers import Floquet
from jaxorbit._problems.orbit.stability.phase_response import phase_response
from jaxorbit._problems.trajectory.simulate import simulate
from jaxorbit._propagation.runge_kutta.radau import Radau9
from jaxorbit._propagation.runge_kutta.scheme import Butcher5
from jaxorbit._search.equilibria.find import find_equilibria
from jaxorbit._search.search import search_orbits

__all__ = [
    "RESULTS",
    "Bifurcation",
    "BifurcationCurve",
    "Branch",
    "Butcher5",
    "DelaySystem",
    "Diagram",
    "Equilibrium",
    "EquilibriumBranch",
    "Floquet",
    "ImplicitSystem",
    "Map",
    "Orbit",
    "OrbitError",
    "OrbitSet",
    "Radau9",
    "Reset",
    "SearchReport",
    "SpecialPoint",
    "System",
    "Trajectory",
    "VectorField",
    "bifurcation_diagram",
    "continue_bifurcation",
    "continue_equilibrium",
    "continue_orbit",
    "find_bifurcation",
    "find_connection",
    "find_equilibria",
    "find_equilibrium",
    "find_orbit",
    "find_orbits",
    "floquet",
    "floquet_modes",
    "load",
    "manifold",
    "minimal_period",
    "orbit_from_hopf",
    "phase_response",
    "plot",
    "read_model",
    "save",
    "search_orbits",
    "simulate",
    "switch_branch",
    "systems",
]
