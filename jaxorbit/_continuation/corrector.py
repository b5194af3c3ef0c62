"""What the continuation loop asks of a problem. A vector holds a solution, and then some scalars."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxorbit._linalg.eigenvalues.spectrum import Spectrum

if TYPE_CHECKING:
    from jaxorbit._continuation.arc import Arc
    from jaxorbit._continuation.test_functions import Changes

# A step of length 1 changes the solution by about its own size, or the parameter by this share of
# its bounds.
PARAMETER_UNIT = 0.2


class BranchSettings(NamedTuple):
    """What holds along a whole branch."""

    # The continued parameter's place in a vector, counted from the end, and its bounds' width.
    place: int
    span: float
    low: float = -math.inf
    high: float = math.inf
    max_step: float = math.inf


class Point(Protocol):
    """The outcome of a corrector's solve."""

    @property
    def vector(self) -> np.ndarray: ...

    @property
    def direction(self) -> np.ndarray:
        """The tangent. Its product with the normal of the plane that was solved on is 1."""

    @property
    def value(self) -> float:
        """Of the continued parameter."""

    @property
    def error(self) -> float: ...

    @property
    def found(self) -> bool: ...

    @property
    def scale(self) -> np.ndarray:
        """The sizes from which the problem weighs a change."""

    @property
    def mesh_tolerance(self) -> float: ...

    @property
    def spectrum(self) -> Spectrum: ...


P = TypeVar("P", bound=Point)


class Position(NamedTuple):
    """Where a step starts."""

    vector: np.ndarray
    direction: np.ndarray
    # The branch is about `vector + s * direction + s**2 * bend`.
    bend: np.ndarray
    scale: np.ndarray
    step: float
    mesh_tolerance: float


class Corner(NamedTuple, Generic[P]):
    """Where a branch meets a kink of its equations."""

    point: P
    # Just beyond, directed onward.
    after: P
    # That of its event, if it is one.
    kind: str | None
    # Whether the branch could have gone on another way.
    is_fork: bool


class Corrector(abc.ABC, Generic[P]):
    settings: BranchSettings

    @property
    @abc.abstractmethod
    def scalar_count(self) -> int: ...

    @abc.abstractmethod
    def weights(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The diagonal of the inner product in which arclength is measured near `vector`."""

    @abc.abstractmethod
    def solve(
        self, vector: np.ndarray, normal: np.ndarray, scale: np.ndarray, mesh_tolerance: float = 1.0
    ) -> P:
        """The point on the plane through `vector` with this `normal`."""

    @abc.abstractmethod
    def units_after(self, position: Position, point: P) -> tuple[np.ndarray, float]:
        """The scale and the mesh tolerance for the step after the one that has reached `point`."""

    @abc.abstractmethod
    def changes(self, arc: "Arc[P]") -> "Changes[P]": ...

    @abc.abstractmethod
    def return_to(self, start: P, sign: int, arc: "Arc[P]") -> P | None:
        """The point of `arc` at which a branch that left `start` this way is back."""

    @abc.abstractmethod
    def reason_to_stop(self, points: Sequence[P], position: Position) -> str | None:
        """Why the branch ends at the last of `points`, short of a bound."""

    def solution(self, point: P) -> PyTree:
        """What a user's function is given for `point`."""
        return point

    def reason_for_failure(self, points: Sequence[P], position: Position) -> str:
        """Why no step succeeds."""
        return "step_too_small"

    def correct(self, predicted: np.ndarray, normal: np.ndarray, position: Position) -> P:
        """`solve` for the end of a step, whose spectrum need only show what is unstable."""
        return self.solve(predicted, normal, position.scale, position.mesh_tolerance)

    def allowed_step(self, position: Position) -> float:
        return position.step

    def after_misfit(self, point: P, position: Position, length: float) -> int:
        """Note that a step of this `length` did not fit, and say as how many failures it counts."""
        return int(not point.found)

    def corner_ahead(self, point: P, position: Position, length: float) -> "P | Corner[P] | None":
        """If a kink is in the way of a step of this `length`: a point just short of it, and from such
        a point, the way round it."""
        return None

    def junction_ahead(
        self, point: P, position: Position, known: Callable[[], Sequence[np.ndarray]]
    ) -> P | None:
        """The one of those that the branch leads to, if rounding hides the rest of the way."""
        return None

    def set_out(self, start: P) -> None:  # noqa: B027
        """`start` is the first point of the branch."""

    def stand_at(self, point: P) -> None:  # noqa: B027
        """The next solves are near `point`."""

    def refined(
        self, point: P, position: Position, *, is_stuck: bool
    ) -> "tuple[Corrector[P], P] | None":
        """A corrector and `point` on a better discretisation, if it needs one and there is one."""
        return None

    @property
    def index(self) -> int:
        return self.settings.place

    @property
    def bounds(self) -> list[tuple[int, float, float]]:
        """The place of each bounded entry of a vector, and its lowest and highest value."""
        return [(self.index, self.settings.low, self.settings.high)]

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
    ) -> P:
        """The point near `vector` whose parameter, or else whose entry at `index`, is `value`."""
        axis = self.parameter_axis(len(vector), index)
        return self.solve(np.where(axis > 0, value, vector), axis, scale, mesh_tolerance)
