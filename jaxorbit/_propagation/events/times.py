"""When the switches and resets of a curve happen."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.host import Kernel, Static, padded
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import tiered
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.events.modes import margin
from jaxorbit._propagation.runge_kutta.flow import EventLog, with_reversible_loops

_FEWEST_NODES = 16


def _logged(capacity: int, curve: Curve, bounded: bool) -> EventLog:
    def segment(log: EventLog, item: tuple) -> tuple[EventLog, None]:
        node, start, end = item
        span = start * curve.period, (end - start) * curve.period, curve.period
        given = curve.field, node, span, curve.accuracy
        advance = functools.partial(curve.propagator.advance, *given, bounded=bounded)
        run = lambda: advance(log=log, most_steps=curve.most_steps)[1]
        return lax.cond(start < end, run, lambda: log), None

    empty = EventLog(jnp.zeros(capacity, curve.nodes.dtype), jnp.int32(0))
    return lax.scan(segment, empty, (curve.nodes, curve.times[:-1], curve.times[1:]))[0]


_logged_on_host = Kernel(lambda capacity, curve: _logged(capacity.value, curve, False))


@with_reversible_loops
def _times_and_count(capacity: int, curve: Curve, bounded: bool) -> tuple[Array, Array]:
    if xp.on_host:
        count = max(len(curve.nodes), _FEWEST_NODES)
        nodes, times = padded(curve.nodes, count), padded(curve.times, count + 1, 1)
        log = _logged_on_host(
            Static(capacity), dataclasses.replace(curve, nodes=nodes, times=times)
        )
    elif bounded:
        log = _logged(capacity, curve, True)
    else:
        log = in_groups(lambda curve: _logged(capacity, curve, False), vectorise=False)(curve)
    return log.times, log.filled.astype(curve.nodes.dtype)


@by_kind("field")
@tiered()
def event_times(curve: Curve, capacity: Static) -> tuple[Array, Array]:
    """The times in [0, period) in order, padded with NaN; and their count, which may be larger."""
    times, count = _times_and_count(capacity.value, dataclasses.replace(curve, symmetry=None))
    is_filled = real(np.arange(capacity.value)) < count
    # One at the very end is the one at the start.
    is_last = times > curve.period * (1 - margin(curve.accuracy.tolerance))
    early = times - curve.period
    times = xp.where(is_last, early - stop_gradient(early), times)
    order = xp.argsort(xp.where(is_filled, times, np.inf))
    return xp.where(is_filled & (count <= capacity.value), times[order], np.nan), count
