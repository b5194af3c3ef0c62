"""Curves of the bifurcations of orbits, in two parameters."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.corrector import PARAMETER_UNIT, BranchSettings, Position
from jaxorbit._continuation.equation_corrector import Zero
from jaxorbit._delays.branch.corrector import PAST_END, multipliers_of
from jaxorbit._delays.branch.critical import Located, Locus, problem_for, product
from jaxorbit._delays.branch.family import Member, generic_normal
from jaxorbit._delays.equilibrium.branches import DelayEquilibriumCurve
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.results import RESULTS, OrbitError
from jaxorbit._linalg.decompositions import singular_triplets
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._problems.bifurcation.critical import NullSpace, extras
from jaxorbit._problems.bifurcation.curve import curve_type
from jaxorbit._problems.bifurcation.curve_corrector import CurveCorrector, TwoParameterCorrector
from jaxorbit._problems.bifurcation.curve_events import CurveFacts, CurvePoint, TestValue
from jaxorbit._problems.bifurcation.orbit_curves import RESONANCES, vanishing
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.common.user_tests import USER_KINDS
from jaxorbit._problems.orbit.branch.halving import step_short_of_halving
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._propagation.curve import node_count


class DelayOrbitCurve(CurveCorrector):
    """A point's `null` space holds the gradient of the test on the left, and on the right the change
    that moves the parameters least."""

    def __init__(self, source: Bifurcation, parameter: str, span: float, tol: float) -> None:
        orbit, names, count = source.orbit, [source.parameter, parameter], extras(source.kind)
        field, self.structure, slots = with_parameters(orbit._curve.field, orbit._structure, names)
        self.source, self.kind, self.size = source, source.kind, field.size
        curve = dataclasses.replace(orbit._curve, field=field)
        with on_host():
            self.locus = Locus(source, self.structure, problem_for(curve, field, slots, tol))
            own = self.locus.family.vector_of(self.locus.problem, curve, node_count(curve))
        vector = np.append(own, [source._pair] * count).astype(float)
        self.entries, self.length = len(own) - self.locus.problem.scalar_count, len(own)
        TwoParameterCorrector.__init__(self, BranchSettings(-1 - count, span), vector, tol)
        first = PARAMETER_UNIT * float(source._span)
        self.first_scale = np.concatenate([curve.accuracy.scale, [first], np.ones(count)])
        self._null: NullSpace | None = None

    @property
    def scalar_count(self) -> int:
        return len(self.origin) - self.entries

    def solution_units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.append(
            np.tile(scale, self.entries // self.size), vector[self.entries : self.index - 1]
        )

    def state_scale(self, position: Position, point: CurvePoint) -> np.ndarray:
        propagator = self.locus.problem.formulation.propagator
        return propagator.carried_scale(position.scale[: self.size], point.scale[: self.size])

    def identifying(self, weights: np.ndarray) -> np.ndarray:
        # The phase of an autonomous orbit drifts round a loop.
        return weights * (
            np.arange(len(weights)) >= self.entries * self.locus.problem.field.is_autonomous
        )

    def stand_at(self, point: CurvePoint) -> None:
        self._null = None if point.known is None else point.facts.null

    def _sizes(self, vector: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.weights(vector, scale)[: self.length], scale[: self.size]

    def _normal(self, normal: np.ndarray, near: NullSpace | None) -> np.ndarray:
        """On the orbit alone. The cosine of a torus point is a function of that."""
        own = normal[: self.length]
        return own if near is None or len(normal) == self.length else own + normal[-1] * near.onward

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> CurvePoint:
        sizes, near = self._sizes(vector, scale), self._null
        gradient = None if near is None else near.left
        with on_host():
            own = self._normal(normal, near)
            located = self.locus.located(vector[: self.length], [own], sizes, vector[-1], gradient)
        if not self.locus.has_settled(located):
            return Zero(vector, np.nan * vector, vector[self.index], located.error, False, scale)
        (member, _, values), gradients = located.tested, located.gradients
        slopes = member.directions @ gradients[0]
        direction = member.directions[1] - slopes[1] / slopes[0] * member.directions[0]
        direction = np.append(direction, gradients[1] @ direction)[: len(vector)]
        solved = np.append(member.vector, values[1])[: len(vector)].astype(float)
        scale = np.append(member.solution.scale, scale[self.size :])
        point = Zero[CurveFacts](
            solved, direction / (normal @ direction), solved[self.index], located.error, True, scale
        )
        point.known = self._facts(located, sizes[0])
        return point

    def _facts(self, located: Located, weights: np.ndarray) -> CurveFacts:
        (member, multipliers, values), roots = located.tested, np.sqrt(weights)
        axes = np.linalg.qr((member.directions * roots).T)[0].T
        right = singular_triplets(axes[:, -2:].T)[2][-1] @ axes / roots
        if self._null is not None and weights @ (right * self._null.right) < 0:
            right = -right
        gradient, noise, tests = located.gradients[0], by_precision(1e-7, 1e-3), {}
        if self.kind == "torus":
            tests = {
                name: TestValue((cosine - values[1]) * (cosine or 1), self.tol, abs(cosine) == 1)
                for name, cosine in RESONANCES.items()
            }
        elif multipliers is not None:
            root, name = (1, "resonance_1_1") if self.kind == "fold" else (-1, "resonance_1_2")
            others = np.delete(multipliers.values, np.argmin(abs(multipliers.values - root)))
            tests = {
                name: TestValue(product(others, root), noise),
                "fold_flip": TestValue(product(others, -root), noise),
            }
        if self.kind == "fold":
            tests["cusp"] = TestValue(
                gradient @ right / np.linalg.norm(gradient / roots), by_precision(1e-3, 3e-2)
            )
        axis = right * roots if self.kind == "fold" else np.ones(1)
        null = NullSpace(right, gradient, None, located.gradients[1])
        return CurveFacts(null, (axis, axis), tests, Spectrum(np.zeros(0), np.zeros(0)))

    def tested(
        self, point: CurvePoint, jacobian: np.ndarray, facts: CurveFacts
    ) -> tuple[bool, CurveFacts]:
        """Each solve has verified its own."""
        return True, facts

    def interpolated(
        self, vector: np.ndarray, direction: np.ndarray, beside: CurvePoint
    ) -> CurvePoint:
        point = self.solve(vector, self.weights(vector, beside.scale) * direction, beside.scale)
        return dataclasses.replace(point, direction=direction)

    def across(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        weights = self.weights(vector, scale)
        normal = np.pad(generic_normal(weights[: self.length], 2), (0, len(vector) - self.length))
        direction = self.solve(vector, normal, scale).direction
        return np.copysign(1, direction[self.index]) * weights * direction

    def _of_orbit(self, position: Position) -> Position:
        vector, direction = (v[: self.length] for v in position[:2])
        return position._replace(
            vector=vector, direction=direction, scale=position.scale[: self.size]
        )

    def allowed_step(self, position: Position) -> float:
        return step_short_of_halving(self.locus.problem, self._of_orbit(position))

    def after_misfit(self, point: CurvePoint, position: Position, length: float) -> int:
        # These solves are slow, and a shorter step seldom helps one that has come down to its noise.
        return 0 if point.found else 10 if point.error < 1e4 * self.tol else 3

    def reason_to_stop(self, points: Sequence[CurvePoint], position: Position) -> str | None:
        ending = vanishing(self.locus.problem, points, self._of_orbit(position), is_stuck=False)
        return super().reason_to_stop(points, position) or ending

    def reason_for_failure(self, points: Sequence[CurvePoint], position: Position) -> str:
        if ending := vanishing(self.locus.problem, points, self._of_orbit(position), is_stuck=True):
            return ending
        beyond = self._member(
            position.vector + PAST_END * position.direction, position.direction, position.scale
        )
        return (
            "negative_delay"
            if beyond.solution.result == RESULTS.negative_delay
            else "step_too_small"
        )

    def _member(self, vector: np.ndarray, direction: np.ndarray, scale: np.ndarray) -> Member:
        """The orbit at a vector of the curve, which needs no test."""
        sizes, family = self._sizes(vector, scale), self.locus.family
        normals = [generic_normal(sizes[0]), sizes[0] * direction[: self.length]]
        with on_host():
            return family.solved(
                *family.posed(self.locus.problem, vector[: self.length], normals, sizes)
            )

    def solution(self, point: CurvePoint) -> Orbit:
        member = self._member(point.vector, point.direction, point.scale)
        with on_host():
            orbit = self.locus.orbit(member)
        if not member.found:
            raise OrbitError(
                f"An orbit of this curve could not be solved for again ({orbit.result}).", orbit
            )
        return orbit

    def is_stable(self, point: CurvePoint) -> bool:
        found = multipliers_of(self._member(point.vector, point.direction, point.scale))
        count = 0 if self.kind in USER_KINDS else 2 if self.kind == "torus" else 1
        others = sorted(abs(found.values), key=lambda modulus: abs(modulus - 1))[count:]
        return bool(max(others, default=0) <= 1 + found.margin)

    def bifurcation(self, point: CurvePoint) -> Bifurcation:
        return dataclasses.replace(
            self.described(point, orbit=self.solution(point)), _direction=None
        )


@curve_type.register(DelayDynamics)
def _curve_type(field: DelayDynamics, source: Bifurcation) -> Callable[..., TwoParameterCorrector]:
    if source.orbit is not None:
        return DelayOrbitCurve
    return (
        curve_type.of_kind(Dynamics)(field, source)
        if source.kind in USER_KINDS
        else DelayEquilibriumCurve
    )
