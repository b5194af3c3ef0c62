"""What a search has found and tried so far."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array
from scipy.spatial import KDTree

from .._backend.blocks import Price, block_size, map_entries, take
from .._backend.lanes import in_groups
from .._batch.columns import Columns, columns_of
from .._batch.identity import View, fingerprints, first_of_each, radius
from .._flow.bundle import vectorises
from .._flow.curve import Curve, shoot_through
from .._model.precision import by_precision, real
from .._orbit.orbit import Orbit
from .._orbit.simulate import simulation_method
from .close_returns import Signer

# Signatures of one orbit differ by this much from sampling alone, and by this multiple of a gap.
_SIGNATURE_NOISE, _SIGNATURE_PER_GAP = 0.02, 3.0
_SAMPLING_PRICE = Price(entries=4096, seconds=2)


class _Index:
    """A growing set of points. Recent ones have a small tree of their own, to spare rebuilding."""

    def __init__(self) -> None:
        self.trees: list[KDTree] = []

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


@dataclasses.dataclass(frozen=True)
class _Sampler:
    """Rough states at equal times; much faster than `Orbit.sample`, since lanes run together."""

    count: int

    def __call__(self, arguments: tuple[Curve, tuple]) -> Array:
        curve = arguments[0]
        rough = curve.accuracy._replace(tolerance=real(by_precision(1e-5, 1e-4)))
        curve = dataclasses.replace(curve, accuracy=rough, method=simulation_method(curve.method))
        run = lambda curve: shoot_through(curve, real(np.arange(self.count) / self.count))
        return in_groups(run, vectorise=vectorises(curve.field, curve.method))(curve)


class Catalogue:
    def __init__(self, view: View, in_units: Callable, signer: Signer, interval: float) -> None:
        """`in_units` maps states to the coordinates that signatures are taken in."""
        self.view, self.in_units, self.signer, self.interval = view, in_units, signer, interval
        self.batches: list[Columns] = []
        self.curves, self.traversals = _Index(), _Index()
        self.known, self.tried = _Index(), _Index()

    def __len__(self) -> int:
        return sum(len(batch["period"]) for batch in self.batches)

    def worth_solving(self, signatures: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Indices of the candidates that look like nothing known, tried, or better among them."""
        new = np.flatnonzero(
            self.known.lacks(signatures, _SIGNATURE_NOISE + _SIGNATURE_PER_GAP * gaps)
        )
        new = new[
            self.tried.lacks(
                signatures[new], _SIGNATURE_NOISE / 4 + _SIGNATURE_PER_GAP * gaps[new] / 2
            )
        ]
        new = new[np.argsort(gaps[new], kind="stable")]
        return new[first_of_each(signatures[new], _SIGNATURE_NOISE)] if len(new) else new

    def record(self, signatures: np.ndarray, solved: Orbit, longest: float) -> int:
        """Take in the solves of these candidates, and say how many new orbits they gave."""
        found = np.flatnonzero(solved.success)
        fruitless, added = np.ones(len(signatures), bool), 0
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
            new = new[once.period[new] <= longest]
            self.batches.append(columns_of(take(once, new)))
            added = len(new)
            # Two laps of a known orbit have a signature of their own.
            fresh = unseen(self.traversals, np.column_stack([points, np.log(orbits.period)]))
            self.known.add(self._signatures(take(orbits._curve, fresh)))
            fruitless[found[fresh]] = False
        self.tried.add(signatures[fruitless])
        return added

    def _signatures(self, curves: Curve) -> np.ndarray:
        if not len(curves.period):
            return np.empty((0, 0))
        count = 3 * self.signer.bins
        block = block_size(vectorises(curves.field, curves.method), 64 * count)
        states = map_entries(_Sampler(count), curves, block, _SAMPLING_PRICE)
        signatures = self.signer.of_orbits(
            self.in_units(states), np.asarray(curves.period) / self.interval
        )
        return signatures[np.isfinite(signatures).all(1)]
