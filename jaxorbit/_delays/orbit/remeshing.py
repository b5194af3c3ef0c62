"""A new mesh for an orbit. For the host."""

import numpy as np

from jaxorbit._backend.precision import epsilon, real
from jaxorbit._delays.mesh import Profile

# A kink comes back a delay later, one derivative higher. So many such echoes in a row get an edge,
# and so many in all.
_GENERATIONS, _MOST_ECHOES = 7, 256
_SECANT_STEPS = 6
# An interval is as dense as this share of its neighbours, since its error may be small by chance.
_BESIDE = 0.6
# A stretch gets no further interval for this much load.
_SPARED = 0.2


def _echoes(lags: Profile, sources: np.ndarray) -> np.ndarray:
    """The times at which a delay reaches back to one of the `sources`. `lags` holds the delays."""
    points, found = np.append(lags.edges[0], lags.points), []
    for index, column in enumerate(lags.nodes.T):
        laps = np.floor((points - column)[:, None] - sources)
        gap, source = np.nonzero(np.isfinite(laps[1:]) & (laps[:-1] != laps[1:]))
        target = sources[source] + np.maximum(laps[gap, source], laps[gap + 1, source])
        ends, misses = points[[gap, gap + 1]], (points - column)[[gap, gap + 1]] - target
        for _ in range(_SECANT_STEPS if len(gap) else 0):
            share = np.nan_to_num(misses[0] / (misses[0] - misses[1]))
            times = ends[0] + np.clip(share, 0, 1) * (ends[1] - ends[0])
            miss = times - lags.at(times)[:, index] - target
            side = (miss * misses[0] <= 0).astype(int), np.arange(len(gap))
            ends[side], misses[side] = times, miss
        found.append(np.take_along_axis(ends, np.argmin(abs(misses), 0)[None], 0)[0])
    return np.concatenate(found) % 1


def _new(times: np.ndarray, known: np.ndarray, reach: float) -> np.ndarray:
    """Those that are not within `reach` of a known one, or of each other."""
    times, known = np.sort(times), np.sort(np.append(known, 1))
    times = times[np.diff(times, prepend=-1) > reach]
    after = np.clip(np.searchsorted(known, times), 1, len(known) - 1)
    return times[np.minimum(times - known[after - 1], known[after] - times) > reach]


def _required(breaks: np.ndarray, lags: Profile, tol: float, most: int) -> np.ndarray:
    """The edges that the mesh must have, from 0 to 1."""
    sources = breaks[np.isfinite(breaks)].astype(float) % 1
    edges = np.append(0, _new(sources, np.zeros(1), max(tol / 10, 8 * epsilon()))[: most - 1])
    for _ in range(_GENERATIONS if len(sources) else 0):
        sources = _new(_echoes(lags, sources), edges, epsilon() ** 0.6)
        if not len(sources) or len(edges) + len(sources) > min(most // 2, _MOST_ECHOES):
            break
        edges = np.append(edges, sources)
    return np.append(np.sort(edges), 1)


def new_edges(
    lags: Profile,
    load: np.ndarray,
    breaks: np.ndarray,
    tol: float,
    limits: tuple[float, int, int],
) -> np.ndarray:
    """`load` is how many intervals each of the old ones, which are those of `lags`, should become.

    The `limits` are the widest interval, and the fewest and the most intervals.
    """
    (widest, fewest, most), old = limits, lags.edges.astype(float)
    density = load / np.diff(old)
    if not (np.isfinite(density).all() and density.min() > 0):
        return real(np.linspace(0, 1, lags.count + 1))
    beside = np.maximum(np.roll(density, 1), np.roll(density, -1))
    # A sliver between two breaks says nothing of its neighbours.
    beside = np.minimum(_BESIDE * beside, 2 * density)
    load = np.maximum(np.maximum(density, beside), 1 / widest) * np.diff(old)
    # The old mesh may have moved, so it is laid out over three periods.
    old = np.append(
        (old[:-1] + np.array([[-1], [0], [1]]) - np.round(old[0])), old[-1] + 1 - np.round(old[0])
    )
    total = np.append(0, np.cumsum(np.tile(load, 3)))
    required = _required(breaks, lags, float(tol), most)
    levels = np.interp(required, old, total)
    counts = np.maximum(np.ceil(np.diff(levels) - _SPARED), 1).astype(int)
    if not fewest <= counts.sum() <= most:
        spare = np.clip(counts.sum(), fewest, most) - len(counts)
        counts = 1 + np.diff(np.round(spare * (levels - levels[0]) / np.ptp(levels))).astype(int)
    places = np.append(0, np.cumsum(counts))
    edges = np.interp(np.interp(np.arange(places[-1] + 1), places, levels), total, old)
    edges[places] = required
    return real(edges)
