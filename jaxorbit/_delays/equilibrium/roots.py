"""The rightmost roots of det(λ - A₀ - Σ Aₖ exp(-λτₖ)). For the host.

A history is discretised at Chebyshev's points (D. Breda, S. Maset and R. Vermiglio, SIAM J. Sci.
Comput. 27, 2005), in one band of frequencies after another, so that the work grows only in step with the
delay. Newton's method on the equation itself then confirms each root, and gives its error.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev
from scipy.linalg import matrix_balance

from jaxorbit._backend.precision import epsilon
from jaxorbit._backend.progress import heartbeat
from jaxorbit._delays.frequencies import frequency_ranges, highest_frequency
from jaxorbit._linalg.decompositions import eigenvalues, inverse, singular_triplets
from jaxorbit._linalg.eigenvalues.rightmost import CONDITION
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum

# All these are in radians, or in powers of e, over the longest delay. How far from its centre a band
# reaches at the most, and to the left; and how far a root may move when it is confirmed.
_BAND, _LEFTWARD, _CONFIRMED = 40.0, 12.0, 1e-2
# So far left are further roots looked for, and so far the first.
_DEEPEST, _DEEPEST_FIRST = 40.0, 600.0
_MOST_BANDS, _SPARE_BANDS = 4096, 16
_NEWTON_STEPS = 3
_ROUNDING = np.finfo(float).eps


class Characteristic(NamedTuple):
    matrices: Float[np.ndarray, "1+delays state state"]
    # The first is zero.
    delays: Float[np.ndarray, " 1+delays"]

    @classmethod
    def balanced(cls, matrices: np.ndarray, delays: np.ndarray) -> "Characteristic":
        """With the terms of each delay as one, and without those that vanish."""
        delays, places = np.unique(np.append(0, delays).astype(float), return_inverse=True)
        merged = np.tensordot(places == np.arange(len(delays))[:, None], matrices.astype(float), 1)
        is_kept = merged.any((1, 2)) | (delays == 0)
        units = matrix_balance(abs(merged).sum(0), permute=False, separate=True)[1][0]
        return cls(merged[is_kept] * units / units[:, None], delays[is_kept])

    def shifted(self, centre: complex) -> "Characteristic":
        """Its roots are less by `centre`."""
        matrices = self.matrices * np.exp(-centre * self.delays)[:, None, None]
        matrices[0] -= centre * np.eye(len(matrices[0]))
        return self._replace(matrices=matrices)

    def polished(self, values: np.ndarray) -> Spectrum:
        """The roots next to these, in their order."""
        identity, is_real, step = np.eye(self.matrices.shape[1]), values.imag == 0, 0 * values
        for _ in range(_NEWTON_STEPS):
            factors = np.nan_to_num(np.exp(-values[:, None] * self.delays), posinf=0, neginf=0)
            matrices = values[:, None, None] * identity - np.tensordot(factors, self.matrices, 1)
            left, _, right = singular_triplets(matrices)
            left, right = left[:, None, :, -1].conj(), right[:, -1, :, None].conj()
            slopes = identity + np.tensordot(factors * self.delays, self.matrices, 1)
            slope = (left @ slopes @ right)[:, 0, 0]
            weights = abs(factors) * (1 + abs(values[:, None]) * self.delays)
            terms = abs(values[:, None, None]) * identity + np.tensordot(
                weights, abs(self.matrices), 1
            )
            terms = (abs(left) @ terms @ abs(right))[:, 0, 0]
            miss = (left @ matrices @ right)[:, 0, 0]
            # At a multiple root the slope vanishes too, and rounding alone would set the step.
            step = np.where(abs(miss) > 4 * _ROUNDING * terms, miss / slope, 0)
            values = values - np.nan_to_num(np.where(is_real, step.real, step), posinf=0, neginf=0)
            if np.all(abs(step) <= 1e-9 * terms):
                step = 1e-3 * step
                break
        rounding = np.fmin(CONDITION * epsilon() / abs(slope), epsilon() ** 0.5) * terms
        return Spectrum(values, rounding + abs(step))


@functools.lru_cache(maxsize=64)
def _chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For values at points from 1 down to -1: the matrices to their series, and to their slopes."""
    points = np.cos(np.pi * np.arange(degree + 1) / degree)
    series = inverse(chebyshev.chebvander(points, degree))
    return series, chebyshev.chebvander(points, degree - 1) @ chebyshev.chebder(series)


def _estimates(problem: Characteristic, signals: np.ndarray, reach: float) -> np.ndarray:
    """Good within `reach` of zero. Only the `signals`, which are rows, need a history."""
    (own, *delayed), longest, degree = problem.matrices, problem.delays[-1], int(0.7 * reach + 9)
    (series, slopes), size = _chebyshev(degree), len(own)
    weights = chebyshev.chebvander(1 - 2 * problem.delays[1:] / longest, degree) @ series
    top = np.einsum("kj,kir->ijr", weights, np.array(delayed) @ signals.T).reshape(size, -1)
    rows = np.vstack([top, np.kron(2 / longest * slopes[1:], np.eye(len(signals)))])
    matrix = np.hstack([rows[:, : len(signals)] @ signals, rows[:, len(signals) :]])
    matrix[:size, :size] += own
    return eigenvalues(matrix) + 0j


class _Search:
    def __init__(self, problem: Characteristic, count: int) -> None:
        self.problem, self.count, self.longest = problem, count, problem.delays[-1]
        _, values, right = singular_triplets(np.vstack(problem.matrices[1:]), False)
        self.signals = right[values > 4 * _ROUNDING * values[0]]

    def ranges(self, level: float) -> np.ndarray:
        """Of the frequencies of the roots to the right of this real part, in radians over the longest delay."""
        matrices = self.problem.shifted(level).matrices
        highest = float(highest_frequency(matrices)) * self.longest
        if not _BAND < highest < np.inf:
            return np.array([[0, highest]])
        ranges = frequency_ranges(matrices) * self.longest
        return np.minimum(ranges[ranges[:, 0] <= highest], highest)

    def work(self, level: float) -> float:
        """The radians that `right_of` has to search."""
        return float(np.diff(self.ranges(level)).sum())

    def _band(self, centre: complex, reach: float) -> Spectrum:
        heartbeat()
        offsets = _estimates(self.problem.shifted(centre), self.signals, reach) * self.longest
        offsets = offsets[(offsets.real > -min(reach, _LEFTWARD)) & (abs(offsets.imag) <= reach)]
        values = centre + offsets / self.longest
        values = values[values.imag >= 0]
        values = values[np.argsort(-values.real)][
            : np.sum(values.real > -1e-6 / self.longest) + 2 * self.count
        ]
        if not len(values):
            return Spectrum(values, values.real)
        found = self.problem.polished(values)
        allowed = _CONFIRMED * np.maximum(1 / self.longest, (values - centre).real)
        is_root = (abs(found.values - values) < allowed) & (found.margins < allowed)
        return Spectrum(found.values[is_root], found.margins[is_root])

    def right_of(self, level: float) -> tuple[Spectrum, float]:
        """All those roots, and some others; and up to which frequency it has looked without a gap."""
        ranges = self.ranges(level)
        wanted = ranges.max(initial=0)
        # Where that costs little, it looks far enough to see the next few roots too.
        reach = min(max(wanted, 2 * _BAND / len(self.signals), 3), _BAND)
        parts, low, centre, seen = [], -np.inf, 0.0, np.inf
        while low < wanted:
            found = self._band(level + 1j * centre / self.longest if centre else level, reach)
            heights, high = found.values.imag * self.longest, centre + reach
            if high < wanted:
                # The next band takes over in the widest gap, so that no root is in both or in neither.
                cuts = np.sort(
                    np.append(np.clip(heights, high - reach / 4, high), [high - reach / 4, high])
                )
                high = np.mean(cuts[np.argmax(np.diff(cuts)) :][:2])
            parts.append([part[(heights > low) & (heights <= high)] for part in found])
            low, ahead = high, ranges[ranges[:, 1] > high, 0]
            # A fast oscillation lies far above the other roots, with none between.
            if len(ahead) and (start := ahead[0] - reach / 4) > low:
                low, seen = start, min(seen, low)
            centre = low + 0.9 * reach
        values, margins = map(np.concatenate, zip(*parts))
        is_pair = values.imag != 0
        return _sorted(
            np.append(values, values[is_pair].conj()), np.append(margins, margins[is_pair])
        ), min(seen, low)


def _sorted(values: np.ndarray, margins: np.ndarray) -> Spectrum:
    order = np.lexsort((-values.imag, -values.real))
    return Spectrum(values[order], margins[order])


def _first(found: Spectrum, count: int) -> Spectrum:
    return Spectrum(found.values[:count], found.margins[:count])


def rightmost(
    matrices: np.ndarray, delays: np.ndarray, count: int, spare: int, *, confirms: bool = False
) -> Spectrum:
    """`count` of them, if there are so many; and more, until the last `spare` ones are stable.

    It is one NaN if they cannot be had. Where stable ones are costly it gives fewer, and unless it
    `confirms` them, others that are stable too may lie to the right of the first two.
    """
    unknown = Spectrum(np.array([np.nan + 0j]), np.zeros(1))
    if not (np.isfinite(matrices).all() and np.all(delays >= 0) and np.all(delays < np.inf)):
        return unknown
    problem = Characteristic.balanced(matrices, delays)
    wanted = lambda found: max(count, int(np.sum(found.values.real > -found.margins)) + spare)
    undelayed = lambda matrix: _sorted(*problem.polished(eigenvalues(matrix) + 0j))
    if problem.delays[-1] * abs(problem.matrices).max() < _ROUNDING**0.5:
        return _first(found := undelayed(problem.matrices.sum(0)), wanted(found))
    search, level, stride = _Search(problem, count), 0.0, 2.0
    most = search.work(level)
    if not most < _MOST_BANDS * _BAND:
        return unknown
    most = 4 * most + _SPARE_BANDS * _BAND * 8 / max(len(search.signals), 8)
    while True:
        found, seen = search.right_of(level)
        if has_enough := len(found.values) >= wanted(found):
            lower = found.values[wanted(found) - 1].real
            is_near = (level - lower) * search.longest < min(seen, _LEFTWARD) / 1.5
            if lower >= level or (is_near and search.ranges(lower).max(initial=0) <= seen):
                return _first(found, wanted(found))
        lower = lower - 1e-3 / search.longest if has_enough else level - stride / search.longest
        deepest, stride = (
            _DEEPEST if len(found.values) else _DEEPEST_FIRST,
            min(2 * stride, 4 * _LEFTWARD),
        )
        if -lower * search.longest > deepest or not search.work(lower) < most:
            break
        level = lower
    if not len(found.values):
        return _first(undelayed(problem.matrices[0]), count)
    if confirms and found.values[0].real < level:
        level = found.values[0].real - 1e-3 / search.longest
        if not search.work(level) < _MOST_BANDS * _BAND:
            return unknown
        found = search.right_of(level)[0]
    known = max(int(np.sum(found.values.real >= level)), 1 if confirms else 2)
    return _first(found, min(known, wanted(found))) if len(found.values) else unknown
