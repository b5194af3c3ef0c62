"""What the continuation loop asks of a problem: solves on a plane, and tests between two points.

A point is the problem's own. The loop reads its `vector`, `direction`, `value`, `error`, `found`,
`scale` and `mesh_tolerance`.
"""

import abc
from typing import Any, NamedTuple

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._continuation.step import BranchSettings, Position, Stride, Terrain, stride
from jaxorbit._continuation.trail import Trail


class Event(NamedTuple):
    kind: str
    position: float
    point: Any
    direction: np.ndarray
    # Whether the branch means nothing beyond it.
    is_final: bool = False
    # The place in the point's spectrum of what crosses, if the kind does not tell.
    rank: int = 0


class Trend(NamedTuple):
    """What changes sign at an event: one row for each test, with its values at both ends of an arc."""

    watched: Any
    # Smaller values are noise.
    noise: Any
    length: Any

    def may_hide_events(self, previous: "Trend") -> Any:
        """Whether something was heading across zero in the step before, yet ends on the same side."""
        count = min(len(self.watched), len(previous.watched))
        (first, last), (before, after) = previous.watched[:count].T, self.watched[:count].T
        stays = (abs(before) > self.noise) & (abs(after) > self.noise) & (before * after > 0)
        foreseen = before + self.length / previous.length * (last - first)
        return (stays & (before * foreseen < 0)).any()


class Changes(abc.ABC):
    """How a problem's tests differ between the ends of an arc."""

    arc: Any
    trend: Any = None

    @property
    @abc.abstractmethod
    def are_simple(self) -> bool:
        """Whether at most one kind of thing happens, so that nothing hides anything else."""

    @abc.abstractmethod
    def locate(self) -> list[Event]:
        """The events, in order along the arc."""


class Corrector(abc.ABC):
    settings: BranchSettings

    @property
    def index(self) -> int:
        return self.settings.index

    @property
    def bounds(self) -> list[tuple[int, float, float]]:
        """The place of each bounded entry of a vector, and its lowest and highest value."""
        return [(self.index, self.settings.low, self.settings.high)]

    @property
    @abc.abstractmethod
    def terrain(self) -> Terrain: ...

    def march(self, position: Position, count: int) -> list:
        """Up to `count` attempts at a step, each from where the one before it ended.

        They are strides, and leaps that stand for several.
        """
        with on_host():
            return [stride(self.terrain, position, False)]

    def point(self, stride: Stride) -> Any:
        return stride.outcome

    @abc.abstractmethod
    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> Any:
        """The point on the plane through `vector` with this `normal`."""

    @abc.abstractmethod
    def changes(self, arc: Any) -> Changes: ...

    @abc.abstractmethod
    def return_to(self, start: Any, sign: int, arc: Any) -> Any:
        """The point of `arc` at which a branch that left `start` this way is back, or None."""

    @abc.abstractmethod
    def reason_to_stop(self, points: Trail, position: Position) -> str | None:
        """Why the branch ends at the last of `points`, short of a bound."""

    def reason_for_failure(self, points: Trail, position: Position) -> str:
        """Why no step succeeds."""
        return "step_too_small"

    def cost_of_failure(self, stride: Stride) -> int:
        """As how many failures a solve that found nothing counts."""
        return 1

    def set_out(self, start: Any) -> None:  # noqa: B027
        """`start` is the first point of the branch."""

    def stand_at(self, point: Any) -> None:  # noqa: B027
        """The next solves are near `point`."""

    def refined(self, point: Any, position: Position, *, is_stuck: bool) -> tuple | None:
        """A corrector and `point` on a better discretisation, if it needs one and there is one."""
        return None

    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self.terrain.weights(vector, scale)

    def parameter_axis(self, length: int, index: int | None = None) -> np.ndarray:
        axis = np.zeros(length)
        axis[self.index if index is None else index] = 1
        return axis

    def solve_at(
        self,
        vector: np.ndarray,
        value: float,
        scale: np.ndarray,
        mesh_tolerance: float = 1.0,
        index: int | None = None,
    ) -> Any:
        """The point near `vector` whose parameter, or else whose entry at `index`, is `value`."""
        axis = self.parameter_axis(len(vector), index)
        return self.solve(np.where(axis > 0, value, vector), axis, scale, mesh_tolerance)
