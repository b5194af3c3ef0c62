"""Runs of steps along a branch of orbits, and the signs that the loop may have to act on one."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxorbit._backend.values import namespace
from jaxorbit._continuation.arc import Chord
from jaxorbit._continuation.runs import Sight
from jaxorbit._continuation.step import Position, Stride
from jaxorbit._problems.orbit.branch import endings
from jaxorbit._problems.orbit.branch.multiplier_signs import MultiplierSigns
from jaxorbit._problems.orbit.branch.orbit_steps import OrbitTerrain
from jaxorbit._problems.orbit.branch.point import Outcome, Point
from jaxorbit._propagation.runge_kutta.bundle import vectorises

_RUN_LENGTH = 32
# The first node is moved once another one responds to it by more than this factor.
_LARGEST_RESPONSE = 300
# A segment that magnifies a change by more than this is cut.
LARGEST_GROWTH = 1e4


def most_sensitive_node(point: Point) -> Any:
    """The node that should be the first; 0 unless another is far better.

    The solve expresses every node by the first. On a canard, a change at the place where the orbit
    jumps dies out both ways in time, and no other node has any digit of it.
    """
    if point.outcome.expansion is None:
        return 0
    xp = namespace(point.nodes)
    by_head = point.outcome.expansion[: point.nodes.size].reshape(*point.nodes.shape, -1)
    responses = xp.fmax(abs(by_head / point.scale[:, None]).max((1, 2)), 0)
    return responses.argmax() * (responses.max() > _LARGEST_RESPONSE * responses[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OrbitTrack(OrbitTerrain):
    max_period: Any = np.inf
    # The parameter at the first point, to which a closed loop comes back.
    first_value: Any = np.nan

    @property
    def run_length(self) -> int:
        # A large system gains nothing from a run, and would lose much with a discarded one.
        return _RUN_LENGTH if vectorises(self.problem.field, self.problem.formulation.method) else 1

    @property
    def is_light(self) -> bool:
        return False

    def standing_at(self, outcome: Outcome) -> "OrbitTrack":
        return self

    def look(self, before: Outcome, position: Position, taken: Stride) -> Sight:
        start, end = (
            Point(one, one.vector[self.settings.index], self.problem.field.is_autonomous)
            for one in (before, taken.outcome)
        )
        arc = Chord(self.settings, start, end, taken.normal, position.scale)
        may_close = (start.value - self.first_value) * (end.value - self.first_value) <= 0
        may_refine = (end.outcome.growth.max() > LARGEST_GROWTH) | (most_sensitive_node(end) > 0)
        may_end = endings.may_end(self, arc, taken.after, self.max_period)
        signs = MultiplierSigns(arc)
        return Sight(signs.are_quiet & ~(may_close | may_refine | may_end), signs.trend)
