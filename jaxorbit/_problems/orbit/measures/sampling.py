"""The samples of an orbit for a measure: first its breaks, then the panels. Not differentiable."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._problems.orbit.measures.crossings import Crossings, find_crossings
from jaxorbit._problems.orbit.measures.panels import NARROW, Resolved, clearance, resolve
from jaxorbit._problems.orbit.measures.quantity import Quantity
from jaxorbit._problems.orbit.measures.reductions import Samples
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.events.times import event_times

EVENT_CAPACITY = 64
# The state may be at its fastest just before a reset, so that time needs a mesh this much finer.
_FOR_EVENTS = 1e-3


class Subject(NamedTuple):
    """An orbit's curve, with its `success` and its `error`."""

    curve: Curve
    found: Array
    error: Array


class Sampling(NamedTuple):
    resolved: Resolved
    # Those of the field's events and then of the `crossings`; NaN if spare, or the twin of another.
    breaks: Array
    crossings: Crossings | None


def precise_event_times(curve: Curve, capacity: int) -> tuple[Array, Array]:
    tolerance = xp.maximum(_FOR_EVENTS * curve.accuracy.tolerance, 16 * epsilon())
    tolerance = xp.minimum(tolerance, curve.accuracy.tolerance).astype(curve.nodes.dtype)
    accuracy = curve.accuracy._replace(tolerance=tolerance)
    return event_times(dataclasses.replace(curve, accuracy=accuracy), Static(capacity))


def _event_fractions(curve: Curve) -> tuple[Array, Array]:
    """And whether there was room for them."""
    if not curve.field.features.has_events:
        return real([]), xp.asarray(True)
    times, count = precise_event_times(curve, capacity := EVENT_CAPACITY)
    while xp.on_host and count > capacity:
        times, count = precise_event_times(curve, capacity := 16 * capacity)
    return times / curve.period, count <= capacity


def sampled(subject: Subject, quantity: Quantity | None, least: int) -> Sampling:
    """On at `least` so many panels."""
    curve, found, error = subject
    inset, (breaks, is_complete) = clearance(curve), _event_fractions(curve)
    at_start = lambda times: xp.where((times < inset) | (times > 1 - inset), 0, times)
    tolerance = xp.maximum(curve.accuracy.tolerance, xp.where(error < np.inf, error, 0))
    tolerance, breaks, crossings = xp.maximum(tolerance, 4 * epsilon()), at_start(breaks), None
    if quantity is not None and quantity.has_switches:
        reading = lambda ts, xs: quantity.switches(ts, xs)[..., 0]
        resolved = resolve(curve, found, tolerance, breaks, reading, least)
        _, lower, upper = quantity.switches(0 * curve.period, curve.nodes[0]).T
        crossings = find_crossings(resolved, lower, upper)
        both = xp.append(breaks, at_start(crossings.fractions))
        places = np.arange(len(both))[:, None]
        is_earlier = (places > places.T) & (places >= len(breaks))
        is_twin = xp.any(is_earlier & (abs(both[:, None] - both) < NARROW * inset), 1)
        breaks = xp.where(is_twin, np.nan, both)
    resolved = resolve(curve, found, tolerance, breaks, quantity and quantity.values, least)
    is_complete &= resolved.is_complete & found
    return Sampling(resolved._replace(is_complete=is_complete), breaks, crossings)


def samples_of(resolved: Resolved, quantity: Quantity | None) -> Samples:
    panels, values = resolved.panels, resolved.values
    is_break = panels.insets > xp.min(panels.insets)
    is_cut_short = resolved.is_abrupt & (is_break[:-1] | is_break[1:])
    bounds = resolved.stepped if quantity is None else real(np.nan)
    weights = xp.where(panels.in_use, panels.weights, 0)
    return Samples(
        panels.fractions, weights, values, panels.reach, panels.in_use, is_cut_short, bounds
    )
