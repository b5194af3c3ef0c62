"""From what a user gives as `x0` to the solutions that a diagram starts from."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.precision import by_precision
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.follow import Limits
from jaxorbit._dynamics.display import vector
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._problems.bifurcation.small_orbits import orbit_from_hopf
from jaxorbit._problems.common.parameters import named_value, select_parameters, with_value
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import find_equilibrium, read_state
from jaxorbit._problems.equilibrium.forced import as_orbit
from jaxorbit._problems.orbit.branch.continue_orbit import orbit_branch
from jaxorbit._problems.orbit.find import find_orbit
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet

Start = Orbit | Equilibrium


def _orbit_or_rest(system: Callable, x0: PyTree) -> Orbit:
    try:
        return find_orbit(system, x0)
    except OrbitError as error:
        if error.orbit.result is RESULTS.equilibrium and error.orbit._curve.field.is_forced:
            rest = find_equilibrium(system, x0.x0 if isinstance(x0, Orbit) else x0, throw=False)
            rest = rest if rest.success else find_equilibrium(system, error.orbit.x0)
            return to_host(as_orbit(rest))
        advice = "Those are options of `find_orbit`; pass its result as `x0`."
        raise OrbitError(f"{error} {advice}", error.orbit) from None


@by_kind()
def simplest_solution(field: Dynamics, system: Callable, x0: PyTree) -> Start:
    """Where a diagram starts, near the state or the `Equilibrium` `x0`."""
    if field.is_autonomous:
        return find_equilibrium(system, x0)
    if isinstance(x0, Equilibrium) and x0._field.is_forced and field.is_forced:
        return to_host(as_orbit(find_equilibrium(system, x0)))
    return _orbit_or_rest(system, x0.x if isinstance(x0, Equilibrium) else x0)


def _has_parameter(system: Callable, name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(select_parameters(system, [name]))
    return False


def _within_bounds(orbit: Orbit, frequency: float, limits: Limits) -> Orbit | None:
    """The first member of its family that has such a period, if the family leads there."""
    if limits.low <= (period := float(orbit.period)) <= limits.high:
        return orbit
    bound = limits.low if period < limits.low else limits.high
    birth = 2 * np.pi / frequency
    if min(period, bound) < birth < max(period, bound):
        return None
    low, high = sorted((period, bound))
    branch = next(orbit_branch(orbit, "period", Limits(low, high, progress=False)))
    return next(iter(branch.at(bound)), None)


def _round_centre(system: Callable, x0: PyTree, limits: Limits) -> Iterator[Orbit]:
    """One orbit of each family that is born at an equilibrium of a conservative system."""
    rest = find_equilibrium(system, x0)
    if not rest._field.is_autonomous:
        raise ValueError(
            "The forcing sets this system's period, and a Map's is a whole number. Name a parameter."
        )
    values = np.asarray(rest.eigenvalues)
    on_axis = values.imag[abs(values.real) < by_precision(1e-8, 1e-4) * values.imag]
    if not len(on_axis):
        raise ValueError(
            f"No family of orbits is born at the equilibrium {vector(rest._state)}: no pair of its "
            'eigenvalues is imaginary. For "period", pass a centre of a conservative system, or one '
            "of its orbits; or name a parameter."
        )
    frequencies = sorted(on_axis.tolist(), reverse=True)
    orbits = (orbit_from_hopf(system, rest, "period", frequency=one) for one in frequencies)
    if not (
        starts := [
            *filter(None, (_within_bounds(*one, limits) for one in zip(orbits, frequencies)))
        ]
    ):
        raise ValueError(
            f"The families of this equilibrium are born at the periods "
            f"{vector(2 * np.pi / np.array(frequencies))}, and none leads into the bounds "
            f"({limits.low:g}, {limits.high:g}). Widen them."
        )
    return iter(starts)


def _near(system: Callable, x0: PyTree, parameter: str, limits: Limits) -> Iterator[Start]:
    if isinstance(x0, Orbit | Trajectory):
        yield _orbit_or_rest(system, x0) if isinstance(x0, Orbit) else find_orbit(system, x0)
    elif parameter == "period" and not _has_parameter(system, parameter):
        yield from _round_centre(system, x0, limits)
    else:
        skeleton, leaves, _ = select_parameters(system, [parameter])
        yield simplest_solution(trace_system(skeleton, leaves, read_state(x0, "x0")[0]), system, x0)


def value_at(start: Start, parameter: str) -> float:
    is_period = parameter == "period" and isinstance(start, Orbit)
    return float(start.period) if is_period else named_value(start.system, parameter)  # type: ignore[union-attr]


def first_solutions(system: Callable, x0: PyTree, parameter: str, limits: Limits) -> list[Start]:
    """Equilibria come first, and short orbits before long ones, since those are born from these."""
    if isinstance(x0, OrbitSet):
        x0 = list(x0[np.asarray(x0.success)])
    is_listed = type(x0) in (list, tuple)
    if is_listed and not x0:
        raise ValueError("`x0` is empty. Pass a state, or at least one Equilibrium or Orbit.")
    if not (is_listed and any(isinstance(one, Start | Trajectory) for one in x0)):
        return list(_near(system, x0, parameter, limits))
    starts: list[Start] = []
    for one in x0:
        if not isinstance(one, Start | Trajectory):
            raise TypeError(
                f"A list of starts holds Equilibriums and Orbits, not {one!r}. Pass a state through "
                "`find_equilibrium` first."
            )
        own = system
        if (
            parameter != "period"
            and isinstance(one, Start)
            and _has_parameter(one.system, parameter)
        ):
            limits.require_within("start", parameter, value := value_at(one, parameter))
            own = with_value(system, parameter, value)
        starts += _near(own, one, parameter, limits)
    return sorted(starts, key=lambda one: float(one.period) if isinstance(one, Orbit) else 0.0)
