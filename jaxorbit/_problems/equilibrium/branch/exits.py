"""All the branches that leave a singular point, as the equilibria on a small sphere round it."""

import dataclasses
import time
from collections.abc import Iterable

import numpy as np

from jaxorbit._continuation.equation_corrector import EquationCorrector, Zero

# Two points of the sphere are one if they are no further apart than this share of its radius.
_SAME = 0.02
# The search ends after so many tries in vain, or as many as there were before them.
_FEWEST_IN_VAIN = 40
_MOST_TRIES = 20_000


@dataclasses.dataclass
class Exits:
    """The sphere is where `gauge * (vector - centre)` has length 1. Its `points` are directed outward."""

    corrector: EquationCorrector
    centre: np.ndarray
    gauge: np.ndarray
    scale: np.ndarray
    # By `time.monotonic`.
    deadline: float = np.inf
    points: list[Zero] = dataclasses.field(default_factory=list)

    def _place(self, vector: np.ndarray) -> np.ndarray:
        return self.gauge * (vector - self.centre)

    def _is_known(self, place: np.ndarray) -> bool:
        way = place / np.linalg.norm(place)
        return any(np.linalg.norm(self._place(p.vector) - way) < _SAME for p in self.points)

    def try_from(self, change: np.ndarray) -> bool:
        """Whether a solve from `centre + change` gives a new one."""
        for _ in range(4):
            place = self.gauge * change
            length = np.linalg.norm(place)
            self.corrector.stand_at(Zero(self.centre, change, 0.0, 0.0, True, self.scale))
            normal = self.gauge * place / length
            point = self.corrector.searched(self.centre + change / length, normal, self.scale)
            if point is None or self._is_known(place := self._place(point.vector)):
                return False
            if np.linalg.norm(place) < 1 + _SAME**2:
                self.points.append(point)
                return True
            change = point.vector - self.centre
        return False

    @property
    def are_balanced(self) -> bool:
        """The signs of the determinants have one sum on both sides of the parameter (Brouwer's degree)."""
        if any(np.any(abs(p.spectrum.values) <= p.spectrum.margins) for p in self.points):
            return True
        return not sum(np.sign(p.direction[-1]) * (-1) ** p.spectrum.unstable for p in self.points)

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() > self.deadline

    def search(self, changes: Iterable[np.ndarray], most: int | None = None) -> None:
        """Try from those until no more come up, or there are `most`."""
        last = 0
        for count, change in zip(range(_MOST_TRIES), changes):
            last = count if self.try_from(change) else last
            patience = max(last, _FEWEST_IN_VAIN) * (1 if self.are_balanced else 5)
            if count - last > patience or len(self.points) == most or self.is_overdue:
                break
