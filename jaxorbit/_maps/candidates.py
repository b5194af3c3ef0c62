"""Loops of points that nearly close, from which the cycles of a map are solved for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

# A loop is known by so many generic projections of its points.
_PROJECTIONS = 6
# Away from its gap, a loop is ever closer to its cycle. So each step counts this much more, up to a limit.
_GAIN, _MOST_WEIGHT = 1.3, 8


class Loops(NamedTuple):
    """All of one period."""

    points: Float[np.ndarray, "loops period state"]
    # How far they are from closing, in the attractor's units.
    gaps: Float[np.ndarray, " loops"]

    def take(self, chosen: np.ndarray) -> "Loops":
        return Loops(self.points[chosen], self.gaps[chosen])


def signatures(scaled: np.ndarray) -> np.ndarray:
    """Of loops in the attractor's units. Two are near only if the loops start at the same place."""
    count, period, size = scaled.shape
    weights = np.minimum(
        _GAIN ** np.minimum(np.arange(period), np.arange(period, 0, -1)), _MOST_WEIGHT
    )
    axes = np.random.default_rng(period).normal(size=(period, size, _PROJECTIONS))
    axes *= weights[:, None, None] / np.sqrt(_PROJECTIONS)
    return scaled.reshape(count, period * size) @ axes.reshape(-1, _PROJECTIONS)


def rotations(cycles: np.ndarray, steps: int) -> np.ndarray:
    """So many `steps` from each point of each of these cycles, which have one period."""
    period = cycles.shape[1]
    places = (np.arange(period)[:, None] + np.arange(steps)) % period
    return cycles[:, places].reshape(-1, steps, cycles.shape[2])


def close_returns(paths: np.ndarray, scaled: np.ndarray, period: int, reach: float) -> Loops:
    """The pieces of `paths` that come back within `reach` after so many steps."""
    gaps = np.linalg.norm(scaled[:, period:] - scaled[:, :-period], axis=2)
    rows, starts = np.nonzero(gaps < reach)
    return Loops(paths[rows[:, None], starts[:, None] + np.arange(period)], gaps[rows, starts])


def arcs(cycles: np.ndarray, scaled: np.ndarray, period: int, reach: float) -> Loops:
    """The same for the pieces of `cycles`, which have another period."""
    gaps = np.linalg.norm(np.roll(scaled, -period, 1) - scaled, axis=2)
    rows, starts = np.nonzero(gaps < reach)
    places = (starts[:, None] + np.arange(period)) % cycles.shape[1]
    return Loops(cycles[rows[:, None], places], gaps[rows, starts])


def joins(
    first: np.ndarray,
    second: np.ndarray,
    in_units: Callable[[np.ndarray], np.ndarray],
    reach: float,
) -> Loops:
    """Once round one of the `first` cycles and once round one of the `second`, where they pass close."""
    ones, others = (rotations(cycles, cycles.shape[1]) for cycles in (first, second))
    trees = [KDTree(in_units(loops[:, 0])) for loops in (ones, others)]
    pairs = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    pairs = pairs[pairs["v"] > 0]
    return Loops(np.concatenate([ones[pairs["i"]], others[pairs["j"]]], 1), pairs["v"])
