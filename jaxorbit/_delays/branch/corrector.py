"""Branches of orbits. The tests and the endings are those of an ODE, on the samples of a `Family`."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.corrector import Position
from jaxorbit._delays.branch.family import Family, Member, generic_normal, singular
from jaxorbit._delays.orbit.harmonics import resampled, sample_times
from jaxorbit._delays.orbit.multipliers import Multipliers, Variations, logarithms, rough_spectrum
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.branch import endings
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.events import MultiplierChanges
from jaxorbit._problems.orbit.branch.point import OrbitPoint, Outcome
from jaxorbit._problems.orbit.branch.setup import corrector_type
from jaxorbit._problems.orbit.sets.columns import varying
from jaxorbit._propagation.curve import Curve, node_count

# In arclength: how far beyond a dead end a negative delay is looked for.
PAST_END = 1e-3


def multipliers_of(member: Member) -> Multipliers:
    """Only those near the unit circle are accurate."""
    profile, scalars, scale = member.solution[:3]
    field, period = member.setup.resolve(scalars)
    return rough_spectrum(Variations.of(field, profile, period, scale, member.setup.to_totals))


@dataclasses.dataclass
class DelayPoint(OrbitPoint):
    member: Member
    # Whether it was solved for on a plane of the caller's.
    has_plane: bool

    @property
    def nodes(self) -> np.ndarray:
        return self.member.samples

    @functools.cached_property
    def _reduced(self) -> tuple[np.ndarray, np.ndarray]:
        """Its Jacobian on the softest changes and on its direction, with idle columns for `fix`."""
        with on_host():
            values, modes, unmet = self.member.softest()
        count, fixed = len(values), len(self.member.setup.problem.formulation.fixed)
        matrix = np.zeros((count + 2, count + 1 + fixed), self.member.solution.scale.dtype)
        matrix[:count, :count], matrix[count:, count] = np.diag(values), (unmet, self.has_plane)
        return matrix, np.pad(np.vstack([modes, self.direction]).T, ((0, 0), (0, fixed)))

    @property
    def matrix(self) -> np.ndarray:
        return self._reduced[0]

    @property
    def expansion(self) -> np.ndarray:
        return self._reduced[1]


class _Changes(MultiplierChanges):
    @property
    def are_simple(self) -> bool:
        """Each end must know all the multipliers that are unstable at the other."""
        return (
            max(self.unstable) <= min(len(end.logs) for end in self.arc.ends) and super().are_simple
        )


@dataclasses.dataclass
class DelayOrbitCorrector(OrbitCorrector):
    family: Family = dataclasses.field(default_factory=Family)

    def __post_init__(self) -> None:
        if self.problem.scalar_count <= self.problem.field.is_autonomous:
            raise ValueError(
                'The orbits of a DelaySystem form no family in "period". Name a parameter; or free '
                "one, which then follows the period."
            )

    @property
    def moves_start(self) -> bool:
        return False

    def changes(self, arc: Arc) -> MultiplierChanges:
        return _Changes(arc, is_design=self.design is not None)

    def vector_of(self, curve: Curve, count: int) -> np.ndarray:
        with on_host():
            return self.family.vector_of(self.problem, to_host(curve), count)

    def stand_at(self, point: OrbitPoint) -> None:
        assert isinstance(point, DelayPoint)
        self.family.remember(point.member)

    def _posed(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray
    ) -> tuple[Member, bool]:
        weights = self.weights(vector, scale)
        normals = [normal if normal.any() else generic_normal(weights)]
        return self.family.posed(
            self.problem, vector, normals, (weights, scale), holds_phase=self.holds_phase
        )

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> DelayPoint:
        with on_host():
            guess, is_rough = self._posed(vector, normal, scale)
            member = self.family.solved(guess, is_rough)
            if not member.solution.error < self.problem.tol**0.5:
                member = singular(guess) or member
            return self._point(member, bool(normal.any()))

    def correct(self, predicted: np.ndarray, normal: np.ndarray, position: Position) -> DelayPoint:
        with on_host():
            guess = self._posed(predicted, normal, position.scale)[0]
            return self._point(self.family.solved(guess, False), True)

    def _point(self, member: Member, has_plane: bool) -> DelayPoint:
        columns, profile = (
            varying(self.problem.formulation, member.columns()),
            member.solution.profile,
        )
        has_trivial, period = self.problem.field.is_autonomous, columns["period"]
        logs, error, stable = np.zeros(0, complex), 0.0, np.False_
        if member.found and self.needs_multipliers:
            found = multipliers_of(member)
            logs, stable = logarithms(found.values), found.is_stable
            error = found.margin / 10 if found.error < np.inf else np.inf
        logs = np.append(np.zeros(int(has_trivial)), np.maximum(logs.real, -1e3) + 1j * logs.imag)
        rates = profile.slopes(profile.stencil(sample_times(len(member.samples)))) / period
        facts = real([]), rates, logs / period, real(error), stable
        outcome = Outcome(columns, member.vector, member.directions[0], None, None, *facts)
        return DelayPoint(outcome, float(member.vector[self.index]), has_trivial, member, has_plane)

    def moved_to(self, point: OrbitPoint, vector: np.ndarray) -> DelayPoint:
        assert isinstance(point, DelayPoint)
        with on_host():
            guess = self._posed(vector, 0 * vector, point.scale)[0]
            verdict = {"error": point.outcome.error} | dict(
                zip(("profile", "scalars"), guess.solution)
            )
            solution = point.member.solution._replace(**verdict)
            member = guess._replace(solution=solution, directions=point.member.directions)
            columns = varying(self.problem.formulation, member.columns())
        outcome = point.outcome._replace(columns=columns, vector=vector)
        return DelayPoint(outcome, float(vector[self.index]), point.has_trivial, member, True)

    def _with_samples(self, point: OrbitPoint, change: np.ndarray, count: int) -> np.ndarray:
        """A `change` of the vector of `point`, for so many samples."""
        on_samples, scalars = np.split(change, [point.nodes.size])
        return np.append(resampled(on_samples.reshape(point.nodes.shape), count), scalars)

    def on_own_nodes(self, point: OrbitPoint, direction: np.ndarray) -> np.ndarray:
        return self._with_samples(point, direction, node_count(self.orbit(point)._curve))

    def refined(self, point: OrbitPoint, position: Position, *, is_stuck: bool) -> tuple | None:
        """With more harmonics, once the orbit has outgrown those that it has."""
        curve = self.orbit(point)._curve
        if (count := node_count(curve)) <= len(point.nodes):
            return None
        vector = self.vector_of(curve, count)
        normal = self.weights(vector, position.scale) * self._with_samples(
            point, position.direction, count
        )
        finer = self.solve(vector, normal, position.scale)
        return (self, finer) if finer.found else None

    def reason_for_failure(self, points: Sequence[OrbitPoint], position: Position) -> str:
        reason = endings.reason_for_failure(self, points, position)
        if reason != "step_too_small":
            return reason
        normal = self.weights(position.vector, position.scale) * position.direction
        beyond = self.correct(position.vector + PAST_END * position.direction, normal, position)
        return (
            beyond.result.name
            if beyond.result in (RESULTS.negative_delay, RESULTS.grazing)
            else reason
        )


corrector_type.register(DelayDynamics, lambda field: DelayOrbitCorrector)
