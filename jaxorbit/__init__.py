from . import _precision, systems
from ._find import find_orbit
from ._orbit import Orbit
from ._results import RESULTS, OrbitError
from ._state import Trajectory
from ._stepper import Butcher5
from ._system import System, VectorField
from ._stability import floquet
from ._minimal_period import minimal_period
from ._phase_response import phase_response
from ._batch import find_orbits
from ._orbit_set import OrbitSet
from ._branch import Bifurcation, Branch
from ._continuation import continue_orbit
from ._switching import orbit_from_hopf, switch_branch
from ._search import search_orbits
