"""Where an orbit is cut into segments."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.precision import by_precision


def snap_to_steps(times: Array, steps: int | None) -> Array:
    return times if steps is None else jnp.round(times * steps) / steps


def slide(
    times: Array, nodes: Array, moved: Array, velocities: Array, scale: Array
) -> tuple[Array, Array]:
    """Turn the part of each inner node's move that is along the flow into a change of its time.

    To first order nothing changes. But a node no longer leaves a curved orbit along its tangent
    because an earlier part of the orbit got slower. `velocities` are per period.
    """
    speeds = velocities / scale
    delay = jnp.sum((moved - nodes) / scale * speeds, 1) / (jnp.sum(speeds**2, 1) + 1)
    lengths = jnp.diff(times)
    room = 0.4 * jnp.minimum(lengths, jnp.append(0, lengths[:-1]))
    delay = jnp.where(room > 0, jnp.clip(delay, -room, room), 0)
    along = jnp.where(room[:, None] > 0, delay[:, None] * velocities, 0)
    return times - jnp.append(delay, 0), moved - along


def pieces_wanted(growth: Array, in_use: Array) -> Array:
    """Into how many pieces each segment should be cut."""
    limit = by_precision(100, 20)
    pieces = 1 + sum(growth > limit**power for power in range(1, 8))
    return jnp.where(in_use, pieces, 0)


def split(
    times: Array, nodes: Array, pieces: Array, steps: int | None
) -> tuple[Array, Array, Array]:
    """Cut segments into equal pieces as far as there is room: times, nodes, and which are new."""
    capacity = len(nodes)
    index = np.arange(capacity)
    running_sum = lambda values: jnp.sum(jnp.where(index[:, None] >= index, values, 0), 1)
    in_use = pieces > 0
    extra = pieces - in_use
    room = capacity - jnp.sum(in_use) - (running_sum(extra) - extra)
    pieces = in_use + jnp.clip(room, 0, extra)
    offset = index[:, None] - (running_sum(pieces) - pieces)
    is_parent = (offset >= 0) & (offset < pieces)
    starts = times[:-1] + (times[1:] - times[:-1]) * offset / jnp.maximum(pieces, 1)
    starts = jnp.where(offset == 0, times[:-1], snap_to_steps(starts, steps))
    starts = jnp.clip(starts, times[:-1], times[1:])
    used = jnp.any(is_parent, 1)
    starts = jnp.where(used, jnp.sum(jnp.where(is_parent, starts, 0), 1), 1)
    inherited = jnp.sum(jnp.where(is_parent[:, :, None], nodes, 0), 1)
    return (
        jnp.append(starts, 1).astype(times.dtype),
        jnp.where(used[:, None], inherited, nodes[0]),
        jnp.any(is_parent & (offset > 0), 1),
    )
