"""Stretches of trajectories that nearly close, and a signature to recognise them by."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxorbit._linalg.decompositions import singular_triplets

# With four, some of Lorenz's orbits of 15 turns have nearly the same signature.
_HARMONICS = 6
_ODD_TRIPLES = np.array([(1, 1, 1), (1, 1, 3)]).T
_PAIRS = np.array([(a, b) for a in range(1, _HARMONICS) for b in range(a, _HARMONICS + 1 - a)]).T
# A smooth turn of 16 samples has third differences of about half this share of its size.
_ROUGH = 0.06
# A loop may start this many samples before or after its anchor.
_LEEWAY = 4


class Returns(NamedTuple):
    """Times are in sampling intervals, and gaps relative to the attractor's size."""

    trajectory: np.ndarray
    start: np.ndarray
    length: np.ndarray
    gap: np.ndarray

    def take(self, index: np.ndarray) -> "Returns":
        return Returns(*(column[index] for column in self))


class Loops(NamedTuple):
    """Guesses of orbits. Their nodes are never interpolated, which a spike would not survive."""

    nodes: np.ndarray
    times: np.ndarray
    length: np.ndarray


def interpolate(states: np.ndarray, trajectory: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The cubic through the four nearest samples."""
    left = np.clip(time.astype(int), 1, states.shape[1] - 3)
    u = (time - left)[..., None]
    rows, flat = trajectory * states.shape[1] + left, states.reshape(-1, states.shape[2])
    a, b, c, d = (flat.take(rows + shift, 0) for shift in (-1, 0, 1, 2))
    return (u - 1) * (u - 2) * ((u + 1) * b / 2 - u * a / 6) + u * (u + 1) * (
        (u - 1) * d / 6 - (u - 2) * c / 2
    )


def running_integral(values: np.ndarray) -> np.ndarray:
    """Along each row by the trapezoidal rule, up to a constant."""
    return (np.cumsum(values, 1) - values / 2).astype(np.float32, copy=False)


def value_at(rows: np.ndarray, row: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The line through the two nearest samples."""
    left = np.minimum(time.astype(np.int32), rows.shape[1] - 2)
    share = (time - left).astype(rows.dtype)[..., None]
    flat, left = rows.reshape(-1, rows.shape[2]), left + row * rows.shape[1]
    low = flat.take(left, 0)
    return low + share * (flat.take(left + 1, 0) - low)


def peaks(states: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a linear function of the state peaks. Every orbit has such a place."""
    height = states @ direction
    before, here, after = height[:, :-2], height[:, 1:-1], height[:, 2:]
    trajectory, time = where = np.nonzero((here > before) & (here >= after))
    offset = (before[where] - after[where]) / (2 * (before[where] - 2 * here[where] + after[where]))
    return trajectory, time + 1 + offset


def away_from_jumps(
    scaled: np.ndarray, anchors: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The anchors round which a cubic fits the samples, as it does not across a reset."""
    trajectory, time = anchors
    window = np.clip(time.astype(int)[:, None] + np.arange(-1, 3), 0, scaled.shape[1] - 1)
    is_smooth = abs(np.diff(scaled[trajectory[:, None], window], 3, 1)).max((1, 2)) < _ROUGH
    return trajectory[is_smooth], time[is_smooth]


def cycle_starts(states: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    trajectory, cycle = np.indices((len(states), states.shape[1] // stride)).reshape(2, -1)
    return trajectory, stride * cycle.astype(float)


def close_returns(
    scaled: np.ndarray, anchors: tuple[np.ndarray, np.ndarray], longest: float, reach: float
) -> Returns:
    """Pairs of anchors on one trajectory, at most `longest` apart in time and `reach` in state."""
    trajectory, time = anchors
    points = interpolate(scaled, trajectory, time)
    # Time is one more coordinate, scaled so that the same reach limits it.
    clock = (trajectory * (scaled.shape[1] + 2 * longest) + time) * reach / longest
    tree = KDTree(np.column_stack([points, clock]), balanced_tree=False, compact_nodes=False)
    first, second = tree.query_pairs(reach, p=np.inf, output_type="ndarray").T
    order = np.argsort((second - first).astype(np.int64) * len(time) + first)
    first, second = first[order], second[order]
    gap = abs(points[first] - points[second]).max(1, initial=0)
    # Successive anchors that return together shadow the same orbit; the closest will do.
    follows = (np.diff(first) == 1) & (np.diff(second) == 1)
    beaten = np.zeros(len(gap), bool)
    beaten[1:] |= follows & (gap[1:] >= gap[:-1])
    beaten[:-1] |= follows & (gap[:-1] > gap[1:])
    found = Returns(trajectory[first], time[first], time[second] - time[first], gap)
    return found.take(~beaten & (found.length > 2))


def best_starts(scaled: np.ndarray, returns: Returns) -> np.ndarray:
    """The sample near each start from which the loop closes best. A peak may be a sudden one."""
    trajectory, start, length, _ = (column[:, None] for column in returns)
    last = np.maximum(scaled.shape[1] - 1 - np.ceil(length), 0)
    starts = np.clip(np.round(start) + np.arange(-_LEEWAY, _LEEWAY + 1), 0, last).astype(int)
    gaps = abs(interpolate(scaled, trajectory, starts + length) - scaled[trajectory, starts])
    return starts[np.arange(len(starts)), gaps.max(2).argmin(1)]


def nodes_on(states: np.ndarray, returns: Returns, count: int) -> Loops:
    """About equally spaced samples, from starts that are samples too."""
    trajectory, start, length, _ = (column[:, None] for column in returns)
    # A short loop has too few, and those past its end go unused.
    times = np.maximum(np.round(length * np.arange(count) / count), np.arange(count))
    samples = np.minimum(start + times, states.shape[1] - 1).astype(int)
    return Loops(states[trajectory, samples], times, returns.length)


class Signer(NamedTuple):
    """Maps a loop to a point that does not depend on where the loop starts.

    The coordinates are the period and the lowest Fourier integrals of three projections, in units
    of one turn. Loops that differ in a single turn are then about 1 apart however long they are,
    while a loop that misses closing by a gap is within a few gaps of the orbit that it shadows.
    """

    projection: np.ndarray
    bins: int
    turn: float

    @classmethod
    def fitted(
        cls, scaled: np.ndarray, turn: float, longest: float, rng: np.random.Generator
    ) -> "Signer":
        axes = singular_triplets(scaled.reshape(-1, scaled.shape[-1])[::37], full=False)[2][:3]
        # Tilting the principal axes keeps any symmetry from hiding behind them.
        mixing = np.eye(len(axes), 3) + 0.3 * rng.normal(size=(len(axes), 3))
        return cls(
            axes.T @ mixing,
            int(np.clip(2 ** np.ceil(np.log2(2.5 * longest / turn)), 32, 512)),
            turn,
        )

    def projected(self, scaled: np.ndarray) -> np.ndarray:
        flat = scaled.reshape(-1, scaled.shape[-1]) @ self.projection.astype(scaled.dtype)
        return flat.reshape(*scaled.shape[:-1], 3)

    def of_returns(self, scaled: np.ndarray, returns: Returns) -> np.ndarray:
        running = running_integral(self.projected(scaled[: returns.trajectory.max(initial=0) + 1]))
        edges = returns.start[:, None] + returns.length[:, None] * np.linspace(0, 1, self.bins + 1)
        integrals = np.diff(value_at(running, returns.trajectory[:, None], edges), axis=1)
        return self.of_bins(integrals, returns.length)

    def of_orbits(self, scaled: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """From a multiple of `bins` equally spaced states on each."""
        values = self.projected((scaled + np.roll(scaled, -1, 1)) / 2)
        means = values.reshape(len(values), self.bins, -1, 3).mean(2)
        return self.of_bins(means * lengths[:, None, None] / self.bins, lengths)

    def of_bins(self, integrals: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        angles = np.outer(np.arange(_HARMONICS + 1), np.arange(self.bins) * 2 * np.pi / self.bins)
        waves = (np.concatenate([np.cos(angles), np.sin(angles)]) / self.turn).astype(
            integrals.dtype
        )
        parts = waves @ integrals
        spectrum = parts[:, : _HARMONICS + 1] - 1j * parts[:, _HARMONICS + 1 :]
        sizes = np.linalg.norm(spectrum, axis=2)

        def products(harmonics: np.ndarray) -> np.ndarray:
            """Those whose harmonics add up keep the relative phases, and so the order of the turns."""
            total = harmonics.sum(0)
            product = (spectrum[:, total] * spectrum[:, harmonics].prod(1).conj()).sum(2)
            squares = 0.03 + (sizes[:, total] ** 2 + (sizes[:, harmonics] ** 2).sum(1)) / 2
            return product / squares ** (len(harmonics) / 2)

        # A symmetric loop has hardly any even harmonic, and so needs the second kind.
        triples, odd = products(_PAIRS), products(_ODD_TRIPLES)
        plain = lengths / self.turn, spectrum[:, 0].real, sizes[:, 1:]
        return np.column_stack([*plain, triples.real, triples.imag, odd.imag])
