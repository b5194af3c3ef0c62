"""Curves of folds, period doublings, torus points and branch points of orbits."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._backend.tiers import Tiered, in_working_precision
from .._continuation.bifurcation import Bifurcation
from .._continuation.branch_setup import with_parameters
from .._continuation.equations import Root
from .._continuation.orbit_steps import carried_scale, halves_gap, step_short_of_halving
from .._continuation.stride import Position, Stride
from .._flow.mesh import Accuracy
from .._flow.pointwise import rates
from .._model import parameters as _parameters
from .._model.arrays import on_host, tracing, xp
from .._model.precision import by_precision, real
from .._model.results import RESULTS
from .critical import Critical, NullSpace
from .curve_corrector import CurveCorrector
from .curve_events import Reading
from .pencils import Periodic
from .posing import extra_of, for_tests, orbit_at, periodic_for

# The cosine of the critical multipliers' angle at each strong resonance.
_RESONANCES = {
    "resonance_1_1": 1.0,
    "resonance_1_2": -1.0,
    "resonance_1_3": -0.5,
    "resonance_1_4": 0.0,
}
# An orbit has shrunk to a point at the first share of its largest size; or at the second, if
# rounding errors end the curve there.
_VANISHED, _VANISHING = 1e-2, 0.5
# Likewise for the growth of the period on the way to a homoclinic orbit.
_EXPLODED, _EXPLODING = 20, 1.25
# A solve that stalls at a smaller error than the first is tried on a mesh this much finer.
_CLOSE, _FINER = 1e-3, 3e-3
# Over a step this short, the curve's own bend is hardly why a prediction misses.
_STRAIGHT = 1e-3
# An orbit that has slid off a fold must still be this much nearer to a multiplier of 1 than of -1.
# Further off, the tests for special points read only the slide.
_STILL_CRITICAL = 1e-3


# Each takes a few seconds to compile, which is some twenty curves' worth of work on the host.
_linearised, _verified = (
    Tiered(Critical.linearised, price=0.5),
    Tiered(Periodic.verified, price=2.0),
)


def _by_tier(function: Tiered, *arguments: Any) -> Any:
    """Within a solve on the host, let `function` choose for itself whether to run compiled."""
    with tracing():
        return jax.tree.map(np.asarray, function(*arguments))


class OrbitCurve(CurveCorrector):
    is_precise = False

    def __init__(self, source: Bifurcation, parameter: str, span: float, tol: float) -> None:
        orbit, names = source.orbit, [source.parameter, parameter]
        field, structure, slots = with_parameters(orbit._curve.field, orbit._structure, names)
        super().__init__(source, structure, span, tol)
        with on_host():
            base, own = periodic_for(orbit, field, slots, real(tol))
            own = xp.append(own, _parameters.read(field, slots))
            base, vector = base.through(own), np.append(own, extra_of(source)).astype(float)
        self.size, self.count, self.entries = field.size, base.count, base.entries
        self.scalar_count += base.size - base.entries
        self.start_from(base, vector, np.asarray(base.accuracy.scale, float))

    @property
    def base(self) -> Periodic:
        return self.critical.base

    def _own(self, vector: np.ndarray) -> Any:
        return real(self.critical.of_base(vector))

    def solution_units(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.append(np.tile(scale, self.count), vector[self.entries : self.index - 1])

    def state_scale(self, position: Position, outcome: Root) -> np.ndarray:
        return carried_scale(position.scale[: self.size], outcome.facts.others.grid.accuracy.scale)

    def identifying(self, vector: np.ndarray) -> slice:
        # The phase of an autonomous orbit drifts round a loop.
        return slice(self.entries if self.base.field.is_autonomous else 0, None)

    def begin(self, origin: np.ndarray, scale: np.ndarray) -> None:
        super().begin(origin, scale)
        self.critical = dataclasses.replace(
            self.critical, base=self.base.through(self._own(origin))
        )

    def linearised(self, vector: np.ndarray) -> tuple[Any, Any, NullSpace]:
        arguments = real(vector), real(self.current_sizes)
        if self.is_precise:
            return self.critical.linearised(*arguments, precise=True)
        return _by_tier(_linearised, self.critical, *arguments)

    def solve(self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, *_: Any) -> Root:
        """A gradient of six digits and the usual mesh serve until a solve stalls near the curve."""
        root = super().solve(vector, normal, scale)
        if self.is_precise or not self.tol < root.error < _CLOSE:
            return root
        self._become_precise()
        return super().solve(vector, normal, scale)

    def march(self, position: Position, count: int) -> list[Stride]:
        """Such a gradient can also point off the curve, and then only the shortest steps fit."""
        (taken,) = strides = super().march(position, count)
        if taken.outcome.found and not taken.fits and taken.length < _STRAIGHT:
            self._become_precise()
        return strides

    def _become_precise(self) -> None:
        self.is_precise = True
        self._mesh_like(self.base.accuracy)

    @property
    def zigzags(self) -> bool:
        return self.is_precise and self.critical.may_slide

    def has_settled(self, change: np.ndarray, direction: np.ndarray) -> np.bool_:
        if not self.is_precise:
            return super().has_settled(change, direction)
        # Noise in the orbit also moves the solution along the curve, which is no error.
        size = self.base.size
        along = direction[size:] / np.linalg.norm(direction[size:])
        across = change[size:] - along * (along @ change[size:])
        return self.critical.has_settled(np.append(change[:size], across), self.tol)

    def _mesh_like(self, accuracy: Accuracy) -> None:
        with on_host():
            accuracy = for_tests(accuracy, self.tol * (_FINER if self.is_precise else 1))
        base = dataclasses.replace(self.base, accuracy=accuracy)
        self.critical = dataclasses.replace(self.critical, base=base)

    def stand_at(self, point: Root) -> None:
        stored = self.base.accuracy._replace(scale=real(point.scale[: self.size]))
        self._mesh_like(stored if point.facts is None else point.facts.others.grid.accuracy)
        super().stand_at(point)

    def _of_orbit(self, position: Position) -> Position:
        vector, direction = (self.critical.of_base(v) for v in position[:2])
        return position._replace(
            vector=vector, direction=direction, scale=position.scale[: self.size]
        )

    def allowed_step(self, position: Position) -> Any:
        return step_short_of_halving(self.base.problem, self._of_orbit(position))

    def _other_multiplier(self, root: Root, null: NullSpace, multiplier: float) -> Reading:
        """It vanishes where the orbit also has this multiplier."""
        size = self.base.size
        units = self.sizes(root.vector, root.scale)[:size]
        matrix = (null.pencil.opened - multiplier * null.pencil.closing)[:, :size]
        sign, log = np.linalg.slogdet(matrix * units / units[:, None])
        if size > self.entries:
            # The section's row is as long as the orbit is fast at its first node.
            log -= np.log(np.linalg.norm(matrix[-1] * units) ** 2 / units[-1])
        return Reading(sign * math.exp(min(log, 100)), by_precision(1e-9, 1e-4))

    def tested(self, root: Root, null: NullSpace) -> tuple[dict[str, Reading], Any]:
        solution = _by_tier(_verified, self.base, self._own(root.vector))
        # On a branch point that solve is ill posed, and drifts along the other branch.
        slack = 1e4 if self.kind == "branch_point" else 10
        is_true = solution.result == RESULTS.successful and solution.error <= slack * self.tol
        if self.kind == "torus":
            readings = {
                name: Reading(
                    (cosine - root.vector[-1]) * (cosine or 1), self.tol, abs(cosine) == 1
                )
                for name, cosine in _RESONANCES.items()
            }
        elif self.kind == "period_doubling":
            flip = self._other_multiplier(root, null, 1.0)
            readings = {"resonance_1_2": self.jordan_reading(null), "fold_flip": flip}
        else:
            flip = self._other_multiplier(root, null, -1.0)
            readings = {"resonance_1_1": self.jordan_reading(null), "fold_flip": flip}
            if self.critical.may_slide and root.error > self.tol:
                own = self._other_multiplier(root, null, 1.0)
                is_true &= abs(own.value) <= _STILL_CRITICAL * abs(flip.value)
        if self.kind == "fold":
            # The gradient comes from differences.
            readings["cusp"] = self.cusp_reading(root, null, by_precision(1e-5, 1e-2))
        return readings, solution if is_true else None

    def _ending(self, points: list[Root], position: Position, *, is_stuck: bool) -> str | None:
        gap, rate = halves_gap(self.base.problem, self._of_orbit(position))
        if rate < 0 and gap < (3e-2 if is_stuck else by_precision(1e-4, 1e-2)):
            return "period_halved"
        sizes = [point.scale[: self.size].max() for point in points]
        is_autonomous = self.base.field.is_autonomous
        if sizes[-1] < (_VANISHING if is_stuck else _VANISHED) * max(sizes) and sizes[-1] <= min(
            sizes[-3:]
        ):
            return "hopf_point" if is_autonomous else "equilibrium"
        if is_autonomous:
            periods = [point.vector[self.entries] for point in points]
            has_grown = periods[-1] > (_EXPLODING if is_stuck else _EXPLODED) * min(periods)
            if has_grown and self._lingers(points[-1]):
                return "period_exploded"
        return None

    def _lingers(self, point: Root) -> bool:
        """Whether the orbit all but stops somewhere, as it does beside a saddle."""
        with on_host():
            curve = self.base.curve(self._own(point.vector), self.base.accuracy)
            speeds = abs(rates(curve.field, 0, curve.nodes)) / point.scale[: self.size]
        return bool(speeds.max(1).min() * curve.period < 0.1)

    def reason_to_stop(self, points: list[Root], position: Position) -> str | None:
        return super().reason_to_stop(points, position) or self._ending(
            points, position, is_stuck=False
        )

    def reason_for_failure(self, points: list[Root], position: Position) -> str:
        ending = self._ending(points, position, is_stuck=True)
        return ending or super().reason_for_failure(points, position)

    def cost_of_failure(self, stride: Any) -> int:
        # A shorter step seldom helps a solve that has come down to its noise.
        error = stride.outcome.error
        return 5 if (error**2 if self.zigzags else error) < 1e3 * self.tol else 1

    def bifurcation(self, root: Root) -> Bifurcation:
        with on_host():
            orbit = orbit_at(self.base, self.structure, self._own(root.vector), root.facts.others)
        return self.described(root, orbit=in_working_precision(orbit))
