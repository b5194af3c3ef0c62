"""The rightmost eigenvalues of a large Jacobian. For the host.

A shifted and inverted Arnoldi iteration gives all the eigenvalues in a disc. Those nearest zero need
not be the rightmost, so discs are added until they cover every place where one could lie.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._backend.progress import heartbeat
from .._model.precision import by_precision, epsilon
from .._sparse.matrices import DiagonalPart
from .large_matrix import LargeMatrix, generic_rows

# How many are given, or so many more than the unstable ones.
LEADING, _SPARE = 8, 4
# The iteration looks at its Ritz values after so many steps. With fewer, a lone one could hide.
_STAGES = (12, 20, 32, 50, 80)
_MOST_VECTORS = 200
# Each start vector finds one copy of a repeated eigenvalue.
_FEWEST_STARTS, _MOST_STARTS = 2, 16
# A disc keeps this far from the nearest Ritz value that has not settled.
_SAFETY = 0.9
# The most discs for the right half of the plane, and for the stable ones that are given too.
_MOST_DISCS, _MOST_STABLE_DISCS = 64, 6
_BALANCING_SWEEPS, _POWER_STEPS = 8, 10


class _Disc(NamedTuple):
    """`values` are all the eigenvalues in it, less the lower halves of pairs."""

    centre: complex
    radius: float
    values: np.ndarray
    errors: np.ndarray

    def holds(self, points: np.ndarray, share: float = 1.0) -> np.ndarray:
        return abs(points - self.centre) < share * self.radius


def _balancing(entries: sparse.csc_array) -> np.ndarray:
    """Units, in powers of two, in which each row is about as large as its column (Osborne, 1960)."""
    entries, units = entries - sparse.diags_array(entries.diagonal()), np.ones(entries.shape[0])
    for _ in range(_BALANCING_SWEEPS):
        ratios = (entries @ units / units) / (entries.T @ (1 / units) * units)
        units = units * np.exp2(np.trunc(np.nan_to_num(np.log2(ratios), posinf=0, neginf=0) / 4))
    return units


def _extent(matrix: LargeMatrix, units: np.ndarray) -> tuple[float, float]:
    """Bounds on the real and the imaginary part of every eigenvalue (Bendixson, Gershgorin)."""
    form = matrix.form
    if isinstance(form, DiagonalPart):
        right, top = form.values.real.max(), abs(form.values.imag).max()
    else:
        entries = sparse.diags_array(1 / units) @ form.matrix @ sparse.diags_array(units)
        own, largest = entries.diagonal(), abs(entries).sum(1).max()
        right = min(np.max(own - abs(own) + abs(entries + entries.T).sum(1) / 2), largest)
        top = min(abs(entries - entries.T).sum(1).max() / 2, largest)
    reach = 0.0 if matrix.linearisation.is_exact else _size_of_rest(matrix)
    return right + reach, top + reach


def _size_of_rest(matrix: LargeMatrix) -> float:
    """A bound on the norm of what the form of a dense Jacobian leaves out."""
    rest = lambda one, row: one.of_field(row) - one.form.times(row, one.is_transposed)
    row = generic_rows(1, len(matrix))
    for _ in range(_POWER_STEPS):
        row = rest(matrix.T, rest(matrix, row / (np.linalg.norm(row) or 1)))
    # The power method comes from below.
    return 1.5 * float(np.linalg.norm(row)) ** 0.5


class _Arnoldi:
    """For the inverse of the matrix less `centre`, from a block of `starts` vectors."""

    def __init__(
        self, matrix: LargeMatrix, units: np.ndarray, centre: complex, starts: int
    ) -> None:
        self.solve, self.units, self.starts, self.filled = matrix.solver(centre), units, starts, 0
        most, dtype = _MOST_VECTORS + starts, np.result_type(centre, float)
        self.basis = np.empty((most, len(matrix)), dtype)
        self.projection = np.zeros((most, most), dtype)
        self.basis[:starts] = np.linalg.qr(generic_rows(starts, len(matrix)).T)[0].T

    def _step(self) -> None:
        first, known = self.filled, self.filled + self.starts
        images = self.solve(self.basis[first:known] * self.units) / self.units
        basis, new = self.basis[:known], images
        for _ in range(2):
            new = np.linalg.qr((new - (new.conj() @ basis.T).conj() @ basis).T)[0].T
        self.basis[known : known + self.starts], self.filled = new, known
        overlaps = (self.basis[: known + self.starts] @ images.conj().T).conj()
        self.projection[: len(overlaps), first:known] = overlaps
        heartbeat()

    def ritz(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """After so many steps: the values by falling modulus, and their relative residuals."""
        while self.filled < min(steps * self.starts, _MOST_VECTORS - self.starts):
            self._step()
        projection = self.projection[: self.filled + self.starts, : self.filled]
        if not np.isfinite(projection).all():
            return np.full(1, np.inf), np.ones(1)
        values, vectors = np.linalg.eig(projection[: self.filled])
        residuals = np.linalg.norm(projection[self.filled :] @ vectors, axis=0) / abs(values)
        order = np.argsort(-abs(values))
        return values[order], residuals[order]


class _Search:
    def __init__(self, matrix: LargeMatrix) -> None:
        self.matrix, self.starts = matrix, _FEWEST_STARTS
        is_exact = matrix.linearisation.is_exact
        self.units = _balancing(abs(matrix)) if is_exact else np.ones(len(matrix))
        self.rounding = epsilon() * matrix.fastest
        self.discs: list[_Disc] = []

    def distance_of_leading(self) -> float:
        """Roughly how far from zero the nearest few lie."""
        centre = 1e5 * self.rounding if self.matrix.linearisation.is_exact else 1e8 * self.rounding
        values = _Arnoldi(self.matrix, self.units, centre, 1).ritz(3 * LEADING)[0]
        return max(1 / abs(values[:LEADING][-1]), 1e3 * centre)

    def _disc(self, centre: complex, suffices: Callable[[_Disc], bool]) -> _Disc:
        arnoldi = _Arnoldi(self.matrix, self.units, centre, self.starts)
        for steps in _STAGES:
            inverses, residuals = arnoldi.ritz(steps)
            has_settled = residuals < by_precision(1e-11, 1e-5)
            is_same = abs(inverses[:, None] / inverses - 1) < by_precision(1e-7, 1e-4)
            may_repeat = has_settled & (is_same.sum(1) >= self.starts)
            if may_repeat.any() and self.starts < _MOST_STARTS:
                self.starts *= 2
                return self._disc(centre, suffices)
            doubtful = (abs(inverses) * (1 + np.minimum(residuals, 0.3)))[~has_settled | may_repeat]
            radius = _SAFETY / doubtful.max(initial=abs(inverses[-1]))
            values, distances = centre + 1 / inverses + 0j, 1 / abs(inverses)
            errors = 10 * self.rounding + (residuals + 100 * epsilon()) * distances
            values = np.where(abs(values.imag) < 100 * errors, values.real, values)
            kept = (distances < radius) & (values.imag >= 0)
            disc = _Disc(centre, radius, values[kept], errors[kept])
            # From far off, the eigenvalues look alike, and a nearer disc is cheaper than more steps.
            if suffices(disc) or distances[:LEADING][-1] < 1.05 * distances[0]:
                break
        return disc

    def add(self, centre: complex, suffices: Callable[[_Disc], bool]) -> None:
        disc = self._disc(centre.real if centre.imag == 0 else centre, suffices)
        is_new = ~np.any([old.holds(disc.values) for old in self.discs], 0) & (
            disc.values == disc.values
        )
        self.discs.append(disc._replace(values=disc.values[is_new], errors=disc.errors[is_new]))

    def found(self) -> tuple[np.ndarray, np.ndarray]:
        """By falling real part, with both halves of each pair."""
        values, errors = (np.concatenate(part) for part in list(zip(*self.discs))[2:])
        is_pair = values.imag > 0
        values, errors = (
            np.append(values, values[is_pair].conj()),
            np.append(errors, errors[is_pair]),
        )
        order = np.lexsort((-values.imag, -values.real))
        return values[order], errors[order]

    def covers(self, left: float, right: float, top: float, more_discs: int) -> bool:
        """Add discs until they hold this box on the real axis, if that many are enough."""
        cells, most = (
            [(left, right, 0.0, top)] if left < right else [],
            len(self.discs) + more_discs,
        )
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
                self.add(middle, holds_cell)
                cells.append(cell)
            elif is_wide:
                cells += [(middle.real, right, bottom, top), (left, middle.real, bottom, top)]
            else:
                cells += [(left, right, middle.imag, top), (left, right, bottom, middle.imag)]
        return True


def _last_wanted(values: np.ndarray) -> float:
    """Its real part; or minus infinity if too few are known."""
    count = max(LEADING, int(np.sum(values.real > 0)) + _SPARE)
    return values[count - 1].real if len(values) >= count else -np.inf


def leading_spectrum(matrix: LargeMatrix) -> tuple[np.ndarray, np.ndarray]:
    """As `spectrum`, for the rightmost few. Stable ones that lie in a dense crowd are left out."""
    search = _Search(matrix)
    right, top = _extent(matrix, search.units)
    search.add(0.43 * search.distance_of_leading(), _is_plenty)
    first = search.discs[0]
    noise = 1e3 * search.rounding
    if not search.covers(-noise, right + noise, top, _MOST_DISCS):
        raise ValueError(
            f"The stability of this equilibrium of {len(matrix)} components could not be decided: "
            "too many of its eigenvalues lie on, near or right of the imaginary axis, as in a wave "
            "equation with little damping. Use a coarser grid, of at most 512 components."
        )
    left, budget = (
        max(_last_wanted(search.found()[0]), first.centre.real - first.radius),
        _MOST_STABLE_DISCS,
    )
    while left < -noise and not search.covers(left, -noise, top, budget):
        left, budget = left / 2, 0
    values, errors = search.found()
    kept = values.real >= max(min(left, -noise), _last_wanted(values))
    return values[kept], (by_precision(1e-11, 1e-5) * abs(values) + 10 * errors)[kept]


def _is_plenty(disc: _Disc) -> bool:
    return bool(np.sum(1 + (disc.values.imag > 0)) >= LEADING + _SPARE)
