"""Stepping onto the other branches through a doubling or a branch point of orbits."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.precision import by_precision, default_tolerance, real
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.function import require_unchanged, split, trace_symmetry
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._linalg.decompositions import singular_triplets
from jaxorbit._problems.bifurcation.modes import each_mode_once, mixtures
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.point import OrbitPoint
from jaxorbit._problems.orbit.branch.setup import corrector_for, settle_phase
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._propagation.curve import Curve, node_count, states_at

# Deep in a cascade, only the shortest of these ends before the next doubling.
DISTANCES = (0.02, 0.005, 0.001, 0.08, 2e-4, 4e-5)
_NEAREST = 1e-5


class _Twice(eqx.Module):
    once: Callable

    def __call__(self, x: PyTree) -> PyTree:
        return self.once(self.once(x))


@by_kind("field")
def twice_round(curve: Curve) -> Curve:
    """On as many nodes if they will do. It still has its old symmetry."""
    twice = dataclasses.replace(curve, period=2 * curve.period)
    count = curve.propagator.segments(twice, len(curve.nodes))
    times = real(np.linspace(0, 1, count + 1))
    nodes = np.asarray(states_at(curve, np.True_, twice.period * times[:-1]))
    return dataclasses.replace(twice, nodes=nodes, times=times)


def _doubled(orbit: Orbit) -> Orbit:
    structure, symmetry = orbit._structure, orbit._curve.symmetry
    if symmetry is not None:
        require_unchanged(trace_symmetry, symmetry, structure.symmetry, structure.layout)
        skeleton, leaves = split(_Twice(orbit.symmetry))
        symmetry = trace_symmetry(skeleton, leaves, structure.layout)
        structure = dataclasses.replace(structure, symmetry=skeleton)
    curve = dataclasses.replace(twice_round(orbit._curve), symmetry=symmetry)
    return dataclasses.replace(orbit, _curve=curve, _structure=structure)


def step_off(
    corrector: OrbitCorrector, vector: np.ndarray, change: np.ndarray, scale: np.ndarray
) -> OrbitPoint | None:
    """The orbit near `vector + change` on the plane across `change`, if there is one."""
    point = closed_near(corrector, vector, change, scale)
    return point if point and point.found else None


def closed_near(
    corrector: OrbitCorrector, vector: np.ndarray, change: np.ndarray, scale: np.ndarray
) -> OrbitPoint | None:
    """The same, though it may be less accurate than `tol`."""
    weights = corrector.weights(vector, scale)
    point = corrector.solve(vector + change, weights * change, scale)
    miss = (point.vector - vector - change)[: point.nodes.size]
    near = weights[: len(miss)] @ miss**2 < 100 * weights @ change**2
    return point if np.isfinite(point.error) and near else None


def _singular_point(
    corrector: OrbitCorrector, vector: np.ndarray, across: np.ndarray, scale: np.ndarray
) -> OrbitPoint:
    """The solve is singular there and may never settle, but only its Jacobian is needed."""
    point = corrector.solve(vector, across, scale)
    if point.null_direction is not None:
        return point
    problem = dataclasses.replace(corrector.problem, tol=real(by_precision(1e-5, 1e-3)))
    return dataclasses.replace(corrector, problem=problem).solve(
        vector, across, scale, default_tolerance()
    )


def _null_space(point: OrbitPoint) -> list[np.ndarray]:
    if (first := point.null_direction) is None or point.expansion is None:
        return [] if first is None else [first]
    movable = point.expansion.any(0)
    _, values, right = singular_triplets(point.matrix[:, movable])
    count = max(int(np.sum(values < by_precision(1e-6, 1e-3))), 1)
    return list(right[-count:] @ point.expansion[:, movable].T)


def parameter_shift(point: OrbitPoint, bifurcation: Bifurcation) -> float:
    """The change of the parameter, in hundredths of its bounds."""
    return float(abs(point.value - bifurcation.value) / bifurcation._span / 0.01)


def _remoteness(point: OrbitPoint, bifurcation: Bifurcation) -> float:
    """Above 1 if the next bifurcation, or a bound, may well lie between the two."""
    return max(parameter_shift(point, bifurcation), min(map(abs, point.logs), default=0) / 0.2)


class OrbitFork:
    """The bifurcation as a solution of the equations of the branches that leave it."""

    def __init__(self, bifurcation: Bifurcation) -> None:
        doubles = bifurcation.kind == "period_doubling"
        orbit = _doubled(bifurcation.orbit) if doubles else bifurcation.orbit
        corrector, orbit = corrector_for(orbit, bifurcation.parameter, bifurcation._span, None)
        vector = corrector.vector_of(orbit._curve, node_count(orbit._curve))
        scale = self._sizes(orbit._curve)
        # A doubled orbit starts with twice the period.
        self.bifurcation = dataclasses.replace(bifurcation, value=vector[corrector.index])
        settle_phase(corrector, vector, scale)
        self.corrector, self.vector, self.scale = corrector, vector, scale
        self.weights = weights = corrector.weights(vector, scale)
        across = (
            corrector.parameter_axis(len(vector)) if doubles else weights * bifurcation._direction
        )
        self.nulls = _null_space(_singular_point(corrector, vector, across, scale))

    @property
    def is_multiple(self) -> bool:
        return len(self.nulls) > 1

    def _sizes(self, curve: Curve) -> np.ndarray:
        """A component at rest, like the z of a planar orbit, may be the very one that starts to move."""
        scale = np.asarray(curve.accuracy.scale)
        return np.where(np.ptp(curve.nodes, axis=0) < 1e-6 * scale, scale.max(), scale)

    def _along(self, null: np.ndarray, distances: tuple[float, ...]) -> OrbitPoint | None:
        weights = self.weights
        null = null / np.sqrt(weights @ null**2) * np.sign(null[np.argmax(weights * null**2)])
        at = lambda distance: step_off(self.corrector, self.vector, distance * null, self.scale)
        for distance in distances:
            if found := at(distance):
                # Both the parameter and the multiplier move as the square of the distance.
                while (excess := _remoteness(found, self.bifurcation)) > 1 and abs(
                    distance
                ) > _NEAREST:
                    null = null if len(self.nulls) == 1 else (found.vector - self.vector) / distance
                    distance /= 2 * excess**0.5
                    found = at(distance) or found
                return found
        return None

    def _tries(self) -> Iterator[tuple[OrbitPoint, np.ndarray] | None]:
        roots = np.sqrt(self.weights)
        basis = np.linalg.qr((self.nulls * roots).T)[0].T
        for mixture in mixtures(basis, len(basis)):
            found = self._along(mixture / roots, DISTANCES[:2])
            yield (found, basis @ (roots * (found.vector - self.vector))) if found else None

    def _on_single_mode(self, null: np.ndarray) -> Iterator[OrbitPoint | None]:
        yield self._along(null, DISTANCES)

    def leaving(self, deadline: float = np.inf) -> Iterator[Orbit]:
        """One orbit on each branch."""
        if len(self.nulls) > 1:
            points = each_mode_once(self._tries())
        else:
            points = filter(None, itertools.chain(*map(self._on_single_mode, self.nulls)))
        if (first := next(points, None)) is None:
            raise OrbitError(
                f"No orbit was found on another branch through this {self.bifurcation.kind}. It may "
                "be degenerate: try `find_orbit` from a point displaced along "
                "`floquet(orbit).vectors`.",
                self.bifurcation.orbit,
            )
        return map(self.corrector.orbit, itertools.chain([first], points))
