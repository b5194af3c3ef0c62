"""The orbits of a system with free parameters, each picked by planes. For the host.

A vector holds the samples of an orbit's first harmonics, and then its scalars. So it means the same
on any mesh, and each solve is free to fit its own.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxorbit._backend.precision import by_precision, integer, real
from jaxorbit._delays.mesh import Profile, equal_edges, points_of
from jaxorbit._delays.orbit.curves import profile_of, room_for
from jaxorbit._delays.orbit.equations import OnMesh, Setup
from jaxorbit._delays.orbit.find import orbit_fields
from jaxorbit._delays.orbit.harmonics import (
    interpolated,
    samples_of,
    slopes_of,
    smoothed,
    widest_interval,
)
from jaxorbit._delays.orbit.solve import WIDEST, Check, Solution, set_up, solve
from jaxorbit._delays.orbit.switches import modes_of
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.decompositions import least_squares, singular_triplets
from jaxorbit._problems.orbit.sets.columns import Columns, to_columns
from jaxorbit._problems.orbit.shooting.problem import Planes, Problem
from jaxorbit._propagation.curve import Curve

_REMEMBERED = 32
# From a known orbit further off than this, in its own size, a solve may take short steps.
_FAR = 0.3
# So many forcings look for the changes that the equations hardly resist.
_PROBES = 4


class Member(NamedTuple):
    setup: Setup
    solution: Solution
    vector: np.ndarray
    # For each plane, the change that moves it by 1 and keeps the others: of the vector, and of the nodes.
    directions: Float[np.ndarray, "planes vector"]
    changes: Float[np.ndarray, "planes nodes state"]

    @property
    def found(self) -> bool:
        return bool(self.solution.result == RESULTS.successful)

    @property
    def samples(self) -> Float[np.ndarray, "samples state"]:
        entries = len(self.vector) - len(self.solution.scalars) + self.setup.holds_period
        return self.vector[:entries].reshape(-1, len(self.solution.scale))

    def columns(self) -> Columns:
        profile = self.solution.profile
        roomy = self.solution._replace(profile=profile.with_spares(room_for(profile.count)))
        *verdict, curve = orbit_fields(self.setup, roomy)[1:]
        return {name: np.asarray(value) for name, value in to_columns(curve, *verdict).items()}

    def linearised(self) -> Check:
        profile, scalars = self.solution[:2]
        field, period = self.setup.resolve(scalars)
        modes = modes_of(field, profile, period)
        equations = OnMesh(self.setup, modes, profile.lift, self.setup.problem.tol)
        vector = equations.packed(profile, scalars)
        return Check(equations, vector, equations.findings(vector))

    def _of_change(self, check: Check, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of the vector, and that of the states at the fixed times of the check's points."""
        profile, scalars = check.equations.unpacked(check.vector)
        table = change[: len(change) - len(scalars)].reshape(len(profile.points), -1)
        table = self.setup.collocation(profile, scalars, check.equations.modes).at_fixed_times(
            table
        )
        own = change[len(change) - len(scalars) + self.setup.holds_period :]
        return np.append(smoothed(profile, table, len(self.samples)), own), table

    def with_directions(self, check: Check) -> "Member":
        jacobian, directions, changes = check.findings.jacobian, [], []
        edges, own = check.equations.unpacked(check.vector)[0].edges, self.solution.profile
        for gauge in range(len(jacobian.gauges))[-len(self.directions) :]:
            direction, table = self._of_change(check, jacobian.meeting(jacobian.along(gauge)))
            nodes = Profile(edges, np.vstack([table[-1:], table])).on(own.edges).nodes
            directions.append(direction)
            # Where a kink moves, the change at fixed times jumps, and is no use as a guess.
            changes.append(nodes * (not check.equations.modes.are_held))
        return self._replace(directions=np.array(directions), changes=np.array(changes))

    def softest(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Estimates of the least singular values of its equations, with a row for the change of the
        vector at each; and how far its direction is from keeping the conditions."""
        check = self.linearised()
        jacobian, profile, scale = (
            check.findings.jacobian,
            self.solution.profile,
            check.findings.scale,
        )
        width, gauges = jacobian.blocks.sizes.shape[1], np.zeros(len(jacobian.gauges))
        probes, responses = np.random.default_rng(0).normal(size=(_PROBES, *self.samples.shape)), []
        for probe in real(probes):
            forcing = interpolated(probe, profile.points) * scale * profile.widths[:, None]
            right = np.append(np.pad(forcing, ((0, 0), (0, width - len(scale)))), gauges)
            responses.append(
                self._of_change(check, jacobian.meeting(jacobian.matrix.solve(right)))[0]
            )
        scalars = jacobian.units[len(jacobian.columns) + self.setup.holds_period :]
        units = np.append(np.tile(scale * self.samples.size**0.5, len(self.samples)), scalars)
        if not np.isfinite(responses).all():
            return np.full(_PROBES, np.nan), np.array(responses), 0.0
        _, gains, modes = singular_triplets(np.array(responses) / units, False)
        onward = jacobian.meeting(jacobian.along(len(gauges) - 1))
        unmet = abs(jacobian.conditions @ onward) / jacobian.condition_sizes
        return 1 / gains, modes * units, unmet.max(initial=0) / abs(onward / jacobian.units).max()


class _Known(NamedTuple):
    vector: np.ndarray
    profile: Profile
    directions: np.ndarray
    changes: np.ndarray


class Family:
    """It remembers the last orbits, since a vector alone lacks their higher harmonics and their meshes."""

    def __init__(self) -> None:
        self._known = collections.deque[_Known](maxlen=_REMEMBERED)

    def remember(self, member: Member) -> None:
        self._known.append(_Known(member.vector, member.solution.profile, *member[3:]))

    def vector_of(self, problem: Problem, curve: Curve, count: int) -> np.ndarray:
        profile = profile_of(curve).without_spares()
        posed = dataclasses.replace(problem, field=curve.field, period=np.asarray(curve.period))
        vector = np.append(samples_of(_resolving(profile, count), count), posed.first_scalars())
        self._known.append(_Known(vector, profile, np.zeros((0, len(vector))), np.zeros(0)))
        return vector

    def _guess(self, vector: np.ndarray, weights: np.ndarray, shape: tuple) -> tuple[Profile, bool]:
        """The nearest known orbit, with the harmonics of `vector`; and whether that is far."""
        distance = lambda known: weights @ (known.vector - vector) ** 2
        entries, alike = np.prod(shape), (v for v in self._known if len(v.vector) == len(vector))
        if (near := min(reversed([*alike]), key=distance, default=None)) is None:
            samples = real(vector[:entries].reshape(shape))
            edges = equal_edges(int(np.ceil(1 / widest_interval(shape[0]))))
            return Profile.of(lambda t: interpolated(samples, t), edges, 0 * samples[0]), True
        profile, left, roots = near.profile, vector - near.vector, np.sqrt(weights)
        if near.changes.any() and distance(near) < _FAR**2:
            shares = least_squares((near.directions * roots).T, left * roots)
            profile = profile._replace(nodes=profile.nodes + np.tensordot(shares, near.changes, 1))
            left = left - shares @ near.directions
        profile = _resolving(profile, shape[0])
        rest = interpolated(real(left[:entries].reshape(shape)), points_of(profile.edges))
        rest[0] = rest[-1]
        return profile._replace(nodes=real(profile.nodes + rest)), distance(near) > _FAR**2

    def posed(
        self,
        problem: Problem,
        vector: np.ndarray,
        normals: Sequence[np.ndarray],
        sizes: tuple[np.ndarray, np.ndarray],
        *,
        holds_phase: bool = True,
    ) -> tuple[Member, bool]:
        """The guess for the orbit on the planes through `vector` with these `normals`, and whether it is
        rough. The `sizes` are the weights of the arclength and the scale."""
        (weights, scale), count = sizes, problem.scalar_count
        samples, scalars = vector[:-count].reshape(-1, len(scale)), real(vector[-count:])
        profile, is_rough = self._guess(vector, weights, samples.shape)
        field, _, period = problem.resolve(scalars)
        setup, scalars = set_up(dataclasses.replace(problem, field=field, period=period), profile)
        widened = lambda row: np.insert(row, samples.size, [0] * setup.holds_period)
        rows = np.zeros((len(scalars), samples.size + len(scalars)))
        if holds_phase and field.is_autonomous:
            along = slopes_of(real(samples), profile.lift) / scale
            rows[0, : samples.size] = (along / scale).ravel() / np.sum(along**2)
        rows[-len(normals) :] = [*map(widened, normals)]
        planes = Planes(real(rows), real(np.append(samples, scalars)))
        at_rest = None if problem.may_rest is None else real(scale)
        setup = dataclasses.replace(setup, planes=planes, at_rest=at_rest)
        unknown, result = real(np.inf), integer(RESULTS.stalled)
        solution = Solution(profile, scalars, real(scale), unknown, unknown, integer(0), result)
        blank = np.full((len(normals), len(vector)), np.nan)
        return Member(setup, solution, vector, blank, np.zeros(0)), is_rough

    def solved(self, guess: Member, is_rough: bool) -> Member:
        count, setup = len(guess.samples), guess.setup
        widest = min(WIDEST, widest_interval(count))
        solution, check = solve(setup, *guess.solution[:2], is_rough=is_rough, widest=widest)
        if check is None or not solution.error < np.inf:
            return guess._replace(solution=solution)
        assert setup.planes is not None
        # A plane that holds one scalar holds it exactly, so that a branch can end on a bound.
        normals, first = setup.planes.normals, guess.samples.size
        is_held = normals[np.count_nonzero(normals, 1) == 1, first:].any(0)
        solution = solution._replace(
            scalars=np.where(is_held, guess.solution.scalars, solution.scalars)
        )
        vector = np.append(
            samples_of(solution.profile, count), solution.scalars[int(setup.holds_period) :]
        )
        member = guess._replace(solution=solution, vector=vector).with_directions(check)
        if np.isfinite(member.directions).all():
            self.remember(member)
        return member


def singular(guess: Member) -> Member | None:
    """`guess` itself, if it nearly meets equations that are singular there, which no solve can settle."""
    findings = (check := guess.linearised()).findings
    gap = np.max(abs(findings.misses.core) / findings.jacobian.units[: len(findings.misses.core)])
    if not (gap < by_precision(1e-6, 1e-3) and guess.softest()[0].min() < by_precision(1e-5, 1e-2)):
        return None
    error, result = real(max(gap, guess.setup.problem.tol)), integer(RESULTS.inaccurate)
    solution = guess.solution._replace(
        scale=findings.scale, residual=real(gap), error=error, result=result
    )
    return guess._replace(solution=solution).with_directions(check)


def generic_normal(weights: np.ndarray, seed: int = 1) -> np.ndarray:
    """That of a plane which no branch lies in."""
    return np.sqrt(weights) * np.random.default_rng(seed).normal(size=len(weights))


def _resolving(profile: Profile, count: int) -> Profile:
    """On a mesh that resolves the harmonics of `count` samples."""
    pieces = np.ceil(0.8 * np.diff(profile.edges) / widest_interval(count))
    return profile.cut_unevenly(np.maximum(pieces, 1).astype(int))
