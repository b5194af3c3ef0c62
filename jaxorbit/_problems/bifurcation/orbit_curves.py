"""Curves of folds, period doublings, torus points and branch points of orbits."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, integer, real
from jaxorbit._backend.tiers import in_working_precision
from jaxorbit._continuation.corrector import Position
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.bifurcation.critical import NullSpace
from jaxorbit._problems.bifurcation.curve_corrector import CurveCorrector
from jaxorbit._problems.bifurcation.curve_events import CurveFacts, CurvePoint, TestValue
from jaxorbit._problems.bifurcation.pencils import OrbitPencil
from jaxorbit._problems.bifurcation.posing import extra_of, for_tests, orbit_at, periodic_for
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.common.user_tests import USER_KINDS
from jaxorbit._problems.orbit.branch.halving import halves_close_in, step_short_of_halving
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._problems.orbit.stability.multipliers import analyse
from jaxorbit._propagation.mesh import Accuracy

# The cosine of the critical multipliers' angle at each strong resonance.
RESONANCES = {
    "resonance_1_1": 1.0,
    "resonance_1_2": -1.0,
    "resonance_1_3": -0.5,
    "resonance_1_4": 0.0,
}
# Precise equations have a mesh this much finer.
_FINER = 3e-3
# An orbit that has slid off a fold must still be this much nearer to a multiplier of 1 than of -1.
# Further off, the tests for special points read only the slide.
_STILL_CRITICAL = 1e-3
# An orbit has shrunk to a point at the first share of its largest size; or at the second, if
# rounding errors end the curve there.
_VANISHED, _VANISHING = 1e-2, 0.5
# Likewise for the growth of the period on the way to a homoclinic orbit.
_EXPLODED, _EXPLODING = 20, 1.25
# A solve that stalls at a smaller error than this is tried with precise equations.
_CLOSE = 1e-3
# Over a step this short, the curve's own bend is hardly why a prediction misses.
_STRAIGHT = 1e-3


def vanishing(
    problem: Problem, points: Sequence[CurvePoint], position: Position, *, is_stuck: bool
) -> str | None:
    """Why a curve ends, if its orbit is shrinking to a point or its halves are drawing together."""
    if halves_close_in(problem, position, 3e-2 if is_stuck else by_precision(1e-4, 1e-2)):
        return "period_halved"
    sizes = np.array([point.scale[: problem.field.size].max() for point in points])
    is_small = sizes[-1] < (_VANISHING if is_stuck else _VANISHED) * sizes.max()
    if is_small and sizes[-1] <= sizes[-3:].min():
        return "hopf_point" if problem.field.is_autonomous else "equilibrium"
    return None


class OrbitCurve(CurveCorrector):
    def __init__(self, source: Bifurcation, parameter: str, span: float, tol: float) -> None:
        orbit, names = source.orbit, [source.parameter, parameter]
        field, self.structure, slots = with_parameters(orbit._curve.field, orbit._structure, names)
        with on_host():
            base, own = periodic_for(orbit, field, slots, real(tol))
            own = np.append(own, _parameters.read(field, slots))
            base, vector = base.through(own), np.append(own, extra_of(source)).astype(float)
        self.size, self.entries = field.size, base.entries
        # Whether the gradient has all its digits, and not six.
        self.is_precise = False
        super().__init__(source, base, vector, np.asarray(base.accuracy.scale, float), span, tol)

    @property
    def base(self) -> OrbitPencil:
        assert isinstance(self.critical.base, OrbitPencil)
        return self.critical.base

    @property
    def scalar_count(self) -> int:
        return super().scalar_count + self.base.size - self.base.entries

    def own(self, vector: np.ndarray) -> np.ndarray:
        """Without any extra."""
        return real(self.critical.of_base(vector))

    def _use(self, base: OrbitPencil) -> None:
        self.critical = dataclasses.replace(self.critical, base=base)

    def _use_mesh_like(self, accuracy: Accuracy) -> None:
        accuracy = for_tests(accuracy, self.tol * (_FINER if self.is_precise else 1))
        self._use(dataclasses.replace(self.base, accuracy=accuracy))

    def solution_units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        period = vector[self.base.entries : self.index - 1]
        return np.concatenate([scale[np.arange(self.base.entries) % len(scale)], period])

    def state_scale(self, position: Position, point: CurvePoint) -> np.ndarray:
        own = point.facts.verified.grid.accuracy.scale
        return self.base.problem.formulation.propagator.carried_scale(
            position.scale[: len(own)], own
        )

    def identifying(self, weights: np.ndarray) -> np.ndarray:
        # The phase of an autonomous orbit drifts round a loop.
        return weights * (
            np.arange(len(weights)) >= self.base.entries * self.base.field.is_autonomous
        )

    def move_to(self, origin: np.ndarray, scale: np.ndarray) -> None:
        super().move_to(origin, scale)
        self._use(self.base.through(self.own(origin)))

    def stand_at(self, point: CurvePoint) -> None:
        stored = self.base.accuracy._replace(scale=real(point.scale[: self.size]))
        self._use_mesh_like(stored if point.known is None else point.facts.verified.grid.accuracy)
        super().stand_at(point)

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, NullSpace]:
        return self.critical.linearised(real(vector), self.own_sizes, precise=self.is_precise)

    @property
    def zigzags(self) -> bool:
        return self.is_precise and self.critical.may_slide

    def has_settled(self, change: np.ndarray, direction: np.ndarray) -> bool:
        if not self.is_precise:
            return super().has_settled(change, direction)
        # Noise in the orbit also moves the solution along the curve, which is no error.
        size = self.base.size
        along = direction[size:] / np.linalg.norm(direction[size:])
        across = change[size:] - along * (along @ change[size:])
        return self.critical.has_settled(np.append(change[:size], across), self.tol)

    def _become_precise(self) -> None:
        self.is_precise = True
        self._use_mesh_like(self.base.accuracy)

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> CurvePoint:
        """A gradient of six digits and the usual mesh serve until a solve stalls near the curve."""
        point = super().solve(vector, normal, scale)
        if self.is_precise or not self.tol < point.error < _CLOSE:
            return point
        self._become_precise()
        return super().solve(vector, normal, scale)

    def after_misfit(self, point: CurvePoint, position: Position, length: float) -> int:
        if point.found:
            # A rough gradient can point off the curve, and then only the shortest steps fit.
            if length < _STRAIGHT:
                self._become_precise()
            return 0
        # A shorter step seldom helps a solve that has come down to its noise.
        return 5 if (point.error**2 if self.zigzags else point.error) < 1e3 * self.tol else 1

    def of_orbit(self, position: Position) -> Position:
        vector, direction = (self.critical.of_base(v) for v in position[:2])
        scale = position.scale[: self.base.field.size]
        return Position(vector, direction, position.bend, scale, *position[4:])

    def allowed_step(self, position: Position) -> float:
        return step_short_of_halving(self.base.problem, self.of_orbit(position))

    def _other_multiplier(self, point: CurvePoint, null: NullSpace, multiplier: float) -> TestValue:
        """It vanishes where the orbit also has this multiplier."""
        size = self.base.size
        units = self.sizes(point.vector, point.scale)[:size]
        assert null.pencil is not None
        matrix = (null.pencil.opened - multiplier * null.pencil.closing)[:, :size]
        sign, log = np.linalg.slogdet(matrix * units / units[:, None])
        if size > self.base.entries:
            # The section's row is as long as the orbit is fast at its first node.
            log -= np.log(np.sum((matrix[-1] * units) ** 2) / units[-1])
        return TestValue(sign * np.exp(np.minimum(log, 80)), by_precision(1e-9, 1e-4))

    def tested(
        self, point: CurvePoint, jacobian: np.ndarray, facts: CurveFacts
    ) -> tuple[bool, CurveFacts]:
        solution, null = self.base.verified(self.own(point.vector)), facts.null
        # On a branch point that solve is ill posed, and drifts along the other branch.
        slack = 1e4 if self.kind == "branch_point" else 10
        is_true = (solution.result == RESULTS.successful) & (solution.error <= slack * self.tol)
        if self.kind == "torus":
            tests = {
                name: TestValue(
                    (cosine - point.vector[-1]) * (cosine or 1), self.tol, abs(cosine) == 1
                )
                for name, cosine in RESONANCES.items()
            }
        elif self.kind == "period_doubling":
            flip = self._other_multiplier(point, null, 1.0)
            tests = {"resonance_1_2": self.jordan_test(null), "fold_flip": flip}
        else:
            flip = self._other_multiplier(point, null, -1.0)
            tests = {"resonance_1_1": self.jordan_test(null), "fold_flip": flip}
            if self.zigzags and point.error > self.tol:
                own = self._other_multiplier(point, null, 1.0)
                is_true &= abs(own.value) <= _STILL_CRITICAL * abs(flip.value)
        if self.kind == "fold":
            # The gradient comes from differences.
            tests["cusp"] = self.cusp_test(point, jacobian, null, by_precision(1e-5, 1e-2))
        return is_true, facts._replace(tests=tests, solution=solution)

    def _ending(
        self, points: Sequence[CurvePoint], position: Position, *, is_stuck: bool
    ) -> str | None:
        if ending := vanishing(
            self.base.problem, points, self.of_orbit(position), is_stuck=is_stuck
        ):
            return ending
        if self.base.field.is_autonomous:
            periods = np.array([point.vector[self.entries] for point in points])
            has_grown = periods[-1] > (_EXPLODING if is_stuck else _EXPLODED) * periods.min()
            if has_grown and self._lingers(points[-1]):
                return "period_exploded"
        return None

    def _lingers(self, point: CurvePoint) -> bool:
        """Whether the orbit all but stops somewhere, as it does beside a saddle."""
        with on_host():
            curve = self.base.curve(self.own(point.vector), self.base.accuracy)
            speeds = abs(rates(curve.field, 0, curve.nodes)) / point.scale[: self.size]
        return bool(speeds.max(1).min() * curve.period < 0.1)

    def reason_to_stop(self, points: Sequence[CurvePoint], position: Position) -> str | None:
        return super().reason_to_stop(points, position) or self._ending(
            points, position, is_stuck=False
        )

    def reason_for_failure(self, points: Sequence[CurvePoint], position: Position) -> str:
        ending = self._ending(points, position, is_stuck=True)
        return ending or super().reason_for_failure(points, position)

    def solution(self, point: CurvePoint) -> Orbit:
        with on_host():
            accuracy, error = (
                self.base.accuracy._replace(scale=real(point.scale[: self.size])),
                real(self.tol),
            )
            curve = in_working_precision(self.base.curve(self.own(point.vector), accuracy))
        verdict = error, error, integer(0), integer(RESULTS.successful)
        return Orbit(
            self.structure.layout.unflatten(curve.nodes[0]), *verdict, curve, None, self.structure
        )

    def is_stable(self, point: CurvePoint) -> bool:
        orbit = self.solution(point)
        found = analyse(orbit._curve, orbit.success, orbit.error, least=0.0)
        count = 0 if self.kind in USER_KINDS else 2 if self.kind == "torus" else 1
        others = sorted(abs(found.nontrivial), key=lambda modulus: abs(modulus - 1))[count:]
        return bool(found.stable or max(others, default=0) <= 1 + found.error)

    def bifurcation(self, point: CurvePoint) -> Bifurcation:
        with on_host():
            own = self.own(point.vector)
            orbit = orbit_at(self.base, self.structure, own, point.facts.verified)
        return self.described(point, orbit=in_working_precision(orbit))
