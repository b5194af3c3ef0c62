"""Where the nodes of a connection lie, and how long its tails are. For the host."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._dynamics.laws import Laws, law_count
from jaxorbit._linalg.decompositions import eigenvalues
from jaxorbit._problems.connection.equations import End, Truncated
from jaxorbit._problems.connection.verify import centre_rates
from jaxorbit._problems.orbit.stiffness import explicit_steps, is_stiff_at
from jaxorbit._propagation.curve import Curve, shoot_through

# One segment is meant to take this logarithm of growth, or this share of the path's size, or this
# logarithm of approach to an equilibrium. At the second of each pair, the nodes are placed anew.
GROWTH, _MOST_GROWTH = 2.5, 5.0
_CHORD, _LONGEST_CHORD = 0.15, 0.5
_APPROACH = 3.0
_FEWEST_SEGMENTS, _MOST_SEGMENTS, _MOST_ENTRIES = 16, 4096, 2**23
_SAMPLES, _FINEST_CHORD, _REFINEMENTS = 256, 0.02, 6
# Stiffness is looked for at so many nodes.
_PROBES = 8


class Draft(NamedTuple):
    """A problem, and a solution of it or a guess."""

    problem: Truncated
    vector: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        return self.problem.nodes(self.vector)

    @property
    def distances(self) -> np.ndarray:
        """Of each node from the source, and from the target."""
        return abs(self.problem.offsets(self.vector)).max(2)

    def with_nodes(self, times: np.ndarray, nodes: np.ndarray) -> "Draft":
        vector = np.append(nodes, self.vector[self.problem.entries :])
        return Draft(dataclasses.replace(self.problem, times=real(times)), real(vector))

    def changed(self, **fields: object) -> "Draft":
        return Draft(dataclasses.replace(self.problem, **fields), self.vector)  # type: ignore[arg-type]


def most_segments(size: int) -> int:
    return min(_MOST_SEGMENTS, _MOST_ENTRIES // size**2)


def extent(states: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
    """The size of each component's motion. One that rests keeps the size that it had `before`."""
    own, levels = np.ptp(states, axis=0), abs(states).max(0)
    if before is not None:
        return np.where(own > epsilon() ** 0.5 * before, own, before)
    is_residue = levels <= epsilon() * levels.max()
    resting = np.where(is_residue, own.max() or 1, levels)
    return np.where((own > epsilon() ** 0.75 * levels) & ~is_residue, own, resting)


def rescaled(draft: Draft) -> Draft:
    states = np.vstack([draft.nodes, draft.problem.equilibria(draft.vector)])
    return draft.changed(scale=real(extent(states, draft.problem.scale)))


def with_propagator(draft: Draft) -> Draft:
    """Implicit, if fast decays would hold the explicit scheme back."""
    problem, nodes = draft.problem, draft.nodes
    field, span = problem.field(draft.vector), problem.times[-1] - problem.times[0]
    probes = nodes[np.linspace(0, len(nodes) - 1, _PROBES).astype(int)]
    is_stiff = problem.is_stiff or is_stiff_at(field, probes, span, explicit_steps(field))
    return draft.changed(is_stiff=is_stiff)


def own_eigenvalues(problem: Truncated, end: End) -> np.ndarray:
    """Less those that only stand for algebraic equations, which are the fastest, or for laws."""
    values, laws = end.spectrum.values[: problem.steady.field.dimension], problem.steady.laws
    if not isinstance(laws, Laws):
        return values
    return np.delete(values, np.argsort(abs(values + laws.rate))[: int(law_count(laws))])


def growths_of(blocks: np.ndarray) -> np.ndarray:
    """The logarithm of how much each segment magnifies a change, whatever its units."""
    return np.log(np.fmax(abs(eigenvalues(blocks[..., : blocks.shape[1]])).max(1), 1))


def is_well_placed(draft: Draft, growths: np.ndarray) -> bool:
    chords = abs(np.diff(draft.nodes, axis=0)) / draft.problem.scale
    return bool(growths.max() < _MOST_GROWTH and chords.max() < _LONGEST_CHORD)


def dense_samples(curve: Curve, count: int = _SAMPLES) -> tuple[np.ndarray, np.ndarray]:
    """Shares of the period from 0 to all but 1, and their states; dense where the motion is fast."""
    times = np.unique(curve.times)
    each = -(-count // (len(times) - 1)) + 1
    shares = (times[:-1, None] + np.diff(times)[:, None] * np.arange(each) / each).ravel()
    shares = np.append(shares, 1 - 8 * epsilon())
    for _ in range(_REFINEMENTS):
        states = shoot_through(curve, shares := np.unique(real(shares)))
        chords = np.nan_to_num(abs(np.diff(states, axis=0)) / extent(states)).max(1)
        if not (long := np.flatnonzero(chords > _FINEST_CHORD)).size or len(shares) > 64 * count:
            break
        known = shares
        inner = shares[long, None] + np.diff(shares)[long, None] * np.arange(1, 4) / 4
        shares = np.append(shares, inner)
    else:
        shares = known
    return shares, states


def placed(draft: Draft, grown: np.ndarray) -> np.ndarray | None:
    """Times for the nodes, from a `draft` with many more, up to each of which a change has `grown`
    by this logarithm. None if there would be too many."""
    times, scale = draft.problem.times, draft.problem.scale
    chords = np.linalg.norm(np.diff(draft.nodes, axis=0) / scale, axis=1)
    chords /= max(len(scale) / 3, 1) ** 0.5
    nearest = np.log(np.maximum(draft.distances.min(0), rounding_distance(draft)))
    costs = np.diff(grown) / GROWTH + chords / _CHORD + abs(np.diff(nearest)) / _APPROACH
    costs += _FEWEST_SEGMENTS / 4 * np.diff(times) / (times[-1] - times[0])
    total = np.append(0, np.cumsum(costs))
    if not total[-1] <= most_segments(len(scale)):
        return None
    count = max(int(total[-1]) + 1, _FEWEST_SEGMENTS)
    return np.interp(np.linspace(0, total[-1], count + 1), total, times)


def rounding_distance(draft: Draft) -> float:
    """A node that is nearer to an equilibrium adds nothing."""
    levels = abs(draft.problem.equilibria(draft.vector)) / draft.problem.scale
    return max(by_precision(1e-9, 1e-5), 100 * epsilon() * levels.max())


def _trimmed(draft: Draft) -> Draft:
    first, last = draft.distances > rounding_distance(draft)
    kept = slice(max(first.argmax() - 1, 0), len(last) - max(last[::-1].argmax() - 1, 0))
    times = draft.problem.times[kept]
    return draft.with_nodes(times, draft.nodes[kept]) if len(times) > 2 else draft


def remeshed(draft: Draft, growths: np.ndarray) -> Draft | None:
    """On nodes that suit it. Its segments have these `growths`, and must all but meet."""
    times, grown = draft.problem.times, np.append(0, np.cumsum(growths))
    draft = _trimmed(draft)
    curve, (start, end) = draft.problem.curve(draft.vector), draft.problem.times[[0, -1]]
    shares, states = dense_samples(curve)
    ts = np.append(start + shares[:-1] * (end - start), end)
    xs = np.vstack([states[:-1], draft.nodes[-1:]])
    dense = rescaled(draft.with_nodes(ts, xs))
    if not np.isfinite(xs).all() or (new := placed(dense, np.interp(ts, times, grown))) is None:
        return None
    nodes = shoot_through(curve, real((new[1:-1] - start) / (end - start)))
    return with_propagator(dense.with_nodes(new, np.vstack([xs[:1], nodes, xs[-1:]])))


def approach_rates(draft: Draft, ends: tuple[End, End]) -> np.ndarray:
    """How fast the slowest motion leaves the source, and arrives at the target."""
    if (problem := draft.problem).kind == "snic":
        return abs(centre_rates(*draft, ends))
    first, last = (own_eigenvalues(problem, end).real for end in ends)
    return abs(np.array([first[problem.leaving - 1], last[problem.unstable]]))


def lengthened(draft: Draft, ends: tuple[End, End], durations: np.ndarray) -> Draft:
    """With these `durations` added before and after, along the linear flow of each equilibrium."""
    problem, nodes, times = draft.problem, [draft.nodes], [draft.problem.times]
    offsets, identity = problem.offsets(draft.vector), np.eye(problem.steady.size)
    slowest = approach_rates(draft, ends)
    for end, duration in enumerate(durations):
        if not duration > 0:
            continue
        own, sign = ends[end], 2 * end - 1
        rate = max(own.spectrum.values[0].real, slowest[end])
        count = max(int(duration * rate / GROWTH) + 1, 4)
        onto = identity - own.growing if end else own.leaving
        step = onto @ expm(sign * duration / count * own.matrix @ onto)
        tail = [offsets[end, -end]]
        for _ in range(count):
            tail.append(step @ tail[-1])
        delays = duration * np.arange(1, count + 1) / count
        # Along a centre direction, the approach is only as one over the time.
        shares = 1 / (1 + (problem.kind == "snic") * slowest[end] * delays[:, None])
        states = problem.equilibria(draft.vector)[end] + problem.scale * shares * tail[1:]
        later = problem.times[-end] + sign * delays
        nodes.insert(end * len(nodes), states[::sign])
        times.insert(end * len(times), later[::sign])
    return with_propagator(draft.with_nodes(np.concatenate(times), np.concatenate(nodes)))
