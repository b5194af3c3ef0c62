"""The steps and tests of a curve of bifurcations of orbits."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Chord
from jaxorbit._continuation.equations import Root, narrowed
from jaxorbit._continuation.step import Position
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import log_determinant
from jaxorbit._linalg.scaled import Numbers
from jaxorbit._problems.bifurcation.critical import NullSpace
from jaxorbit._problems.bifurcation.curve_equations import CurveEquations
from jaxorbit._problems.bifurcation.curve_events import Reading
from jaxorbit._problems.bifurcation.pencils import OrbitPencil
from jaxorbit._problems.bifurcation.posing import for_tests
from jaxorbit._problems.orbit.branch.orbit_steps import (
    carried_scale,
    halves_close_in,
    step_short_of_halving,
)
from jaxorbit._propagation.mesh import Accuracy

# The cosine of the critical multipliers' angle at each strong resonance.
_RESONANCES = {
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
# An orbit on its way to a point or to an endless period changes by more than this share in a step.
_STEADY = 0.05


def halved_gap() -> float:
    """A curve ends where the halves of its orbit have come this close."""
    return by_precision(1e-4, 1e-2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OrbitCurveEquations(CurveEquations):
    # Whether the gradient has all its digits, and not six. Such equations are for the host.
    is_precise: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def base(self) -> OrbitPencil:
        return self.critical.base

    @property
    def scalar_count(self) -> int:
        return super().scalar_count + self.base.size - self.base.entries

    def own(self, vector: Numbers) -> Numbers:
        """Without any extra."""
        return narrowed(self.critical.of_base(vector))

    def _with_base(self, base: OrbitPencil) -> Self:
        return dataclasses.replace(self, critical=dataclasses.replace(self.critical, base=base))

    def solution_units(self, vector: Numbers, scale: Numbers) -> Numbers:
        period = vector[self.base.entries : self.index - 1]
        return xp.concatenate([scale[np.arange(self.base.entries) % len(scale)], period])

    def state_scale(self, position: Position, outcome: Root) -> Numbers:
        own = outcome.facts.others.grid.accuracy.scale
        return carried_scale(position.scale[: len(own)], own)

    def identifying(self, weights: Numbers) -> Numbers:
        # The phase of an autonomous orbit drifts round a loop.
        return weights * (
            np.arange(len(weights)) >= self.base.entries * self.base.field.is_autonomous
        )

    def near(self, origin: Numbers, scale: Numbers) -> Self:
        return super().near(origin, scale)._with_base(self.base.through(self.own(origin)))

    def linearised(self, vector: Numbers) -> tuple[Any, Any, NullSpace]:
        return self.critical.linearised(narrowed(vector), self.own_sizes, precise=self.is_precise)

    @property
    def zigzags(self) -> bool:
        return self.is_precise and self.critical.may_slide

    def has_settled(self, change: Numbers, direction: Numbers) -> Any:
        if not self.is_precise:
            return super().has_settled(change, direction)
        # Noise in the orbit also moves the solution along the curve, which is no error.
        size = self.base.size
        along = direction[size:] / np.linalg.norm(direction[size:])
        across = change[size:] - along * (along @ change[size:])
        return self.critical.has_settled(np.append(change[:size], across), self.tol)

    def with_mesh_like(self, accuracy: Accuracy) -> Self:
        accuracy = for_tests(accuracy, self.tol * (_FINER if self.is_precise else 1))
        return self._with_base(dataclasses.replace(self.base, accuracy=accuracy))

    def standing_at(self, outcome: Root) -> Self:
        stored = self.base.accuracy._replace(scale=narrowed(outcome.scale[: self.base.field.size]))
        mesh = stored if outcome.facts is None else outcome.facts.others.grid.accuracy
        return CurveEquations.standing_at(self.with_mesh_like(mesh), outcome)

    def of_orbit(self, position: Position) -> Position:
        vector, direction = (self.critical.of_base(v) for v in position[:2])
        scale = position.scale[: self.base.field.size]
        return Position(vector, direction, position.bend, scale, *position[4:])

    def allowed_step(self, position: Position) -> Any:
        return step_short_of_halving(self.base.problem, self.of_orbit(position))

    def is_halving(self, position: Position, within: float) -> Any:
        return halves_close_in(self.base.problem, self.of_orbit(position), within)

    def may_end_on(self, arc: Chord, position: Position) -> Any:
        size, period = self.base.field.size, slice(self.base.entries, self.index - 1)
        shrinks = xp.max(position.scale[:size]) < (1 - _STEADY) * xp.max(arc.scale[:size])
        slows = xp.any(arc.end.vector[period] > (1 + _STEADY) * arc.start.vector[period])
        ends = shrinks | slows | self.is_halving(position, halved_gap())
        return ends | super().may_end_on(arc, position)

    def _other_multiplier(self, root: Root, null: NullSpace, multiplier: float) -> Reading:
        """It vanishes where the orbit also has this multiplier."""
        size = self.base.size
        units = self.sizes(root.vector, root.scale)[:size]
        matrix = (null.pencil.opened - multiplier * null.pencil.closing)[:, :size]
        sign, log = log_determinant(matrix * units / units[:, None])
        if size > self.base.entries:
            # The section's row is as long as the orbit is fast at its first node.
            log -= xp.log(xp.sum((matrix[-1] * units) ** 2) / units[-1])
        return Reading(sign * xp.exp(xp.minimum(log, 80)), by_precision(1e-9, 1e-4))

    def tested(self, root: Root, null: NullSpace) -> tuple[Any, dict[str, Reading], Any]:
        solution = self.base.verified(self.own(root.vector))
        # On a branch point that solve is ill posed, and drifts along the other branch.
        slack = 1e4 if self.kind == "branch_point" else 10
        is_true = (solution.result == RESULTS.successful) & (solution.error <= slack * self.tol)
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
            if self.zigzags and root.error > self.tol:
                own = self._other_multiplier(root, null, 1.0)
                is_true &= abs(own.value) <= _STILL_CRITICAL * abs(flip.value)
        if self.kind == "fold":
            # The gradient comes from differences.
            readings["cusp"] = self.cusp_reading(root, null, by_precision(1e-5, 1e-2))
        return is_true, readings, solution
