"""The distinct roots that a search has come to, and the starts that they suggest."""

import numpy as np
from scipy.spatial import KDTree

from jaxorbit._backend.precision import default_tolerance, epsilon
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._search.equilibria.descent import Descent

# Of the box: roots that are nearer may be one multiple root; and a family is tried at this distance.
_NEAR, _ALONG_FAMILY = 1e-3, 1e-2
_NEIGHBOURS = 8
# Places between two roots, and what polynomials of degree 1 and 4 leave of values there.
_SHARES = (1 + np.polynomial.chebyshev.chebpts1(16)) / 2
_BASES = np.vander(_SHARES, 2), np.vander(_SHARES, 5)
_UNEXPLAINED = np.array([np.eye(len(basis)) - basis @ np.linalg.pinv(basis) for basis in _BASES])


def _resolution() -> float:
    """Roots that are nearer, relative to their size, are one."""
    return 10 * default_tolerance()


def blur() -> float:
    """How far rounding leaves a root of multiplicity 4 in doubt, relative to its size."""
    return epsilon() ** 0.25


class Roots:
    def __init__(self, descent: Descent) -> None:
        self.descent, self.box = descent, descent.box
        self.states = np.zeros((0, descent.field.size))
        self.turns = np.asarray(angle_periods(descent.field, descent.laws.origin))
        # One root of a family, if any has been met.
        self.of_family: np.ndarray | None = None

    def _coordinates(self, xs: np.ndarray) -> np.ndarray:
        """In which a distance is a relative one."""
        return np.arcsinh(xs / self.box.floor)

    def are_copies(self, root: np.ndarray, xs: np.ndarray) -> np.ndarray:
        """Near a multiple root, the field is only rounding all the way from one copy to another.

        Between two roots that are merely close it may be as small, but it has a smooth bulge.
        """
        offsets = root - xs
        offsets -= whole_turns(offsets, self.turns)
        sizes = np.where(self.turns > 0, self.turns, self.box.sizes(root))
        flags = abs(offsets / sizes).max(1) < _resolution()
        is_near = abs(offsets / self.box.widths).max(1) < max(_NEAR, blur())
        if len(near := np.flatnonzero(is_near & ~flags)):
            between = xs[near] + _SHARES[:, None, None] * offsets[near]
            values = self.descent.linearised(between.reshape(-1, len(root)))[0]
            values = values.reshape(between.shape)
            bulges, noise = abs(np.tensordot(_UNEXPLAINED, values, 1)).max(1)
            has_bulge = (bulges > 100 * noise) & (4 * bulges > abs(values).max(0))
            flags[near] = self.descent.may_be_rounding(values, between).all(0) & ~has_bulge.any(1)
        return flags

    def is_at_rounding(self, x: np.ndarray) -> bool:
        values = self.descent.linearised(x[None])[0]
        return bool(self.descent.may_be_rounding(values, x[None]).all())

    def _on_families(self, xs: np.ndarray) -> np.ndarray:
        """Whether another root lies some way along a null vector of each."""
        widths, flags = self.box.widths, np.zeros(len(xs), bool)
        jacobians = np.nan_to_num(self.descent.linearised(xs)[1], posinf=0, neginf=0)
        rows = np.maximum(self.descent.typical, abs(jacobians)) @ widths
        _, values, right = np.linalg.svd(
            jacobians * widths / np.where(rows > 0, rows, 1)[..., None]
        )
        singular = np.flatnonzero(values[:, -1] < epsilon() ** 0.5)
        for side in (-1, 1):
            starts = xs[singular] + side * _ALONG_FAMILY * right[singular, -1] * widths
            moves = (self.descent.roots_from(starts) - starts) / widths
            flags[singular] |= np.linalg.norm(moves, axis=1) < _ALONG_FAMILY / 4
        return flags

    def add(self, found: np.ndarray) -> int:
        """Says how many of those are new."""
        found = found[np.isfinite(found).all(1)]
        cells = np.round(self._coordinates(found) / _resolution())
        found = found[np.sort(np.unique(cells, return_index=True, axis=0)[1])]
        if (count := len(self.states)) and len(found):
            tree = KDTree(self._coordinates(self.states))
            found = found[tree.query(self._coordinates(found), p=np.inf)[0] > _resolution()]
        on_family = self._on_families(found)
        if on_family.any() and self.of_family is None:
            self.of_family = found[on_family][0]
        found = found[~on_family]
        for root in self.states:
            found = found[~self.are_copies(root, found)] if len(found) else found
        while len(found):
            self.states = np.vstack([self.states, found[0]])
            found = found[1:][~self.are_copies(found[0], found[1:])]
        return len(self.states) - count

    def crossed(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Each component from one of two roots. The states of a network's cells combine so."""
        firsts, seconds = self.states[random.integers(len(self.states), size=(2, count))]
        return np.where(random.random(firsts.shape) < random.random((count, 1)), firsts, seconds)

    def between(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Starts between neighbours."""
        scaled, most = self.states / self.box.widths, min(_NEIGHBOURS + 1, len(self.states))
        others = KDTree(scaled).query(scaled, range(2, most + 1))[1]
        pairs = np.column_stack([np.arange(len(scaled)).repeat(most - 1), others.ravel()])
        return self.descent.between(*self.states[random.permutation(pairs)[:count].T])
