"""What a search has found and tried so far."""

import dataclasses

import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from jaxorbit._backend.blocks import NEVER, Price, block_size, map_entries, take
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.columns import Columns, columns_of
from jaxorbit._problems.orbit.sets.identity import View, fingerprints, first_of_each, radius
from jaxorbit._propagation.curve import Curve, shoot_through
from jaxorbit._search.joins import Stock

# A candidate's signature misses its orbit's by some noise from sampling, and by a multiple of its
# gap: about as often as not by the first pair, and seldom by more than the second.
_USUAL_ERROR, _LARGE_ERROR = (0.017, 4.2), (0.05, 10.0)
# Between those, a candidate is taken for a known orbit within this share of their spacing, which is
# the distance to the next that all but a tenth of them keep.
_SHARE_OF_SPACING, _CROWDED = 1 / 3, 0.1
_FEWEST_FOR_SPACING, _MOST_FOR_SPACING = 8, 256
# One beyond that share but within the whole spacing is doubtful: in some flows it is nearly always
# a known orbit. Those get a few solves, more for each orbit that they give, and a share of all.
_FIRST_DOUBTS, _DOUBTS_PER_ORBIT, _SHARE_OF_DOUBTS = 128, 16, 1 / 32
# Signatures this close belong to one orbit.
_SAME = 1e-3
# A candidate is compared with so many of its nearest.
_RIVALS = 16
_SAMPLES_PER_BIN = 6
_SAMPLING_PRICE = Price(entries=1024, seconds=1)


def _error(bound: tuple[float, float], gaps: np.ndarray) -> np.ndarray:
    noise, slope = bound
    return noise + slope * gaps


class _Index:
    """A growing set of points. Recent ones have a small tree of their own, to spare rebuilding."""

    def __init__(self) -> None:
        self.trees: list[KDTree] = []
        # With the size of the tree that it was measured in. In a large one that takes a second.
        self._spacing = 0, 0.0

    def add(self, points: np.ndarray) -> None:
        if not len(points):
            return
        while self.trees and (self.trees[-1].n < 8 * len(points) or len(self.trees) > 1):
            points = np.concatenate([self.trees.pop().data, points])
        self.trees.append(KDTree(points, balanced_tree=False))

    def lacks(self, points: np.ndarray, radii: np.ndarray | float) -> np.ndarray:
        """Which of `points` have nothing within their radius."""
        radii, lacking = np.broadcast_to(radii, len(points)), np.ones(len(points), bool)
        for tree in self.trees:
            if lacking.any():
                reach = radii[lacking].max()
                distances, _ = tree.query(
                    points[lacking], eps=1, distance_upper_bound=2 * reach, workers=-1
                )
                lacking[lacking] = distances > radii[lacking]
        return lacking

    def spacing(self) -> float:
        """How far from its neighbour a point in a crowded place is; zero while there are few."""
        if not self.trees or (tree := self.trees[0]).n < _FEWEST_FOR_SPACING:
            return 0.0
        if self._spacing[0] != tree.n:
            distances = tree.query(tree.data[:: 1 + tree.n // _MOST_FOR_SPACING], 3)[0]
            nearest = np.where(distances > _SAME, distances, distances[:, -1:]).min(1)
            self._spacing = tree.n, float(np.quantile(nearest, _CROWDED))
        return self._spacing[1]


@dataclasses.dataclass(frozen=True)
class _Sampler:
    """Rough states at equal times; much faster than `Orbit.sample`, since lanes run together."""

    count: int

    def __call__(self, arguments: tuple[Curve, tuple]) -> Array:
        curve = arguments[0]
        rough = curve.accuracy._replace(tolerance=real(by_precision(1e-5, 1e-4)))
        curve = dataclasses.replace(
            curve, accuracy=rough, propagator=curve.propagator.fitted(curve.field)
        )
        run = lambda curve: shoot_through(curve, real(np.arange(self.count) / self.count))
        return in_groups(run, vectorise=curve.propagator.vectorises(curve.field))(curve)


class Catalogue:
    def __init__(self, view: View, stock: Stock, interval: float, max_period: float) -> None:
        self.view, self.stock, self.interval, self.max_period = view, stock, interval, max_period
        self.batches: list[Columns] = []
        self.curves, self.traversals = _Index(), _Index()
        self.known = _Index()
        self.tried_once, self.tried = _Index(), _Index()
        self.doubts_left: float = _FIRST_DOUBTS

    def __len__(self) -> int:
        return sum(len(batch["period"]) for batch in self.batches)

    def _radii(
        self, gaps: np.ndarray, narrowing: float = 1, share: float = _SHARE_OF_SPACING
    ) -> np.ndarray:
        usual, large = _error(_USUAL_ERROR, gaps), _error(_LARGE_ERROR, gaps)
        return np.clip(share * self.known.spacing(), narrowing * usual, large)

    def _are_doubtful(self, signatures: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        return ~self.known.lacks(signatures, self._radii(gaps, share=1))

    def looks_new(self, signatures: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Indices of the candidates that may be short enough, and look like nothing that is known
        or was tried twice in vain."""
        most_turns = self.max_period / self.interval / self.stock.signer.turn
        new = np.flatnonzero(signatures[:, 0] < most_turns + _error(_LARGE_ERROR, gaps))
        share = _SHARE_OF_SPACING if self.doubts_left > 0 else 1
        new = new[self.known.lacks(signatures[new], self._radii(gaps[new], share=share))]
        return new[self.tried.lacks(signatures[new], self._radii(gaps[new], 0.5))]

    def best_of_each(self, signatures: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """By rising gap, the indices of the candidates that look like no closer one."""
        order = np.argsort(gaps, kind="stable")
        points, radii = signatures[order], np.maximum(self._radii(gaps[order]), _LARGE_ERROR[0])
        distances, nearest = KDTree(points, balanced_tree=False).query(
            points, _RIVALS, eps=1, distance_upper_bound=2 * radii.max()
        )
        is_beaten = (distances < radii[:, None]) & (nearest < np.arange(len(order))[:, None])
        return order[~is_beaten.any(1)]

    def record(self, signatures: np.ndarray, gaps: np.ndarray, solved: Orbit) -> int:
        """Take in the solves of these candidates, and say how many new orbits they gave."""
        found = np.flatnonzero(solved.success)
        fruitless, added = np.ones(len(signatures), bool), 0
        is_doubtful = self._are_doubtful(signatures, gaps)
        self.doubts_left += _SHARE_OF_DOUBTS * len(signatures) - is_doubtful.sum()
        if len(found):
            orbits = take(solved, found)
            once, points = fingerprints(orbits, self.view)
            distance = radius(orbits)

            def unseen(index: _Index, points: np.ndarray) -> np.ndarray:
                first = first_of_each(points, distance)
                first = first[index.lacks(points[first], 3 * distance)]
                index.add(points[first])
                return first

            new = unseen(self.curves, points)
            new = new[once.period[new] <= self.max_period]
            self.batches.append(columns_of(take(once, new)))
            added = len(new)
            self.doubts_left += _DOUBTS_PER_ORBIT * is_doubtful[found[new]].sum()
            # Two laps of a known orbit have a signature of their own.
            fresh = unseen(self.traversals, np.column_stack([points, np.log(orbits.period)]))
            laps = np.round(orbits.period / once.period)
            self._learn(take(once._curve, new), is_new=True)
            self._learn(
                take(orbits._curve, fresh[(laps[fresh] > 1) | ~np.isin(fresh, new)]), is_new=False
            )
            fruitless[found[fresh]] = False
        # A solve can fail by where its nodes happen to lie, so another candidate gets a chance.
        signatures, radii = signatures[fruitless], self._radii(gaps[fruitless], 0.5)
        is_first = self.tried_once.lacks(signatures, radii)
        self.tried_once.add(signatures[is_first])
        self.tried.add(signatures[~is_first])
        return added

    def _learn(self, curves: Curve, *, is_new: bool) -> None:
        if not len(curves.period):
            return
        count = _SAMPLES_PER_BIN * self.stock.signer.bins
        block = block_size(curves.propagator.vectorises(curves.field), 64 * count)
        price = NEVER if curves.propagator.is_matrix_free else _SAMPLING_PRICE
        states = map_entries(_Sampler(count), curves, block, price)
        is_finite = np.isfinite(states).all((1, 2))
        states, lengths = states[is_finite], np.asarray(curves.period)[is_finite] / self.interval
        if len(states):
            self.known.add(self.stock.signer.of_orbits(self.stock.in_units(states), lengths))
        if is_new:
            self.stock.add(states, lengths)
