"""The search for the rightmost eigenvalues of a large matrix. For the host.

A shifted and inverted Arnoldi iteration gives all the eigenvalues in a disc. Those nearest zero need
not be the rightmost, so discs are added until they cover every place where one could lie.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._linalg.eigenvalues.rightmost import (
    CONDITION,
    LEADING,
    SPARE,
    Rightmost,
    is_accurate,
    last_wanted,
)
from jaxorbit._linalg.eigenvalues.shift_invert import ShiftInvert, settled

# The iteration looks at its Ritz values after so many steps. With fewer, a lone one could hide.
_STAGES = (12, 20, 32, 50, 80)
# Each start vector finds one copy of a repeated eigenvalue.
_FEWEST_STARTS, _MOST_STARTS = 2, 16
# A disc keeps this far from the nearest Ritz value that has not settled.
_SAFETY = 0.9
# The most discs for the right half of the plane, and for the stable ones that are given too.
MOST_DISCS, _MOST_STABLE_DISCS = 64, 6
# Each disc that closes in on a crowd is some ten times nearer than the last.
_MOST_APPROACHES = 12


class _Disc(NamedTuple):
    """`values` are all the eigenvalues in it, less the lower halves of pairs."""

    centre: complex
    radius: float
    values: np.ndarray
    # What the errors would be if the matrix were normal, and the factor by which they are larger.
    residuals: np.ndarray
    conditions: np.ndarray
    # A little to the right of the nearest eigenvalue that has not settled.
    beyond: complex
    # The rightmost real part among those that may have more copies.
    repeated: float

    def holds(self, points: np.ndarray, share: float = 1.0) -> np.ndarray:
        return abs(points - self.centre) < share * self.radius


def _is_plenty(disc: _Disc) -> bool:
    return bool(np.sum(1 + (disc.values.imag > 0)) >= LEADING + SPARE)


class Search:
    """For a matrix whose eigenvalues have real parts up to `right`, and imaginary ones up to `top`."""

    def __init__(self, matrix: LargeMatrix, right: float, top: float) -> None:
        self.matrix, self.starts, self.top = matrix, _FEWEST_STARTS, top
        self.rounding = epsilon() * matrix.fastest
        self.noise = 1e3 * self.rounding
        self.right = right + self.noise
        self.discs: list[_Disc] = []

    def _distance_of_leading(self) -> float:
        """Roughly how far from zero the nearest few lie."""
        centre = 1e5 * self.rounding if self.matrix.source.is_exact else 1e8 * self.rounding
        values = ShiftInvert(self.matrix, centre, 1).ritz(3 * LEADING).values
        return np.fmax(1 / abs(values[:LEADING][-1]), 1e3 * centre)

    def _disc(self, centre: complex, suffices: Callable[[_Disc], bool]) -> _Disc:
        arnoldi = ShiftInvert(self.matrix, centre, self.starts)
        for steps in _STAGES:
            inverses, residuals, conditions, coordinates = arnoldi.ritz(steps)
            has_settled = residuals < settled()
            is_same = abs(inverses[:, None] / inverses - 1) < by_precision(1e-7, 1e-4)
            may_repeat = has_settled & ((is_same & has_settled).sum(1) >= self.starts)
            if may_repeat.any() and self.starts < _MOST_STARTS:
                self.starts *= 2
                return self._disc(centre, suffices)
            doubtful = np.where(has_settled, 0, abs(inverses) * (1 + np.minimum(residuals, 0.3)))
            # Those much further off than the nearest are lost in its rounding.
            least = max(settled() ** 0.5 * abs(inverses[0]), abs(inverses[-1]) * arnoldi.has_more)
            radius = np.nan_to_num(_SAFETY / doubtful.max(initial=least))
            values, distances = centre + 1 / inverses + 0j, 1 / abs(inverses)
            errors = 10 * self.rounding + (residuals + 100 * epsilon()) * distances
            values = np.where(abs(values.imag) < 100 * errors, values.real, values)
            kept, nearest = (distances < radius) & (values.imag >= 0), np.argmax(doubtful)
            beyond = values[nearest] + min(2 * residuals[nearest], 0.5) * distances[nearest]
            repeated = values.real[kept & may_repeat].max(initial=-np.inf)
            found = values[kept], errors[kept], conditions[kept]
            disc = _Disc(centre, radius, *found, complex(beyond.real, abs(beyond.imag)), repeated)
            # From far off, the eigenvalues look alike, and a nearer disc is cheaper than more steps.
            is_far = distances[:LEADING][-1] < 1.05 * distances[0] and not has_settled[0]
            if suffices(disc) or is_far or not arnoldi.has_more:
                break
        checked = arnoldi.true_residuals(inverses[kept], coordinates[kept]) * distances[kept]
        return disc._replace(residuals=np.maximum(disc.residuals, checked))

    def _add(self, centre: complex, suffices: Callable[[_Disc], bool]) -> _Disc:
        disc = self._disc(centre.real if centre.imag == 0 else centre, suffices)
        is_new = np.ones(len(disc.values), bool)
        for old in self.discs:
            is_new &= ~old.holds(disc.values)
        self.discs.append(
            disc._replace(
                values=disc.values[is_new],
                residuals=disc.residuals[is_new],
                conditions=disc.conditions[is_new],
            )
        )
        return disc

    def _found(self, edge: float = np.inf) -> Rightmost:
        """With both halves of each pair."""
        values, residuals, conditions = map(np.concatenate, list(zip(*self.discs))[2:5])
        errors = conditions * residuals
        size = abs(values[np.argsort(-values.real)[:LEADING]]).max(initial=0)
        is_ordinary = errors <= 10 * CONDITION * self.rounding
        is_trusted = is_ordinary | is_accurate(errors, np.maximum(abs(values), size))
        margins = by_precision(1e-11, 1e-5) * abs(values) + np.fmax(10 * residuals, errors)
        is_pair = values.imag > 0
        both = (np.append(one, one[is_pair]) for one in (margins, is_trusted))
        return Rightmost(np.append(values, values[is_pair].conj()), next(both), next(both), edge)

    def _covers(self, left: float, more_discs: int) -> bool:
        """Add discs until they hold all that lies right of `left`, if that many are enough."""
        cells = [(left, self.right, 0.0, self.top)] if left < self.right else []
        most = len(self.discs) + more_discs
        while cells:
            left, right, bottom, top = cell = cells.pop()
            corners = np.array([left, right]) + 1j * np.array([[bottom], [top]])
            holds_cell = lambda disc, corners=corners: disc.holds(corners).all()
            if any(map(holds_cell, self.discs)):
                continue
            is_wide = right - left > top - bottom
            # A real shift is half the work.
            middle = complex((left + right) / 2, (bottom + top) / 2 * (bottom > 0 or not is_wide))
            if not any(disc.holds(np.array(middle), 0.95) for disc in self.discs):
                if len(self.discs) == most:
                    return False
                self._add(middle, holds_cell)
                cells.append(cell)
            elif is_wide:
                cells += [(middle.real, right, bottom, top), (left, middle.real, bottom, top)]
            else:
                cells += [(left, right, middle.imag, top), (left, right, bottom, middle.imag)]
        return True

    def rightmost(self, most_discs: int) -> Rightmost | None:
        """None if the right half of the plane takes more discs. Those in a crowd are left out."""
        first = self._add(0.43 * self._distance_of_leading(), _is_plenty)
        if not (np.isfinite(self.right + self.top) and self._covers(-self.noise, most_discs)):
            return None
        values = self._found().values
        reach = values.real.min(initial=0) if first.radius > self.matrix.fastest else -np.inf
        left = max(last_wanted(values), first.centre.real - first.radius, reach)
        budget = _MOST_STABLE_DISCS
        while left < -self.noise and not self._covers(left, budget):
            left, budget = left / 2, 0
        return self._found(min(left, -self.noise))

    @property
    def may_lack_unstable_copies(self) -> bool:
        return any(disc.repeated > self.noise for disc in self.discs)

    def first_in_crowd(self) -> Rightmost | None:
        """Close in on the rightmost eigenvalue, which is stable, and too near others to show from afar."""
        disc = self.discs[0]
        for _ in range(_MOST_APPROACHES):
            if len(self._found().values) or not np.isfinite(disc.beyond):
                break
            disc = self._add(disc.beyond, lambda disc: len(disc.values) > 0)
        for _ in range(2):
            values, margins = self._found()[:2]
            if not len(values):
                return None
            first = np.argmax(values.real)
            # Others within its error, as on a vertical line, are as much the first as it is.
            if self._covers(values[first].real + max(margins[first], 2 * self.noise), MOST_DISCS):
                return self._found(self._found().values.real.max())
        return None
