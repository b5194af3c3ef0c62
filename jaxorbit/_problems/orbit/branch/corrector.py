"""Orbits as a problem of the continuation loop."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import repeat
from jaxorbit._backend.precision import by_precision, integer, real
from jaxorbit._backend.tiers import Tiered, to_host
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.corrector import (
    PARAMETER_UNIT,
    BranchSettings,
    Corner,
    Corrector,
    Position,
)
from jaxorbit._continuation.step import shortest_step
from jaxorbit._continuation.unbounded import has_run_away
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._dynamics.program import is_analytic
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.branch import endings
from jaxorbit._problems.orbit.branch.corners import round_corner
from jaxorbit._problems.orbit.branch.events import MultiplierChanges
from jaxorbit._problems.orbit.branch.halving import step_short_of_halving
from jaxorbit._problems.orbit.branch.point import OrbitPoint, Outcome
from jaxorbit._problems.orbit.guess import with_spares
from jaxorbit._problems.orbit.orbit import DesignConditions, Orbit
from jaxorbit._problems.orbit.sets.columns import Columns, curve_from, from_columns, to_columns
from jaxorbit._problems.orbit.sets.identity import distinct
from jaxorbit._problems.orbit.shooting.contacts import is_grazing
from jaxorbit._problems.orbit.shooting.problem import Formulation, Problem
from jaxorbit._problems.orbit.stiffness import is_stiff_at
from jaxorbit._propagation.curve import Curve, equal_nodes
from jaxorbit._propagation.mesh import max_steps
from jaxorbit._propagation.ode import stiff_propagator
from jaxorbit._propagation.propagator import Propagator

# Stiffness is to blame for too many steps if stability alone asks for one in this many of them.
_HELD_BACK = 4
_PERIOD_GROWTH = 1.5
# How many times faster than all else the level of a component may move, in units of its scale.
_DRIFT = 5
# In arclength: how far beyond a dead end its cause is looked for.
_PAST_END = 1e-2
# The share of the arclength below which the parameter hardly changes along a branch.
GRAZING = 0.05


def with_propagator(
    formulation: Formulation, propagator: Propagator, *, tol_is_default: bool
) -> Formulation:
    """As in `find_orbit`, only the default `tol` gives way to the rounding in a stiff field."""
    yields = tol_is_default and propagator.is_implicit
    return dataclasses.replace(formulation, propagator=propagator, yields_to_rounding=yields)


@dataclasses.dataclass
class OrbitCorrector(Corrector[OrbitPoint]):
    """Its tests and its endings. A subclass says where the nodes are, and so how to solve."""

    problem: Problem
    structure: UserStructure
    design: DesignConditions | None
    settings: BranchSettings
    holds_phase: bool
    max_period: float = math.inf
    adds_segments: bool = False
    needs_multipliers: bool = True
    # While this holds, `problem` allows only the steps for which the explicit scheme is quicker.
    may_go_implicit: bool = False
    tol_is_default: bool = False
    # The corrector that this one stands in for, which will describe its orbits.
    parent: "OrbitCorrector | None" = None

    @property
    def is_large(self) -> bool:
        return self.problem.formulation.propagator.is_matrix_free

    def use(self, problem: Problem) -> None:
        self.problem, self.may_go_implicit = problem, False
        if self.parent is not None and not self.parent.problem.formulation.propagator.is_implicit:
            self.parent.use(problem)

    def adapts_to(self, outcome: Outcome) -> bool:
        """Whether it ran out of explicit steps. The next solves then get more, or go implicit."""
        if not self.may_go_implicit or outcome.columns["result"] != RESULTS.max_steps_reached:
            return False
        problem, formulation = self.problem, self.problem.formulation
        curve = curve_from(outcome.columns, problem.field, problem.symmetry, formulation.propagator)
        if is_stiff_at(
            curve.field, curve.nodes, curve.period, int(problem.max_steps) // _HELD_BACK
        ):
            formulation = with_propagator(
                formulation, stiff_propagator(problem.field), tol_is_default=self.tol_is_default
            )
        most = integer(max_steps(problem.field.size))
        self.use(dataclasses.replace(problem, formulation=formulation, max_steps=most))
        return True

    @property
    def scalar_count(self) -> int:
        return self.problem.scalar_count

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        count, entries = self.scalar_count, len(vector) - self.scalar_count
        scalars = self.parameter_axis(count) * (PARAMETER_UNIT * self.settings.span) ** -2.0
        if self.problem.formulation.period == "free":
            scalars[0] = max(scalars[0], vector[-count] ** -2.0)
        return np.append(np.tile(2 / (entries * scale**2), entries // len(scale)), scalars)

    def allowed_step(self, position: Position) -> float:
        step, count = step_short_of_halving(self.problem, position), self.scalar_count
        if self.problem.formulation.period == "forced":
            # A forced period is no part of the arclength, and may be infinite on a bound.
            scalars, direction = position.vector[-count:], position.direction[-count:]
            period = lambda step: float(_resolve(self.problem, real(scalars + step * direction))[2])
            longest = _PERIOD_GROWTH * period(0)
            while step > shortest_step() and not 0 < period(step) < longest:
                step /= 2
        return step

    def units_after(self, position: Position, point: OrbitPoint) -> tuple[np.ndarray, float]:
        slack = np.clip(self.problem.tol / (4 * point.error), 0.5, 4)
        scale = self.problem.formulation.propagator.carried_scale(position.scale, point.scale)
        return self._with_room_to_drift(scale, position, point), point.mesh_tolerance * slack

    def _with_room_to_drift(
        self, scale: np.ndarray, position: Position, point: OrbitPoint
    ) -> np.ndarray:
        """A component that hardly swings, but whose level moves, must not take all the arclength."""
        nodes, count = point.nodes, self.scalar_count
        direction = position.direction[-nodes.size - count :]
        changes = direction[:-count].reshape(nodes.shape)
        drift, level = changes.mean(0), abs(nodes.mean(0))
        rest = np.append(changes - drift, direction[-count:])
        speed = np.sqrt(self.weights(point.vector, scale)[-len(rest) :] @ rest**2)
        room = np.minimum(abs(drift) / (_DRIFT * speed), np.maximum(level, position.scale))
        return np.fmax(scale, room).astype(scale.dtype)

    @property
    def moves_start(self) -> bool:
        """Whether any node may serve as the first."""
        is_plain = self.problem.symmetry is None and self.problem.constraints is None
        return is_plain and self.holds_phase

    def changes(self, arc: Arc) -> MultiplierChanges:
        return MultiplierChanges(arc, is_design=self.design is not None)

    def _of_orbit(self, position: Position) -> Position:
        """`position` with only nodes and scalars in its vectors."""
        return position

    def reason_to_stop(self, points: Sequence[OrbitPoint], position: Position) -> str | None:
        # The size of a free oscillation can explode and level off, as in a canard.
        units = np.append(
            np.tile(points[0].scale, len(points[0].nodes)), np.full(self.scalar_count, np.inf)
        )
        is_comparable = not points[0].has_trivial and len(units) == len(position.vector)
        if is_comparable and has_run_away(points, units, self.settings.span, self.problem.tol):
            return "unbounded"
        return endings.reason_to_stop(self, points, self._of_orbit(position))

    def reason_for_failure(self, points: Sequence[OrbitPoint], position: Position) -> str:
        reason = endings.reason_for_failure(self, points, self._of_orbit(position))
        if reason != "step_too_small":
            return reason
        if is_grazing(self.orbit(points[-1])._curve):
            return "grazing"
        # Accuracy is lost some way before a singular point, so only a solve beyond it names it.
        normal = self.weights(position.vector, position.scale) * position.direction
        beyond = self.correct(position.vector + _PAST_END * position.direction, normal, position)
        return "singular" if beyond.result is RESULTS.singular else reason

    def after_misfit(self, point: OrbitPoint, position: Position, length: float) -> int:
        if point.found:
            return 0
        if endings.is_lost_in_rounding(self, self._of_orbit(position)):
            # Such solves are slow, and the next would fare no better.
            return 30
        # A shorter step seldom helps an orbit that closed but could not be verified.
        return 5 if point.result is RESULTS.inaccurate else 1

    def corner_ahead(
        self, point: OrbitPoint, position: Position, length: float
    ) -> Corner[OrbitPoint] | None:
        # A flow crosses a kink all along its orbit, so its branch has no corner there.
        has_corners = not self.problem.formulation.propagator.may_cut
        if (
            has_corners
            and length < 4 * shortest_step()
            and not is_analytic(self.problem.field.program)
        ):
            return round_corner(self, point, position)
        return None

    def _crossed_at(self, start: OrbitPoint) -> int:
        """An entry of the vector that passes its value at `start`, and does not depend on the phase.

        It is the parameter, unless that turns back there.
        """
        vector, direction = start.outcome.vector, start.outcome.direction
        shares = OrbitCorrector.weights(self, vector, start.scale) * direction**2
        if shares[self.index] > GRAZING**2 * shares.sum():
            return self.index
        places = range(-self.scalar_count, 0 if start.has_trivial else len(start.scale))
        return max(places, key=shares.__getitem__)

    def return_to(self, start: OrbitPoint, sign: int, arc: Arc) -> OrbitPoint | None:
        index = self._crossed_at(start)
        level, slope = start.vector[index], start.outcome.direction[index]
        before, after = (sign * np.sign(slope) * (end.vector[index] - level) for end in arc.ends)
        if not before < 0 <= after:
            return None
        try:
            point = arc.at_value(level, index)
        except NotFound:
            return None
        offsets = point.period / start.period - 1, (point.value - start.value) / self.settings.span
        if max(map(abs, offsets)) > by_precision(1e-6, 1e-3):
            return None
        if index != self.index:
            # With the very tests of the start, a fold there is on one side of it only.
            direction = np.array(point.outcome.direction)
            direction[self.index] = start.direction[self.index] / slope * direction[index]
            outcome = point.outcome._replace(direction=direction, exponents=start.outcome.exponents)
            point = dataclasses.replace(point, outcome=outcome)
        is_same_curve = lambda: len(distinct(self.orbits([start, point])).period) == 1
        if point.has_trivial:
            return point if self.problem.symmetry is not None or is_same_curve() else None
        gaps = point.nodes - start.nodes[0]
        gaps -= whole_turns(gaps, np.asarray(angle_periods(self.problem.field, start.nodes[0])))
        meets = np.max(abs(gaps) / arc.scale, 1) < 1e-3
        # It may come back some cycles of a forcing, or steps of a map, further on.
        same = meets[0] or (meets.any() and is_same_curve())
        return point if same else None

    def heading(self, point: OrbitPoint, position: Position) -> float:
        """1 if the branch is being followed along the direction of `point`, or else -1."""
        weights = self.weights(point.vector, position.scale)
        return np.sign(weights @ (position.direction * point.direction))

    def moved_to(self, point: OrbitPoint, vector: np.ndarray) -> OrbitPoint:
        """`point` with its unknowns replaced by values that lie within its error."""
        vector = real(vector)
        field, symmetry, period = _resolve(self.problem, vector[point.nodes.size :])
        nodes = real(vector[: point.nodes.size].reshape(point.nodes.shape))
        old = self.orbit(point)
        curve = dataclasses.replace(
            old._curve, field=field, symmetry=symmetry, nodes=nodes, period=period
        )
        columns = to_columns(curve, old.residual, old.error, old.iterations, old._result)
        columns = {name: np.asarray(columns[name]) for name in point.outcome.columns}
        outcome = point.outcome._replace(columns=columns, vector=vector)
        return OrbitPoint(outcome, float(vector[self.index]), point.has_trivial)

    def vector_of(self, curve: Curve, count: int) -> np.ndarray:
        """`curve` as a vector with `count` nodes."""
        problem = dataclasses.replace(
            self.problem, field=curve.field, symmetry=curve.symmetry, period=curve.period
        )
        with on_host():
            scalars = to_host(problem).first_scalars()
        return np.append(self.nodes_of(curve, count), scalars)

    def nodes_of(self, curve: Curve, count: int) -> np.ndarray:
        return equal_nodes(curve, count)

    def on_own_nodes(self, point: OrbitPoint, direction: np.ndarray) -> np.ndarray:
        """`direction` for the `node_count` of its orbit. Nodes that move have their times in front."""
        return direction[-len(point.outcome.vector) :]

    def orbit(self, point: OrbitPoint) -> Orbit:
        columns = {name: np.asarray(value) for name, value in point.outcome.columns.items()}
        return self._orbit(columns, self.problem.field, self.problem.symmetry, self.design)

    def solution(self, point: OrbitPoint) -> Orbit:
        return self.orbit(point)

    def orbits(self, points: Sequence[OrbitPoint]) -> Orbit:
        """Their orbits as a batch. Those with fewer nodes get spare ones."""
        rows, columns = [point.outcome.columns for point in points], {}
        for name in rows[0]:
            column = [row[name] for row in rows]
            columns[name] = np.array(with_spares(column) if name.startswith("node") else column)
        shared = self.problem.field, self.problem.symmetry, self.design
        return self._orbit(columns, *jax.tree.map(lambda v: repeat(v, len(rows)), shared))

    def _orbit(
        self,
        columns: Columns,
        field: Dynamics,
        symmetry: Function | None,
        design: DesignConditions | None,
    ) -> Orbit:
        propagator = self.problem.formulation.propagator
        return from_columns(columns, field, symmetry, propagator, design, self.structure)


_resolve = Tiered(Problem.resolve)
