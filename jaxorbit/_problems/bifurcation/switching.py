"""Stepping onto a new branch: from a bifurcation of an orbit, or from a Hopf point."""

import dataclasses
from collections.abc import Callable

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.precision import by_precision, default_tolerance, epsilon, integer, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._dynamics.display import vector as as_text
from jaxorbit._dynamics.function import require_unchanged, split, trace_symmetry
from jaxorbit._dynamics.parameters import select
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._problems.bifurcation.hopf import Oscillation, find_hopf, mode_sizes
from jaxorbit._problems.common.bifurcation import Bifurcation, require_bifurcation
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.branch.switching import switch_equilibrium
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.find import equilibrium_of, read_state
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._problems.orbit.branch.setup import corrector_for, settle_phase, usual_segments
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.stiffness import explicit_steps, is_stiff_at
from jaxorbit._propagation.curve import Curve, states_at
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.ode import propagator_for, stiff_propagator

# Deep in a cascade, only the shortest of these ends before the next doubling.
_DISTANCES = (0.02, 0.005, 0.001, 0.08, 2e-4, 4e-5)
_NEAREST = 1e-5
# Beside a fold of the equilibrium, the solve has a long and narrow valley to follow.
_HOPF_ITERATIONS = 200
_HOPF_SIZES = (1, 4, 0.2, 16, 0.04)
# An orbit that is lost in rounding is enlarged by a factor in this range, again and again.
_ENLARGEMENT, _LARGEST_HOPF_SIZE = (2, 16), 1e4


class _Twice(eqx.Module):
    once: Callable

    def __call__(self, x: PyTree) -> PyTree:
        return self.once(self.once(x))


def _doubled(orbit: Orbit) -> Orbit:
    """The orbit traversed twice, on as many nodes if they will do."""
    curve, structure = orbit._curve, orbit._structure
    twice, symmetry = dataclasses.replace(curve, period=2 * curve.period), curve.symmetry
    count = curve.propagator.segments(twice, len(curve.nodes))
    times = real(np.linspace(0, 1, count + 1))
    nodes = np.asarray(states_at(curve, np.True_, twice.period * times[:-1]))
    if symmetry is not None:
        require_unchanged(trace_symmetry, symmetry, structure.symmetry, structure.layout)
        skeleton, leaves = split(_Twice(orbit.symmetry))
        symmetry = trace_symmetry(skeleton, leaves, structure.layout)
        structure = dataclasses.replace(structure, symmetry=skeleton)
    curve = dataclasses.replace(
        curve, symmetry=symmetry, nodes=nodes, times=times, period=2 * curve.period
    )
    return dataclasses.replace(orbit, _curve=curve, _structure=structure)


def _step_off(
    corrector: OrbitCorrector, vector: np.ndarray, change: np.ndarray, scale: np.ndarray
) -> OrbitPoint | None:
    """The orbit near `vector + change` on the plane across `change`, if there is one."""
    point = _closed_near(corrector, vector, change, scale)
    return point if point and point.found else None


def _closed_near(
    corrector: OrbitCorrector, vector: np.ndarray, change: np.ndarray, scale: np.ndarray
) -> OrbitPoint | None:
    """The same, though it may be less accurate than `tol`."""
    weights = corrector.weights(vector, scale)
    point = corrector.solve(vector + change, weights * change, scale)
    miss = (point.vector - vector - change)[: point.nodes.size]
    near = weights[: len(miss)] @ miss**2 < 100 * weights @ change**2
    return point if np.isfinite(point.error) and near else None


def _null_vector(
    corrector: OrbitCorrector, vector: np.ndarray, across: np.ndarray, scale: np.ndarray
) -> np.ndarray | None:
    """The solve is singular there and may never settle, but only its Jacobian is needed."""
    null = corrector.solve(vector, across, scale).null_direction
    if null is None:
        problem = dataclasses.replace(corrector.problem, tol=real(by_precision(1e-5, 1e-3)))
        lenient = dataclasses.replace(corrector, problem=problem)
        null = lenient.solve(vector, across, scale, default_tolerance()).null_direction
    return null


def _rounding_error(point: OrbitPoint) -> float:
    """Roughly how far rounding alone moves `point`, relative to its size."""
    singular_values = point.singular_values
    softest = singular_values[singular_values > by_precision(1e-8, 1e-4)].min()
    return float(epsilon() * np.max(abs(point.nodes) / point.scale) / softest)


def _shift(point: OrbitPoint, bifurcation: Bifurcation) -> float:
    """The change of the parameter, in hundredths of its bounds."""
    return float(abs(point.value - bifurcation.value) / bifurcation._span / 0.01)


def _remoteness(point: OrbitPoint, bifurcation: Bifurcation) -> float:
    """Above 1 if the next bifurcation, or a bound, may well lie between the two."""
    return max(_shift(point, bifurcation), min(map(abs, point.logs), default=0) / 0.2)


def switch_branch(bifurcation: Bifurcation) -> Orbit | Equilibrium:
    """A solution a short way along the other branch through a bifurcation.

    The step is along the null vector of the Jacobian that is orthogonal to the old branch, for the
    doubled orbit in the case of a period doubling.

    Args:
        bifurcation: A Hopf point, a period doubling or a branch point.

    Returns:
        At a branch point of equilibria, an `Equilibrium`, for `continue_equilibrium`. Otherwise,
        and always for a `Map`, an `Orbit`, for `continue_orbit`.

    Raises:
        TypeError: If `bifurcation` is not a `Bifurcation`.
        ValueError: If it is of another kind, was not found, or is traced or a batch.
        OrbitError: If nothing is found on the other branch, as at a degenerate point.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
        >>> (doubling,) = jo.continue_orbit(orbit, "c", (2.5, 3)).bifurcations
        >>> print(f"{doubling.orbit.period:.2f} {jo.switch_branch(doubling).period:.2f}")
        5.77 11.54
    """
    require_bifurcation(bifurcation, "switch_branch")
    if bifurcation.kind not in ("hopf", "period_doubling", "branch_point"):
        raise ValueError(
            f"No other branch of equilibria or periodic orbits starts at a {bifurcation.kind}. "
            "Pass a hopf, a period_doubling or a branch_point."
        )
    if bifurcation.kind == "hopf":
        frequency, sizes = float(bifurcation._pair) ** 0.5, np.asarray(bifurcation._sizes)
        oscillation = Oscillation(bifurcation.equilibrium, frequency, sizes)
        return _small_orbit(oscillation, bifurcation.parameter, None, bifurcation)
    if bifurcation.orbit is None:
        return switch_equilibrium(bifurcation)
    return _switch_orbit(bifurcation)


def _switch_orbit(bifurcation: Bifurcation) -> Orbit:
    doubles = bifurcation.kind == "period_doubling"
    orbit = _doubled(bifurcation.orbit) if doubles else bifurcation.orbit
    corrector, orbit = corrector_for(orbit, bifurcation.parameter, bifurcation._span, None)
    vector = corrector.vector_of(orbit._curve, len(orbit._curve.nodes))
    scale = np.asarray(orbit._curve.accuracy.scale)
    # A component at rest, like the z of a planar orbit, may be the very one that starts to move.
    scale = np.where(np.ptp(orbit._curve.nodes, axis=0) < 1e-6 * scale, scale.max(), scale)
    settle_phase(corrector, vector, scale)
    weights = corrector.weights(vector, scale)
    across = corrector.parameter_axis(len(vector)) if doubles else weights * bifurcation._direction
    if (null := _null_vector(corrector, vector, across, scale)) is not None:
        null /= np.sqrt(weights @ null**2) * np.sign(null[np.argmax(weights * null**2)])
        at_distance = lambda distance: _step_off(corrector, vector, distance * null, scale)
        for distance in _DISTANCES:
            if found := at_distance(distance):
                # Both the parameter and the multiplier move as the square of the distance.
                while (excess := _remoteness(found, bifurcation)) > 1 and distance > _NEAREST:
                    distance /= 2 * excess**0.5
                    found = at_distance(distance) or found
                return corrector.orbit(found)
    raise OrbitError(
        f"No orbit was found on another branch through this {bifurcation.kind}. It may be "
        "degenerate: try `find_orbit` from a point displaced along `floquet(orbit).vectors`.",
        bifurcation.orbit,
    )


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
            "A Hopf point belongs to an equilibrium, so the system must not depend on t."
        )
    rest = equilibrium_of(field, UserStructure(layout, skeleton, None), x, None)
    if not rest.success:
        raise ValueError(
            f"No equilibrium was found near {as_text(x)}. Pass a state at which the field nearly "
            "vanishes."
        )
    return _small_orbit(find_hopf(rest, parameter, frequency), parameter, solver, None)


def _small_orbit(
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
    nodes, times, zero = real(rest._state[None]), real([0, 1]), integer(0)
    is_stiff = solver is None and is_stiff_at(
        rest._field, nodes, period, explicit_steps(rest._field)
    )
    propagator = stiff_propagator(rest._field) if is_stiff else propagator_for(rest._field, solver)
    curve = Curve(rest._field, None, nodes, times, real(period), accuracy, propagator)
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
    of_size = lambda size: _step_off(corrector, vector, size * change, size * scale)
    for size in _HOPF_SIZES:
        found = _closed_near(corrector, vector, size * change, size * scale)
        while found and found.result is RESULTS.inaccurate and size < _LARGEST_HOPF_SIZE:
            size *= np.clip((found.error / tolerance) ** 0.5, *_ENLARGEMENT)
            found = _closed_near(corrector, vector, size * change, size * scale)
        if found and found.found:
            # The parameter moves as the square of the size, and must stay within the bounds.
            if source is not None and (excess := _shift(found, source)) > 1:
                smaller = of_size(size / (2 * excess**0.5))
                found, size = (smaller, size / (2 * excess**0.5)) if smaller else (found, size)
            # Rounding matters less as the square of the size. A branch needs room to spare.
            growth = min((10 * _rounding_error(found) / tolerance) ** 0.5, 10)
            larger = (of_size(size * factor) for factor in (growth, growth**0.5) if factor > 1.5)
            return corrector.orbit(next(filter(None, larger), found))
    raise OrbitError(
        f"There is a Hopf point with period {period:.6g}, but no small orbit was found near "
        "it. If another pair of eigenvalues is on the axis too, choose one with `frequency`; if you "
        "passed an explicit `solver` for a stiff system, leave it out."
    )
