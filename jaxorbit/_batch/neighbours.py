"""A sweep from one guess, whose far entries start from their solved neighbours.

A *skeleton* of entries, spread over the sweep, is tried from the guess. Where those converge
quickly, so that the guess is near, every entry starts from it. The others are reached outwards:
first the rest of the skeleton, then ever finer samples between them, and what is left in substeps.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np
from jaxtyping import PyTree
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

from jaxorbit._backend.blocks import is_repeated, take
from jaxorbit._backend.precision import integer
from jaxorbit._batch.laps import with_single_laps
from jaxorbit._batch.methods import Solved, limited
from jaxorbit._batch.results import Results, are_found
from jaxorbit._batch.substeps import Steps, in_substeps
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.sets.columns import IMPLICIT, Columns, curve_from
from jaxorbit._problems.orbit.task import OrbitTask, first_states
from jaxorbit._propagation.curve import Curve

_SKELETON, _REFINEMENT = 16, 4
# A guess is near if it converges in so many iterations. From a close neighbour one or two do, which
# is worth a further pass over a large sweep.
_QUICK, _QUICK_IF_LARGE, _LARGE = 8, 4, 1024
# A shorter step is quicker than a solve that needs more iterations than this.
_SUBSTEP = 2 * _QUICK
_GOLDEN = (5**0.5 - 1) / 2


class Solve(Protocol):
    def __call__(
        self,
        chosen: np.ndarray,
        changed: Callable[[OrbitTask], OrbitTask] = ...,
        *,
        are_few: bool = False,
        are_stiff: bool = False,
    ) -> Solved: ...


def has_neighbours(tasks: OrbitTask) -> bool:
    """Whether the entries of this sweep share their guess, and differ only as the sweep says."""
    formulation = tasks.formulation
    is_shared = all(map(is_repeated, jax.tree.leaves((tasks.source, tasks.period))))
    is_design = bool(formulation.free_system or formulation.free_symmetry)
    return len(tasks.tol) > 1 and is_shared and not is_design


class Neighbours:
    """`table` is the `sweep_table`."""

    def __init__(self, tasks: OrbitTask, table: np.ndarray, solve: Solve, results: Results) -> None:
        self.tasks, self.table, self.solve, self.results = tasks, table, solve, results
        self.count = len(tasks.tol)
        # Whether the guess goes round its orbit once, and whether any entry has gone round more often.
        self.goes_round_once = self.has_lapped = False
        # The entries below any share are spread evenly, also over a grid.
        self.shares = np.arange(self.count) * _GOLDEN % 1
        last = min(_SKELETON, self.count) - 1
        finite = np.where(np.isfinite(table), table, 0)
        spread = np.ptp(finite, axis=0) + np.finfo(table.dtype).tiny
        # The entry whose parameters are most like those of the guess.
        self.home = np.argmin(np.sum(abs(finite[:-1] - finite[-1]) / spread, 1))
        self.skeleton = np.union1d(np.argpartition(self.shares, last)[: last + 1], self.home)

    @functools.cached_property
    def ranks(self) -> np.ndarray:
        """Of each entry's values, which suits any units and any spacing."""
        return np.column_stack([np.unique(v, return_inverse=True)[1] for v in self.table[:-1].T])

    @functools.cached_property
    def places(self) -> np.ndarray:
        return self.ranks / np.maximum(self.ranks.max(0), 1)

    @functools.cached_property
    def links(self) -> np.ndarray:
        """The lengths of the shortest links that join the skeleton, and zero for other pairs."""
        places = self.places[self.skeleton]
        distances = np.linalg.norm(places[:, None] - places, axis=2) + 1 / self.count**2
        return minimum_spanning_tree(distances).toarray()

    @functools.cached_property
    def is_near(self) -> np.ndarray:
        """For each entry of the skeleton, which this also solves as far as it can."""
        tasks, everywhere = self.tasks, np.ones(len(self.skeleton), bool)
        if isinstance(tasks.source, BareState) and not tasks.field.is_autonomous:
            # Such a guess, often rest, is near no orbit: it picks the one that the motion leads to.
            return everywhere
        quick = _QUICK if self.count < _LARGE else _QUICK_IF_LARGE
        briefly = functools.partial(limited, iterations=quick)
        tried = list(self.solve(self.skeleton, briefly, are_few=True))
        is_quick = np.isfinite(self._periods(tried))
        if self._trusts_home() and not is_quick[self.skeleton == self.home]:
            tried += self.solve(np.array([self.home]), are_few=True)
        if np.isnan(self._periods(tried)).all():
            tried = list(self.solve(self.skeleton, are_few=True))
        periods = self._periods(tried)
        is_near = everywhere if np.isnan(periods).all() else self._joined(periods, is_quick)
        if is_near.all() and self.count >= _LARGE:
            # Solved again with the others, they fill their lanes as in any batch.
            return is_near
        self.goes_round_once = not np.isnan(periods).all() and self._goes_round_once(tried)
        for indices, columns in tried:
            kept = np.flatnonzero(np.isin(indices, self.skeleton[is_near]))
            self._store(*take((indices, columns), kept), are_few=True)
        self._spread(self.skeleton, self.skeleton, are_few=True)
        return is_near

    def _goes_round_once(self, tried: list[tuple[np.ndarray, Columns]]) -> bool:
        """Whether the guess does, at the solved entry that is nearest to its own."""
        anchor = self.skeleton[self._anchor(self._periods(tried))]
        given = (take(part, np.flatnonzero(part[0] == anchor)) for part in tried)
        return all(
            np.array_equal(with_single_laps(self.tasks, *one)["period"], one[1]["period"], True)
            for one in given
        )

    def _anchor(self, periods: np.ndarray) -> np.intp:
        distances = np.linalg.norm(self.places[self.skeleton] - self.places[self.home], axis=1)
        return np.argmin(np.where(np.isnan(periods), np.inf, distances))

    def _store(self, indices: np.ndarray, columns: Columns, *, are_few: bool = False) -> None:
        """Where the period is half that of its start, a solve goes round twice and sees no change."""
        # Looking costs a shot for each entry, so for many it is done only if a few have needed it.
        if self.goes_round_once and (are_few or self.has_lapped):
            periods, columns = columns["period"], with_single_laps(self.tasks, indices, columns)
            self.has_lapped |= bool(np.any(columns["period"] < periods))
        self.results.store(indices, columns)

    def _periods(self, tried: list[tuple[np.ndarray, Columns]]) -> np.ndarray:
        """Those of the skeleton, or NaN."""
        periods = np.full(len(self.skeleton), np.nan)
        for indices, columns in tried:
            found = np.where(are_found(columns), columns["period"], np.nan)
            periods[np.searchsorted(self.skeleton, indices)] = found
        return periods

    def _trusts_home(self) -> bool:
        """Whether the guess is meant for `home`. A system's own values may be mere defaults."""
        own, others = self.table[-1], self.table[:-1]
        is_within = (others <= own).any(0) & (others >= own).any(0)
        return isinstance(self.tasks.source, Curve) or bool(is_within.all())

    def _joined(self, periods: np.ndarray, is_quick: np.ndarray) -> np.ndarray:
        """The solved entry that is nearest the guess, and those that quick solves join to it.

        Beyond a slow one or a jump of the period, the guess has met another orbit, or gone round twice.
        """
        are_alike = (
            (abs(np.log2(periods[:, None] / periods)) < 1 / 2) & is_quick & is_quick[:, None]
        )
        if are_alike.all():
            return are_alike[0]
        groups = connected_components(self.links * are_alike)[1]
        return groups == groups[self._anchor(periods)]

    def solve_chunk(self, pending: np.ndarray) -> None:
        results, far = self.results, pending[:0]
        if not self.is_near.all():
            nearest = KDTree(self.places[self.skeleton]).query(self.places[pending])[1]
            far = pending[~self.is_near[nearest]]
        self._from_guess(pending[~np.isin(pending, far)])
        if results.is_found[pending].all():
            return
        pool, share = np.union1d(pending, self.skeleton), _SKELETON / self.count
        while (share := share * _REFINEMENT) < 1:
            self._spread(far[self.shares[far] < share], pool)
        self._spread(pending, pool)
        for solved in in_substeps(self._taken, results, self.ranks, pending, pool):
            self._store(*solved, are_few=True)
        self._from_guess(far)

    def _from_guess(self, chosen: np.ndarray) -> None:
        if len(chosen := chosen[~self.results.is_stored[chosen]]):
            for solved in self.solve(chosen):
                self._store(*solved)

    def _spread(self, chosen: np.ndarray, pool: np.ndarray, *, are_few: bool = False) -> None:
        """Solve those that the solved entries of `pool` can reach, in links like the skeleton's."""
        is_found, tried_at = self.results.is_found, np.full(len(chosen), np.inf)
        while is_found[pool].any() and not is_found[chosen].all():
            chosen, tried_at = (v[~is_found[chosen]] for v in (chosen, tried_at))
            solved = pool[is_found[pool]]
            distances, nearest = KDTree(self.places[solved]).query(self.places[chosen])
            # After a failure, only a much closer start is worth a try.
            is_due = (distances <= self.links.max()) & (distances < tried_at / 2)
            if not is_due.any():
                return
            tried_at[is_due] = distances[is_due]
            self._from_solved(solved[nearest[is_due]], chosen[is_due], are_few=are_few)

    def _from_solved(self, neighbours: np.ndarray, chosen: np.ndarray, *, are_few: bool) -> None:
        steps = Steps(chosen, neighbours, take(self.results.columns, neighbours))
        for indices, columns in self._taken(steps, are_few=are_few):
            kept = np.flatnonzero(are_found(columns))
            self._store(*take((indices, columns), kept), are_few=are_few)

    def _taken(self, steps: Steps, *, are_few: bool = True) -> Solved:
        changed = functools.partial(_started_from, steps)
        are_stiff = bool(np.all(steps.given.get(IMPLICIT, False)))
        for indices, columns in self.solve(
            steps.entries, changed, are_few=are_few, are_stiff=are_stiff
        ):
            if (totals := self.tasks.formulation.totals) is not None:
                # A neighbour's are those of the guess only if the laws are the same for both.
                guess = first_states(take(self.tasks.source, 0))
                have_stayed = totals.have_stayed(guess, columns["nodes"][:, 0]).all(-1)
                columns = {
                    **columns,
                    "result": np.where(have_stayed, columns["result"], integer(RESULTS.stalled)),
                }
            yield indices, columns


def _on_the_way(parts: PyTree, steps: Steps, shares: np.ndarray | float) -> PyTree:
    """With the entries' parameters these `shares` of the way from their neighbours'."""

    def between(column: np.ndarray) -> np.ndarray:
        if is_repeated(column):
            return column
        column, weights = np.array(column), np.reshape(shares, (-1, *[1] * (column.ndim - 1)))
        first, last = column[steps.neighbours], column[steps.entries]
        column[steps.entries] = np.where(
            first == last, last, (1 - weights) * first + weights * last
        )
        return column

    return jax.tree.map(between, parts)


def _started_from(steps: Steps, tasks: OrbitTask) -> OrbitTask:
    """With the orbits that are given as the entries' guesses."""

    def placed(rows: np.ndarray) -> np.ndarray:
        column = np.zeros((len(tasks.tol), *rows.shape[1:]), rows.dtype)
        column[steps.entries] = rows
        return column

    columns = {name: placed(rows) for name, rows in steps.given.items()}
    period, parts = tasks.period, (tasks.field, tasks.symmetry)
    if period is not None and tasks.formulation.period == "free":
        period = columns["period"]
    if steps.shares is not None:
        field, symmetry = _on_the_way(parts, steps, steps.shares[1])
        tasks = limited(dataclasses.replace(tasks, field=field, symmetry=symmetry), _SUBSTEP)
    elif isinstance(tasks.source, BareState) and np.all(steps.given["node_times"][:, 1] >= 1):
        # In the form of the guess, it needs no program of its own.
        return dataclasses.replace(tasks, source=BareState(columns["nodes"][:, 0]), period=period)
    # With the parameters that they were found for, since a forced period follows from those.
    field, symmetry = _on_the_way(parts, steps, 0.0 if steps.shares is None else steps.shares[0])
    curve = curve_from(columns, field, symmetry, tasks.formulation.propagator)
    return dataclasses.replace(tasks, source=curve, period=period)
