"""The small orbits that are born at a Hopf point."""

import dataclasses
from collections.abc import Callable, Iterator

import diffrax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.precision import by_precision, default_tolerance, epsilon, integer, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._dynamics.display import vector as as_text
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.parameters import select
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._problems.bifurcation.hopf import (
    Oscillation,
    critical_frequencies,
    find_hopf,
    mode_sizes,
)
from jaxorbit._problems.bifurcation.modes import are_parallel, each_mode_once, mixtures
from jaxorbit._problems.bifurcation.orbit_switching import closed_near, parameter_shift, step_off
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.find import equilibrium_of, read_state
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._problems.orbit.branch.setup import corrector_for, usual_segments
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.stiffness import explicit_steps, is_stiff_at
from jaxorbit._propagation.curve import Curve, equal_nodes, node_count
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.ode import propagator_for, stiff_propagator

# Beside a fold of the equilibrium, the solve has a long and narrow valley to follow.
_HOPF_ITERATIONS = 200
_HOPF_SIZES = (1, 4, 0.2, 16, 0.04)
# An orbit that is lost in rounding is enlarged by a factor in this range, again and again.
_ENLARGEMENT, _LARGEST_HOPF_SIZE = (2, 16), 1e4
# For room to spare, the parameter moves by no more than so many hundredths of its bounds.
_FURTHEST = 5


def _rounding_error(point: OrbitPoint) -> float:
    """Roughly how far rounding alone moves `point`, relative to its size."""
    singular_values = point.singular_values
    softest = singular_values[singular_values > by_precision(1e-8, 1e-4)].min()
    return float(epsilon() * np.max(abs(point.nodes) / point.scale) / softest)


def orbit_from_hopf(
    system: Callable,
    equilibrium: PyTree,
    parameter: str,
    *,
    frequency: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Orbit:
    """A small orbit born at a Hopf point, with `parameter` at the value where it exists.

    Args:
        system: An autonomous system, with the parameter near the Hopf point.
        equilibrium: A guess of the equilibrium, which is followed to the nearest Hopf point.
        parameter: A name, or "period" for the family round a centre of a conservative system.
        frequency: Picks the pair of eigenvalues nearest ±i·frequency. If None, it is the pair
            that crosses the imaginary axis first, and of several on the axis, the fastest.
        solver: As for `find_orbit`. If None, a stiff system gets an implicit scheme.

    Returns:
        The orbit, for `continue_orbit`. Its `system` holds the value of the parameter.

    Raises:
        ValueError: If the system depends on t or is a `Map`, `parameter` is not one of its own, or
            no equilibrium or no Hopf point is found.
        TypeError: If `equilibrium` is neither a state nor an `Equilibrium`.
        OrbitError: If there is a Hopf point, but no small orbit is found near it.

    Example:
        >>> orbit = jo.orbit_from_hopf(jo.systems.Lorenz(rho=25.0), [8, 8, 24], "rho")
        >>> print(f"{orbit.system.rho:.1f} {orbit.period:.2f}")  # near 470 / 19 and 2π √(19 / 1760)
        24.7 0.65
    """
    layout, x = read_state(equilibrium, "equilibrium")
    skeleton, leaves, _ = select(system, [] if parameter == "period" else [parameter])
    field = trace_system(skeleton, leaves, layout)
    if not field.is_autonomous:
        raise ValueError(
            "A Hopf point belongs to an equilibrium of a flow, so the system must not depend on t, "
            "nor be a Map."
        )
    rest = equilibrium_of(field, UserStructure(layout, skeleton, None), x, None)
    if not rest.success:
        raise ValueError(
            f"No equilibrium was found near {as_text(x)}. Pass a state at which the field nearly "
            "vanishes."
        )
    return small_orbit(find_hopf(rest, parameter, frequency), parameter, solver, None)


@by_kind()
def curve_at_birth(
    field: Dynamics,
    x: Array,
    period: Array,
    accuracy: Accuracy,
    solver: diffrax.AbstractSolver | None,
) -> Curve:
    """The equilibrium `x` as an orbit, with the propagator for those that are born there."""
    is_stiff = solver is None and is_stiff_at(field, x[None], period, explicit_steps(field))
    propagator = stiff_propagator(field) if is_stiff else propagator_for(field, solver)
    return Curve(field, None, x[None], real([0, 1]), period, accuracy, propagator)


def small_orbit(
    oscillation: Oscillation,
    parameter: str,
    solver: diffrax.AbstractSolver | None,
    source: Bifurcation | None,
) -> Orbit:
    rest, mode = to_host(oscillation.equilibrium), oscillation.mode()
    period = 2 * np.pi / oscillation.frequency
    # A component outside the mode, like the x of a vertical oscillation, moves at second order.
    sizes = 2 * mode_sizes(mode)
    scale = real(np.where(sizes > by_precision(1e-12, 1e-6) * sizes.max(), sizes, sizes.max()))
    tolerance = real(default_tolerance())
    accuracy = Accuracy(tolerance, tolerance, scale, scale < 0)
    nodes, zero = real(rest._state[None]), integer(0)
    curve = curve_at_birth(rest._field, nodes[0], real(period), accuracy, solver)
    orbit = Orbit(rest.x, tolerance, tolerance, zero, zero, curve, None, rest._structure)
    corrector, orbit = corrector_for(orbit, parameter, 1.0, None, keeps_solver=solver is not None)
    corrector.needs_multipliers = False
    corrector.problem = dataclasses.replace(
        corrector.problem, max_iterations=integer(_HOPF_ITERATIONS)
    )
    count = usual_segments(orbit._curve)[0]
    wave = (np.exp(2j * np.pi * np.arange(count)[:, None] / count) * mode).real
    vector = np.append(
        np.tile(nodes, (count, 1)), corrector.vector_of(orbit._curve, 1)[len(mode) :]
    )
    change = np.append(wave, np.zeros(corrector.problem.scalar_count))
    of_size = lambda size: step_off(corrector, vector, size * change, size * scale)
    for size in _HOPF_SIZES:
        found = closed_near(corrector, vector, size * change, size * scale)
        while found and found.result is RESULTS.inaccurate and size < _LARGEST_HOPF_SIZE:
            size *= np.clip((found.error / tolerance) ** 0.5, *_ENLARGEMENT)
            found = closed_near(corrector, vector, size * change, size * scale)
        if found and found.found:
            # The parameter moves as the square of the size, and must stay within the bounds.
            if source is not None and (excess := parameter_shift(found, source)) > 1:
                smaller = of_size(size / (2 * excess**0.5))
                found, size = (smaller, size / (2 * excess**0.5)) if smaller else (found, size)
            # Rounding matters less as the square of the size. A branch needs room to spare.
            growth = min((10 * _rounding_error(found) / tolerance) ** 0.5, 10)
            if source is not None:
                growth = min(
                    growth, (_FURTHEST / (parameter_shift(found, source) + epsilon())) ** 0.5
                )
            larger = (of_size(size * factor) for factor in (growth, growth**0.5) if factor > 1.5)
            return corrector.orbit(next(filter(None, larger), found))
    raise OrbitError(
        f"There is a Hopf point with period {period:.6g}, but no small orbit was found near "
        "it. If another pair of eigenvalues is on the axis too, choose one with `frequency`; if you "
        "passed an explicit `solver` for a stiff system, leave it out."
    )


class HopfFork:
    def __init__(self, bifurcation: Bifurcation) -> None:
        rest, sizes = bifurcation.equilibrium, np.asarray(bifurcation._sizes)
        self.bifurcation, frequencies = bifurcation, critical_frequencies(bifurcation)
        self.is_multiple = sum(frequencies.values()) > 1
        self.oscillations = [
            (Oscillation(rest, f, sizes), count) for f, count in frequencies.items()
        ]

    def _orbit(self, oscillation: Oscillation) -> Orbit:
        return small_orbit(oscillation, self.bifurcation.parameter, None, self.bifurcation)

    def _tries(
        self, oscillation: Oscillation, count: int
    ) -> Iterator[tuple[Orbit, np.ndarray] | None]:
        modes = np.array([oscillation._replace(seed=k).mode() for k in range(1, 7 + count)])
        sizes = abs(modes).max(0)
        units = np.where(sizes > by_precision(1e-12, 1e-6) * sizes.max(), sizes, np.inf)
        for mixture in mixtures(modes / units, count):
            try:
                orbit = self._orbit(oscillation._replace(shape=mixture * sizes))
            except OrbitError:
                yield None
            else:
                nodes = equal_nodes(orbit._curve, node_count(orbit._curve))
                yield orbit, np.fft.fft(nodes, axis=0)[1] / units

    def leaving(self, deadline: float = np.inf) -> Iterator[Orbit]:
        """One orbit on each branch."""
        for oscillation, count in self.oscillations:
            # Two pairs that collide have only one mode.
            if count == 1 or are_parallel(*(oscillation._replace(seed=k).mode() for k in (1, 2))):
                yield self._orbit(oscillation)
            else:
                orbits = each_mode_once(self._tries(oscillation, count))
                yield next(orbits, None) or self._orbit(oscillation)
                yield from orbits
