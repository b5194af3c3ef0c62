"""Entries of a sweep that no solve has reached at once, by shorter steps from each solved neighbour.

That is continuation along a straight line in the parameters, for all such entries side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxorbit._backend.blocks import take
from jaxorbit._batch.methods import Solved
from jaxorbit._batch.results import Results, are_found
from jaxorbit._problems.orbit.sets.columns import Columns

# As a share of the sweep's range. So a dense sweep, whose failures are many, takes no shorter steps.
_SHORTEST = 1 / 1024
# A step that fails costs many that succeed, so it is cut by more than half.
_CUT = 4
_MOST_NEIGHBOURS = 8


class Steps(NamedTuple):
    """For each of the `entries`, from the orbit `given` at the first of its `shares` of the way from
    its neighbour, to the second."""

    entries: np.ndarray
    neighbours: np.ndarray
    given: Columns
    shares: np.ndarray | None = None


class _Way(NamedTuple):
    neighbour: int
    orbit: Columns
    reached: float = 0.0
    step: float = 1.0


def _adjacent(ranks: np.ndarray, pool: np.ndarray, entries: np.ndarray) -> dict[int, list[int]]:
    """On a grid, the two along each axis."""
    count = min(2 * ranks.shape[1], _MOST_NEIGHBOURS, len(pool) - 1)
    nearest = pool[KDTree(ranks[pool]).query(ranks[entries], range(1, count + 2))[1]]
    return dict(zip(entries.tolist(), nearest.tolist()))


def _steps_along(ways: dict[int, _Way]) -> Steps:
    given = Results(len(ways), lambda count: None)
    for row, way in enumerate(ways.values()):
        given.store(np.array([row]), way.orbit)
    neighbours, _, reached, steps = map(np.array, zip(*ways.values()))
    shares = np.stack([reached, reached + steps])
    return Steps(np.array(list(ways)), neighbours, given.columns, shares)


def in_substeps(
    solve: Callable[[Steps], Solved],
    results: Results,
    ranks: np.ndarray,
    pending: np.ndarray,
    pool: np.ndarray,
) -> Solved:
    """The orbits that are found for `pending` entries. Once they are stored in the `results`, they
    serve as further neighbours, like the others of the `pool`."""
    if not len(left := pending[~results.is_found[pending]]):
        return
    untried = _adjacent(ranks, pool, left)
    ranges, ways = np.maximum(ranks.max(0), 1), dict[int, _Way]()

    while True:
        for entry in untried.keys() - ways.keys():
            if (near := next((k for k in untried[entry] if results.is_found[k]), None)) is not None:
                untried[entry].remove(near)
                ways[entry] = _Way(near, take(results.columns, np.array([near])))
        if not ways:
            return
        for indices, columns in list(solve(_steps_along(dict(sorted(ways.items()))))):
            for row, entry in enumerate(indices.tolist()):
                way, orbit = ways.pop(entry), take(columns, np.array([row]))
                length = np.linalg.norm((ranks[entry] - ranks[way.neighbour]) / ranges)
                if not are_found(orbit):
                    if way.step * length / _CUT >= _SHORTEST:
                        ways[entry] = way._replace(step=way.step / _CUT)
                elif way.reached + way.step < 1:
                    ways[entry] = way._replace(orbit=orbit, reached=way.reached + way.step)
                else:
                    del untried[entry]
                    yield np.array([entry]), orbit
