"""Orbits as a problem of the continuation loop."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.packing import bind
from .._backend.tiers import Account, Tiered, account_of, in_working_precision
from .._batch.columns import from_columns, to_columns
from .._batch.identity import distinct
from .._flow.curve import Curve, equally_spaced
from .._model.precision import by_precision, real
from .._model.results import RESULTS
from .._orbit.guess import stack_orbits
from .._orbit.options import max_segments
from .._orbit.orbit import DesignConditions, Orbit, UserStructure
from .._shooting.contacts import is_grazing
from .._shooting.problem import Problem
from . import endings, orbit_steps
from .arc import Arc, NotFound
from .corrector import Corrector
from .multiplier_events import MultiplierChanges
from .orbit_steps import OrbitTerrain
from .point import Point
from .stride import BranchSettings, Position, Stride, stride

# Compiling the steps takes as long as a dozen small branches on the host.
_PRICE = 6.0
_MOST_SEGMENTS = 256
# A segment that magnifies a change more than the first is cut; than the second, if no step succeeds.
_LARGEST_GROWTH, _SUSPECT_GROWTH = 1e4, 100

# The first node is moved once another one responds to it by more than this factor.
_LARGEST_RESPONSE = 300


def most_sensitive_node(point: Point) -> int:
    """The node that should be the first; 0 unless another is far better.

    The solve expresses every node by the first. On a canard, a change at the place where the orbit
    jumps dies out both ways in time, and no other node has any digit of it.
    """
    by_head = point.outcome.expansion[: point.nodes.size].reshape(*point.nodes.shape, -1)
    responses = np.nan_to_num(abs(by_head / point.scale[:, None]).max((1, 2)))
    return int(np.argmax(responses)) if responses.max() > _LARGEST_RESPONSE * responses[0] else 0


def rolled(vector: np.ndarray, shift: int, shape: tuple[int, ...]) -> np.ndarray:
    """`vector` with the node at `shift` as the first of its nodes, which have this `shape`."""
    entries = math.prod(shape)
    return np.append(np.roll(vector[:entries], -shift * shape[1]), vector[entries:])


@dataclasses.dataclass
class OrbitCorrector(Corrector):
    problem: Problem
    structure: UserStructure
    design: DesignConditions | None
    settings: BranchSettings
    max_period: float = math.inf
    adds_segments: bool = False

    @property
    def orbit_terrain(self) -> OrbitTerrain:
        return OrbitTerrain(self.problem, self.settings)

    @property
    def terrain(self) -> Any:
        return self.orbit_terrain

    @property
    def moves_start(self) -> bool:
        """Whether any node may serve as the first."""
        is_plain = self.problem.symmetry is None and self.problem.constraints is None
        return is_plain and bool(self.settings.holds_phase)

    def march(self, position: Position, count: int) -> list[Stride]:
        if not self._account.repays(_PRICE):
            with self._account.charged():
                arrays = jax.tree.map(real, position)
                taken = stride(self.terrain, arrays, np.bool_(count == 0))
            return [in_working_precision(taken)]
        vectors = real([position.vector, position.direction, position.bend])
        numbers = real(
            [*position.scale, position.step, position.mesh_tolerance, count, *self.settings]
        )
        return self._march(vectors, numbers)

    @functools.cached_property
    def _account(self) -> Account:
        return account_of((orbit_steps.march, jax.tree.structure(self.problem)))

    @functools.cached_property
    def _march(self) -> Callable:
        return bind(orbit_steps.march, self.problem)

    def point(self, stride: Stride) -> Point:
        value = float(stride.outcome.vector[self.index])
        return Point(stride.outcome, value, self.problem.field.is_autonomous)

    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Point:
        position = Position(vector, normal, np.zeros_like(vector), scale, 0.0, mesh_tolerance)
        return self.point(*self.march(position, 0))

    def changes(self, arc: Arc) -> MultiplierChanges:
        return MultiplierChanges(arc, is_design=self.design is not None)

    def _of_orbit(self, position: Position) -> Position:
        """`position` with only nodes and scalars in its vectors."""
        return position

    def reason_to_stop(self, points: list[Point], position: Position) -> str | None:
        return endings.reason_to_stop(
            self.orbit_terrain, points, self._of_orbit(position), self.max_period
        )

    def reason_for_failure(self, points: list[Point], position: Position) -> str:
        reason = endings.reason_for_failure(self.orbit_terrain, points, self._of_orbit(position))
        grazes = reason == "step_too_small" and is_grazing(self.orbit(points[-1])._curve)
        return "grazing" if grazes else reason

    def cost_of_failure(self, stride: Stride) -> int:
        if endings.is_lost_in_rounding(self.orbit_terrain, self._of_orbit(stride.after)):
            # Such solves are slow, and the next would fare no better.
            return 30
        # A shorter step seldom helps an orbit that closed but could not be verified.
        return 5 if self.point(stride).result is RESULTS.inaccurate else 1

    def return_to(self, start: Point, sign: int, arc: Arc) -> Point | None:
        if not sign * (arc.start.value - start.value) < 0 <= sign * (arc.end.value - start.value):
            return None
        try:
            point = arc.at_value(start.value)
        except NotFound:
            return None
        if abs(point.period / start.period - 1) > by_precision(1e-6, 1e-3):
            return None
        if point.has_trivial and self.problem.symmetry is None:
            same = len(distinct(stack_orbits([self.orbit(p) for p in (start, point)])).period) == 1
        else:
            apart = np.max(abs(point.nodes[0] - start.nodes[0]) / arc.scale)
            same = point.has_trivial or apart < 1e-3
        return point if same else None

    def heading(self, point: Point, position: Position) -> float:
        """1 if the branch is being followed along the direction of `point`, or else -1."""
        weights = self.weights(point.vector, position.scale)
        return np.sign(weights @ (position.direction * point.direction))

    def needs_more_nodes(self, point: Point, *, is_stuck: bool) -> bool:
        limit = _SUSPECT_GROWTH if is_stuck else _LARGEST_GROWTH
        return self.adds_segments and point.outcome.growth.max() > limit

    def refined(self, point: Point, position: Position, *, is_stuck: bool) -> tuple | None:
        better = None
        if self.needs_more_nodes(point, is_stuck=is_stuck):
            better = self._with_more_nodes(point, position)
        if better is None and self.moves_start and (shift := most_sensitive_node(point)):
            better = self._restarted(point, position, shift)
        return None if better is None else (self, better)

    def _restarted(self, point: Point, position: Position, shift: int) -> Point | None:
        """`point` with the node at `shift` as its first."""
        normal = self.weights(point.vector, position.scale) * position.direction
        vector, normal = (rolled(v, shift, point.nodes.shape) for v in (point.vector, normal))
        moved = self.solve(vector, normal, position.scale, point.mesh_tolerance)
        return moved if moved.found else None

    def _with_more_nodes(self, point: Point, position: Position) -> Point | None:
        """`point` with four times the nodes, if there is room for them."""
        count, size = 4 * len(point.nodes), len(point.scale)
        if count > min(_MOST_SEGMENTS, max_segments(size)):
            return None
        vector = self.vector_of(self.orbit(point)._curve, count)
        # The old nodes are every fourth of the new ones, so the old plane still serves.
        normal = self.weights(point.vector, position.scale) * position.direction
        on_nodes = np.zeros((count, size))
        on_nodes[::4] = normal[: point.nodes.size].reshape(point.nodes.shape)
        normal = np.append(on_nodes, normal[point.nodes.size :])
        finer = self.solve(vector, normal, position.scale, point.mesh_tolerance)
        return finer if finer.found else None

    def moved_to(self, point: Point, vector: np.ndarray) -> Point:
        """`point` with its unknowns replaced by values that lie within its error."""
        vector = real(vector)
        field, symmetry, period = _resolve(self.problem, vector[point.nodes.size :])
        nodes = real(vector[: point.nodes.size].reshape(point.nodes.shape))
        old = self.orbit(point)
        curve = dataclasses.replace(
            old._curve, field=field, symmetry=symmetry, nodes=nodes, period=period
        )
        columns = to_columns(curve, old.residual, old.error, old.iterations, old._result)
        outcome = point.outcome._replace(columns=jax.tree.map(np.asarray, columns), vector=vector)
        return Point(outcome, float(vector[self.index]), point.has_trivial)

    def vector_of(self, curve: Curve, count: int) -> np.ndarray:
        """`curve` as a vector with `count` nodes."""
        problem = dataclasses.replace(
            self.problem, field=curve.field, symmetry=curve.symmetry, period=curve.period
        )
        nodes = curve.nodes
        if len(nodes) != count or not np.allclose(
            curve.times, np.linspace(0, 1, count + 1), atol=1e-6
        ):
            nodes = equally_spaced(curve, np.True_, count)[1]
        return np.append(nodes, _scalars(problem))

    def orbit(self, point: Point) -> Orbit:
        problem = self.problem
        return from_columns(
            point.outcome.columns,
            problem.field,
            problem.symmetry,
            problem.formulation.method,
            self.design,
            self.structure,
        )


_resolve = Tiered(Problem.resolve)
_scalars = Tiered(Problem.first_scalars)
