"""Where an orbit is cut into segments."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision
from jaxorbit._linalg.dense import matmul

# A node slides by at most this share of a neighbouring segment, so that no two can meet.
_LONGEST_SLIDE = 0.4
_MOST_PIECES = 8
# Beyond this, rounding in one segment would cost too many digits.
_LARGEST_SHEAR = 1e3


def snap_to_steps(times: Array, steps: int | None) -> Array:
    return times if steps is None else xp.round(times * steps) / steps


def slide(
    times: Array, nodes: Array, moved: Array, velocities: Array, scale: Array
) -> tuple[Array, Array]:
    """Turn the part of each inner node's move that is along the flow into a change of its time.

    To first order nothing changes. But a node no longer leaves a curved orbit along its tangent
    because an earlier part of the orbit got slower. `velocities` are per period.
    """
    speeds = velocities / scale
    delay = xp.sum((moved - nodes) / scale * speeds, 1) / (xp.sum(speeds**2, 1) + 1)
    lengths = xp.diff(times)
    room = _LONGEST_SLIDE * xp.minimum(lengths, xp.append(0, lengths[:-1]))
    delay = xp.where(room > 0, xp.clip(delay, -room, room), 0)
    along = xp.where(room[:, None] > 0, delay[:, None] * velocities, 0)
    return times - xp.append(delay, 0), moved - along


def _largest_growth() -> float:
    """A segment that magnifies a change more is nonlinear over a Newton step, and loses digits."""
    return by_precision(100, 20)


def without_shear(growth: Array, monodromy: Array) -> Array:
    """`growth`, less what does not compound from one period to the next.

    A close approach shears strongly, on a stable orbit too. Cuts would home in on it, and put a node
    where the state is least well defined.
    """
    compounded = xp.max(abs(matmul(monodromy, monodromy))) / xp.max(abs(monodromy))
    return xp.minimum(growth, xp.maximum(compounded, growth / _LARGEST_SHEAR))


def is_too_unstable(growth: Array, in_use: Array) -> Array:
    return xp.any(in_use & (growth > _largest_growth()))


def wants_cuts(growth: Array, in_use: Array) -> Array:
    """Whether a segment is too unstable, and there is room for another."""
    return is_too_unstable(growth, in_use) & ~in_use[-1]


def pieces_wanted(growth: Array, in_use: Array) -> Array:
    """Into how many pieces each segment should be cut."""
    limits = (_largest_growth() ** np.arange(1.0, _MOST_PIECES)).astype(growth.dtype)
    return xp.where(in_use, 1 + xp.sum(growth[:, None] > limits, 1), 0)


def split(
    times: Array, nodes: Array, pieces: Array, steps: int | None
) -> tuple[Array, Array, Array]:
    """Cut segments into equal pieces as far as there is room: times, nodes, and which are new."""
    capacity = len(nodes)
    index = np.arange(capacity)
    running_sum = lambda values: xp.sum(xp.where(index[:, None] >= index, values, 0), 1)
    in_use = pieces > 0
    extra = pieces - in_use
    room = capacity - xp.sum(in_use) - (running_sum(extra) - extra)
    pieces = in_use + xp.clip(room, 0, extra)
    offset = index[:, None] - (running_sum(pieces) - pieces)
    is_parent = (offset >= 0) & (offset < pieces)
    starts = times[:-1] + (times[1:] - times[:-1]) * offset / xp.maximum(pieces, 1)
    starts = xp.where(offset == 0, times[:-1], snap_to_steps(starts, steps))
    starts = xp.clip(starts, times[:-1], times[1:])
    used = xp.any(is_parent, 1)
    starts = xp.where(used, xp.sum(xp.where(is_parent, starts, 0), 1), 1)
    inherited = xp.sum(xp.where(is_parent[:, :, None], nodes, 0), 1)
    return (
        xp.append(starts, 1).astype(times.dtype),
        xp.where(used[:, None], inherited, nodes[0]),
        xp.any(is_parent & (offset > 0), 1),
    )
