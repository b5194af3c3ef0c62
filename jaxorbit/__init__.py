from . import _precision, systems
from ._find import find_orbit
from ._orbit import Orbit
from ._results import RESULTS, OrbitError
from ._state import Trajectory
from ._stepper import Butcher5
from ._system import System, VectorField
