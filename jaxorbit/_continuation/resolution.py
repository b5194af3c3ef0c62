"""Whether a step is short enough to show every zero of a test."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Three zeros close together make one end of a cubic at least three times as steep as its chord.
_STEEPEST, _FLATTEST = 2.5, 0.25


def may_hide_zeros(values: np.ndarray, rises: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each test, given its values at both ends of an arc, and its slopes there times the length.

    One that keeps its sign must keep it along both tangents, and one that changes it must be about
    straight.
    """
    # A cubic stays within its tangents over a third of the arc. One that turns round gets more room.
    (first, last), (leaving, arriving) = values, rises * np.where(rises.prod(0) > 0, 0.5, 1)
    heads_across = (first * (first + leaving) < 0) | (last * (last - arriving) < 0)
    with np.errstate(all="ignore"):
        shares = rises / (last - first)
    bends = ((shares > _STEEPEST) | (shares < _FLATTEST)).any(0)
    is_clear = (abs(values) > noise).all(0) & np.isfinite(values).all(0)
    return is_clear & np.where(first * last > 0, heads_across, bends)


class Trend(NamedTuple):
    """Tests whose slopes are not known, on one arc."""

    # A row for each end, and a column for each test.
    values: np.ndarray
    noise: np.ndarray
    length: float

    def may_hide_events(self, earlier: Sequence["Trend"]) -> bool:
        """By the slopes of the cubic that also passes through the ends of the last two arcs."""
        if not earlier:
            return False
        arcs = self, *earlier[:-3:-1]
        count = min(len(arc.noise) for arc in arcs)
        chords = np.array([np.diff(arc.values[:, :count], axis=0)[0] / arc.length for arc in arcs])
        lengths = np.array([arc.length for arc in arcs])
        second = -np.diff(chords, axis=0) / (lengths[:-1] + lengths[1:])[:, None]
        third = (second[0] - second[-1]) / lengths.sum()
        bends = second[0] + third * [[lengths[1]], [lengths[0] + lengths[1]]]
        rises = self.length * (chords[0] + self.length * bends * [[-1], [1]])
        return bool(may_hide_zeros(self.values[:, :count], rises, self.noise[:count]).any())
