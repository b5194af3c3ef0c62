"""The distinct roots that a search has come to, and the starts that they suggest."""

import numpy as np
from scipy.spatial import KDTree

from jaxorbit._backend.precision import default_tolerance, epsilon
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._search.equilibria.descent import Descent

# Of the box: roots that are nearer may be one multiple root; and a family is tried at this distance.
_NEAR = 1e-3
_NEIGHBOURS = 8


class Roots:
    def __init__(self, descent: Descent, typical: np.ndarray) -> None:
        """`typical` is the size of each entry of the Jacobian in the box."""
        self.descent, self.box, self.typical = descent, descent.box, typical
        self.states = np.zeros((0, len(typical)))
        self.turns = np.asarray(angle_periods(descent.field, descent.laws.origin))
        # One root of a family, if any has been met.
        self.of_family: np.ndarray | None = None

    def _coordinates(self, xs: np.ndarray) -> np.ndarray:
        """In which a distance is a relative one."""
        return np.arcsinh(xs / self.box.floor)

    def _is_known(self, x: np.ndarray) -> bool:
        """Near a multiple root, the field is only rounding all the way from one copy to another."""
        offsets = self.states - x
        offsets -= whole_turns(offsets, self.turns)
        sizes = np.where(self.turns > 0, self.turns, self.box.sizes(x))
        if np.any(abs(offsets / sizes).max(1) < 10 * default_tolerance()):
            return True
        near = offsets[abs(offsets / self.box.widths).max(1) < max(_NEAR, epsilon() ** 0.25)]
        noise = 100 * epsilon() * self.typical @ sizes
        is_flat = lambda share: np.all(
            abs(self.descent.linearised(x + share * near)[0]) <= noise, 1
        )
        return bool(np.any(is_flat(0.38) & is_flat(0.71)))

    def _on_families(self, xs: np.ndarray) -> np.ndarray:
        """Whether another root lies at whatever distance from each, along a null vector."""
        jacobians, flags = (
            np.nan_to_num(self.descent.linearised(xs)[1], posinf=0, neginf=0),
            np.zeros(len(xs), bool),
        )
        rows = np.maximum(self.typical, abs(jacobians)) @ self.box.widths
        _, values, right = np.linalg.svd(
            jacobians * self.box.widths / np.where(rows > 0, rows, 1)[..., None]
        )
        singular = np.flatnonzero(values[:, -1] < epsilon() ** 0.5)
        for side in (-1, 1):
            reach = 10 * _NEAR * side
            starts = xs[singular] + reach * right[singular, -1] * self.box.widths
            ends = self.descent.roots_from(starts)
            flags[singular] |= (
                abs((ends - starts) / self.box.widths).max(1) < abs(reach) / 4 / xs.shape[1] ** 0.5
            )
        return flags

    def add(self, found: np.ndarray) -> int:
        """Says how many of those are new."""
        found, grain = found[np.isfinite(found).all(1)], 10 * default_tolerance()
        if len(self.states) and len(found):
            distances = KDTree(self._coordinates(self.states)).query(
                self._coordinates(found), p=np.inf, distance_upper_bound=grain
            )[0]
            found = found[distances > grain]
        found = found[
            np.sort(np.unique(np.round(self._coordinates(found) / grain), True, axis=0)[1])
        ]
        on_family, count = self._on_families(found), len(self.states)
        if on_family.any() and self.of_family is None:
            self.of_family = found[on_family][0]
        for x in found[~on_family]:
            if not self._is_known(x):
                self.states = np.vstack([self.states, x])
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
