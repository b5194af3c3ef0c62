"""From a drawing of a path, which need be no motion of the system, to nodes. For the host."""

import numpy as np

from jaxorbit._backend.precision import real
from jaxorbit._dynamics.pointwise import linearised, rates
from jaxorbit._linalg.decompositions import eigenvalues
from jaxorbit._problems.connection import mesh as _mesh
from jaxorbit._problems.connection.mesh import Draft

_SAMPLES, _PROBES = 1024, 64
# A drawing's segments are this many times shorter in growth than those of a solution.
_CAUTION = 2.5
# The ends of a drawing meet if they are this many times closer to each other than to the source.
_CLOSED = 5


def between_passes(draft: Draft) -> Draft:
    """The part from its closest pass of the source to its closest of the target, or of a loop that
    begins elsewhere, the whole from there on."""
    times, nodes, (from_source, from_target) = draft.problem.times, draft.nodes, draft.distances
    gap = abs((nodes[-1] - nodes[0]) / draft.problem.scale).max()
    if (
        draft.problem.kind == "homoclinic"
        and _CLOSED * gap < from_source[0] > from_source.max() / 2
    ):
        first = int(from_source[:-1].argmin())
        later = times[:first] + times[-1] - times[0] + (times[-1] - times[-2])
        return draft.with_nodes(np.append(times[first:], later), np.roll(nodes, -first, 0))
    middle = int(np.minimum(from_source, from_target).argmax())
    # Of samples that are as near as each other, those nearest the middle.
    first = middle - int(from_source[middle::-1].argmin())
    last = middle + int(from_target[middle:].argmin())
    if last - first < 2:
        return draft
    return draft.with_nodes(times[first : last + 1], nodes[first : last + 1])


def retimed(draft: Draft) -> Draft:
    """Traversed as fast as the field moves along it, on the whole."""
    problem, nodes = draft.problem, draft.nodes
    lengths = lambda changes: np.linalg.norm(changes / problem.scale, axis=1)
    speeds = lengths(rates(problem.field(draft.vector), 0, (nodes[1:] + nodes[:-1]) / 2))
    chords = lengths(np.diff(nodes, axis=0))
    factor = np.sum(chords**2 / np.diff(problem.times)) / np.sum(chords * speeds)
    return draft.with_nodes(problem.times * (factor if 0 < factor < np.inf else 1), nodes)


def from_drawing(draft: Draft) -> Draft | None:
    """On nodes that suit it. None if those would be too many."""
    times, nodes, field = draft.problem.times, draft.nodes, draft.problem.field(draft.vector)
    at = lambda ts: real(np.column_stack([np.interp(ts, times, column) for column in nodes.T]))
    ts = np.union1d(times, np.linspace(times[0], times[-1], _SAMPLES))
    probes = np.interp(np.linspace(0, len(times) - 1, _PROBES), np.arange(len(times)), times)
    growth = eigenvalues([linearised(field, x)[1] for x in at(probes)]).real.max(1)
    grown = np.append(0, np.cumsum(np.diff(ts) * np.interp(ts[1:], probes, np.fmax(growth, 0))))
    new = _mesh.placed(draft.with_nodes(ts, at(ts)), _CAUTION * grown)
    return None if new is None else _mesh.with_propagator(draft.with_nodes(new, at(new)))


def straight(equilibria: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The times and states of a front that leaves and arrives at this rate."""
    ts = np.linspace(-4, 4, _PROBES) / rate
    shares = 1 / (1 + np.exp(-rate * ts))[:, None]
    return ts, equilibria[0] + shares * (equilibria[1] - equilibria[0])
