"""A measure of an orbit, from samples that resolve it.

The panels are chosen without derivatives, by the fast loop. A derivative samples them again by the
slow one, and moves the edges that are breaks.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.blocks import take
from jaxorbit._backend.control import always_jit, any_lane, at, select
from jaxorbit._backend.host import Static, padded
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import epsilon, real, usual_promotion
from jaxorbit._backend.tangents import hold_unless
from jaxorbit._backend.tiers import is_staged, tiered, to_host, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.state import Layout
from jaxorbit._problems.orbit.measures.crossings import (
    TRACED_CROSSINGS,
    Crossings,
    find_crossings,
    moving_crossings,
)
from jaxorbit._problems.orbit.measures.panels import (
    NARROW,
    Panels,
    Resolved,
    clearance,
    is_on,
    resolve,
)
from jaxorbit._problems.orbit.measures.quantity import Quantity, trace_quantity
from jaxorbit._problems.orbit.measures.reductions import Reduction, Samples
from jaxorbit._propagation.curve import Curve, at_fractions
from jaxorbit._propagation.events.times import event_times
from jaxorbit._propagation.runge_kutta.flow import with_reversible_loops, with_value

EVENT_CAPACITY = 64
# A derivative on the host takes its panels in such sizes or their doubles, so that few compile.
_FEWEST_SHARED = 32


class Subject(NamedTuple):
    """An orbit's curve, with its `success` and its `error`."""

    curve: Curve
    found: Array
    error: Array


class _Sampling(NamedTuple):
    resolved: Resolved
    # Those of the field's events and then of the `crossings`; NaN for one that is spare or another's twin.
    breaks: Array
    crossings: Crossings | None


def _event_fractions(curve: Curve) -> tuple[Array, Array]:
    """And whether there was room for them."""
    if not curve.field.features.has_events:
        return real([]), xp.asarray(True)
    capacity = EVENT_CAPACITY
    times, count = event_times(curve, Static(capacity))
    while xp.on_host and count > capacity:
        times, count = event_times(curve, Static(capacity := 16 * capacity))
    return times / curve.period, count <= capacity


def _at_start(fractions: Array, inset: Array) -> Array:
    return xp.where((fractions < inset) | (fractions > 1 - inset), 0, fractions)


def _sampling(subject: Subject, quantity: Quantity | None, least: int) -> _Sampling:
    curve, found, error = subject
    inset, (breaks, is_complete) = clearance(curve), _event_fractions(curve)
    tolerance = xp.maximum(curve.accuracy.tolerance, xp.where(error < np.inf, error, 0))
    tolerance, breaks = xp.maximum(tolerance, 4 * epsilon()), _at_start(breaks, inset)
    crossings = None
    if quantity is not None and quantity.has_switches:
        reading = lambda ts, xs: quantity.switches(ts, xs)[..., 0]
        resolved = resolve(curve, found, tolerance, breaks, reading, least)
        _, lower, upper = quantity.switches(0 * curve.period, curve.nodes[0]).T
        crossings = find_crossings(resolved, lower, upper)
        both, places = xp.append(breaks, _at_start(crossings.fractions, inset)), len(breaks)
        is_earlier = np.tri(len(both), k=-1, dtype=bool) & (np.arange(len(both)) >= places)[:, None]
        is_twin = xp.any(is_earlier & (abs(both[:, None] - both) < NARROW * inset), 1)
        breaks = xp.where(is_twin, np.nan, both)
    resolved = resolve(curve, found, tolerance, breaks, quantity and quantity.values, least)
    is_complete &= resolved.is_complete & found
    return _Sampling(resolved._replace(is_complete=is_complete), breaks, crossings)


def _samples(resolved: Resolved, quantity: Quantity | None) -> Samples:
    panels, values = resolved.panels, resolved.values
    is_break = panels.insets > xp.min(panels.insets)
    is_cut_short = resolved.is_abrupt & (is_break[:-1] | is_break[1:])
    bounds = resolved.stepped if quantity is None else np.nan * values[:2, 0]
    weights = xp.where(panels.in_use, panels.weights, 0)
    return Samples(
        panels.fractions, weights, values, panels.reach, panels.in_use, is_cut_short, bounds
    )


@tiered()
def _plain(subject: Subject, quantity: Quantity | None, reduction: Static) -> Array:
    def run(subject: Subject, quantity: Quantity | None) -> Array:
        resolved = _sampling(subject, quantity, reduction.value.panels).resolved
        return xp.where(resolved.is_complete, reduction.value(_samples(resolved, quantity)), np.nan)

    return in_groups(run, vectorise=False)(subject, quantity)


@tiered()
def _sampling_for_derivative(
    subject: Subject, quantity: Quantity | None, least: Static
) -> _Sampling:
    sampling = in_groups(functools.partial(_sampling, least=least.value), vectorise=False)(
        subject, quantity
    )
    return _in_shared_sizes(sampling) if xp.on_host else sampling


def _in_shared_sizes(sampling: _Sampling) -> _Sampling:
    resolved, breaks, crossings = sampling
    (edges, insets), states = resolved.panels, resolved.states
    rounded = lambda count, least: least * 2 ** int(np.ceil(np.log2(max(count / least, 1))))
    count = rounded(len(edges) - 1, _FEWEST_SHARED)
    panels = Panels(padded(edges, count + 1, 1), padded(insets, count + 1, insets[-1]))
    states = padded(states.swapaxes(0, 1), count, states[0, 0]).swapaxes(0, 1)
    is_abrupt = padded(resolved.is_abrupt, count)
    resolved = resolved._replace(panels=panels, states=states, is_abrupt=is_abrupt)
    if crossings is not None:
        count = rounded(known := len(crossings.fractions), TRACED_CROSSINGS)
        crossings = Crossings(*(padded(column, count) for column in crossings))
        breaks = padded(breaks, len(breaks) + count - known, np.nan)
    return _Sampling(resolved._replace(values=None, noise=None), breaks, crossings)


def _moving_panels(subject: Subject, quantity: Quantity | None, sampling: _Sampling) -> Panels:
    curve, (edges, insets), crossings = subject.curve, sampling.resolved.panels, sampling.crossings
    parts = []
    if count := len(sampling.breaks) - (0 if crossings is None else len(crossings.fractions)):
        times = event_times(curve, Static(count))[0]
        parts.append(jnp.where(jnp.isfinite(times), times, 0) / curve.period)
    if quantity is not None and crossings is not None:
        parts.append(moving_crossings(curve, subject.found, quantity, crossings))
    if not parts:
        return Panels(edges, insets)
    breaks, matches = jnp.concatenate(parts), is_on(edges, sampling.breaks)
    shifts = (breaks - lax.stop_gradient(breaks))[jnp.argmax(matches, 1)]
    return Panels(edges + jnp.where(jnp.any(matches, 1), shifts, 0), insets)


def _panel_by_panel(curve: Curve, found: Array, panels: Panels) -> Array:
    """The states, at next to no cost for the spare panels."""
    starts = curve.times[:-1]

    def cross(carry: tuple[Array, Array], fractions: Array) -> tuple[tuple[Array, Array], Array]:
        node = jnp.sum((starts <= fractions[0]) & (starts < 1), dtype=jnp.int32) - 1
        time, x = select(
            at(starts, node) > carry[0], (at(starts, node), at(curve.nodes, node)), carry
        )
        rest = dataclasses.replace(curve, nodes=x[None], times=jnp.append(time, 1))
        states = at_fractions(rest, found, fractions)[1]
        return (fractions[-1], states[-1]), states

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def unless_spare(carry: tuple[Array, Array], panel: tuple[Array, Array]) -> tuple:
        fractions, in_use = panel
        stay = lambda carry, _: (carry, jnp.tile(carry[1], (len(fractions), 1)))
        # A lane that has no more panels stays where it is, while the others go on.
        return lax.cond(
            any_lane(in_use), cross, stay, carry, jnp.where(in_use, fractions, carry[0])
        )

    first, items = (starts[0], curve.nodes[0]), (panels.fractions.T, panels.in_use)
    return lax.scan(unless_spare, first, items)[1].swapaxes(0, 1)


def _all_at_once(curve: Curve, found: Array, panels: Panels) -> Array:
    fractions = panels.fractions
    last = jnp.max(jnp.where(panels.in_use, lax.stop_gradient(fractions), 0))
    states = at_fractions(curve, found, jnp.where(panels.in_use, fractions, last).T.ravel())[1]
    return states.reshape(*fractions.shape[::-1], -1).swapaxes(0, 1)


@usual_promotion
def _moving(
    subject: Subject, quantity: Quantity | None, sampling: _Sampling, reduction: Static
) -> Array:
    resolved = sampling.resolved
    curve, quantity = hold_unless(resolved.is_complete, (subject.curve, quantity))
    panels = _moving_panels(subject._replace(curve=curve), quantity, sampling)
    march = _panel_by_panel if is_staged() else _all_at_once
    values = with_value(resolved.states, march(curve, subject.found, panels))
    values = jnp.where(panels.in_use[:, None], values, resolved.states)
    if quantity is not None:
        fractions = jnp.where(panels.in_use, panels.fractions, panels.fractions[0, 0])
        values = quantity.values(fractions * curve.period, values)
    rows = reduction.value(_samples(resolved._replace(panels=panels, values=values), quantity))
    # The time of something abrupt has no derivative here, and the rest would pass for the whole.
    rows *= jnp.where(jnp.any(resolved.is_abrupt), np.nan, 1)
    return jnp.where(resolved.is_complete, rows, np.nan)


_compiled_moving = always_jit(_moving)


@with_reversible_loops
def _differentiable(
    reduction: Reduction, arguments: tuple[Subject, Quantity | None], bounded: bool
) -> Array:
    if not bounded:
        return _plain(*arguments, Static(reduction))
    sampling = _sampling_for_derivative(*without_derivatives(arguments), Static(reduction.panels))
    if not is_traced(sampling) and sampling.resolved.is_abrupt.any():
        raise ValueError(
            "This measure cannot be differentiated: the orbit or `f` changes too abruptly to be "
            "resolved. Write a jump of `f` with a comparison or with `sign`; if a spike blows up "
            "just before its reset, lower the threshold."
        )
    # The host takes the derivative of a large orbit's states, one operation at a time.
    is_taped = arguments[0].curve.propagator.is_matrix_free and not is_traced(sampling)
    return (_moving if is_taped else _compiled_moving)(*arguments, sampling, Static(reduction))


@by_kind("curve.field")
def reduced(subject: Subject, quantity: Quantity | None, reduction: Reduction) -> Array:
    """The rows of the `reduction` for one orbit; NaN unless it was found and could be resolved."""
    if is_traced((subject, quantity)):
        return _differentiable(reduction, (subject, quantity))
    return _plain(subject, quantity, Static(reduction))


def measured(
    subject: Subject, layout: Layout, f: Callable | None, reduction: Reduction
) -> tuple[Array, Layout]:
    """Those rows for each orbit of a batch, and the layout of a row."""
    quantity = trace_quantity(f, subject.curve.field, layout)
    layout, shape = layout if quantity is None else quantity.layout, np.shape(subject.found)
    function = lambda one: reduced(one, quantity, reduction)
    if is_traced((subject, quantity)) or is_staged():
        for _ in shape:
            function = jax.vmap(function)
        return function(subject), layout
    entries = jax.tree.map(
        lambda v: v.reshape(np.size(subject.found), *v.shape[len(shape) :]), to_host(subject)
    )
    rows = np.full((len(entries.found), reduction.rows, layout.size), np.nan, real(0).dtype)
    for index in np.flatnonzero(entries.found).tolist():
        rows[index] = function(take(entries, index))
    if np.isnan(rows[entries.found]).any():
        warnings.warn(
            "A measure of an orbit is NaN: `f` has no value somewhere on it, or it changes too "
            "abruptly or too often to be resolved. Check `f` on the states of `sample`.",
            stacklevel=4,
        )
    return rows.reshape(*shape, *rows.shape[1:]), layout
