"""The derivative of a measure: its samples move with the orbit, and its edges with the breaks.

For a first derivative on concrete values, the host takes the samples' Jacobians from the fast loop.
Otherwise the slow one integrates to them again.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import always_jit, any_lane, at, select
from jaxorbit._backend.host import Static, padded
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._backend.tangents import hold_unless, is_perturbed, lanes_first, perturbed_jvp
from jaxorbit._backend.tiers import is_staged, tiered, without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.parameters import Slot, read
from jaxorbit._linalg.chebyshev import POINTS, Polynomials
from jaxorbit._problems.orbit.measures.crossings import (
    TRACED_CROSSINGS,
    Crossings,
    moving_crossings,
)
from jaxorbit._problems.orbit.measures.panels import Panels, is_on
from jaxorbit._problems.orbit.measures.quantity import Quantity
from jaxorbit._problems.orbit.measures.reductions import Reduction
from jaxorbit._problems.orbit.measures.sampling import (
    Sampling,
    Subject,
    precise_event_times,
    sampled,
    samples_of,
)
from jaxorbit._propagation.curve import Curve, at_fractions, through
from jaxorbit._propagation.runge_kutta.flow import with_value
from jaxorbit._propagation.shot import Path

# The host pads the panels to this number or its doubles, so that few programs compile.
_FEWEST_SHARED = 32
# It takes Jacobians by up to so many components and parameters.
_MOST_COLUMNS = 64


class _Tangents(NamedTuple):
    """Of the samples: by the node before each, by the period and the parameters, and by their time."""

    nodes: Float[Array, "points panels"]
    jacobians: Float[Array, "points panels state columns"]
    speeds: Float[Array, "points panels state"]


class _Prepared(NamedTuple):
    sampling: Sampling
    # The only panels that the measure depends on, if they are few.
    chosen: Array | None
    tangents: _Tangents | None


def _tangents(
    curve: Curve, slots: tuple[Slot, ...], panels: Panels, states: np.ndarray
) -> _Tangents:
    accuracy = curve.accuracy._replace(probe_tolerance=10 * curve.accuracy.tolerance)
    fractions = panels.fractions
    starts, plan, places = through(dataclasses.replace(curve, accuracy=accuracy), fractions.ravel())
    path, size = Path(starts, np.append(curve.period, read(curve.field, slots))), curve.field.size
    shot = curve.propagator.linearise(curve.field, slots, path, plan)
    jacobians = np.tile(np.eye(*shot.extra.shape[1:], dtype=states.dtype), (len(starts), 1, 1))
    for k in np.flatnonzero(plan.chained & (plan.times[:-1] < 1)).tolist():
        jacobians[k] = shot.extra[k - 1, :, :size] @ jacobians[k - 1]
        jacobians[k, :, size:] += shot.extra[k - 1, :, size:]
    own, lengths = places[len(curve.nodes) :].reshape(fractions.shape), np.ptp(fractions, axis=0)
    slopes = Polynomials(states).at(POINTS[:, None, None])[1]
    speeds = slopes * np.where(lengths > 0, 2 / lengths, 0)[:, None]
    nodes = (np.cumsum(~plan.chained) - 1)[own].astype(np.int32)
    return _Tangents(nodes, np.where(shot.finished, jacobians[own], np.nan), speeds)


def _in_shared_sizes(prepared: _Prepared) -> _Prepared:
    (resolved, breaks, crossings), chosen, tangents = prepared
    rounded = lambda count, least: least * 2 ** int(np.ceil(np.log2(max(count / least, 1))))
    (edges, insets), count = resolved.panels, rounded(len(resolved.is_abrupt), _FEWEST_SHARED)
    widened = lambda rows: padded(rows.swapaxes(0, 1), count, rows[0, 0]).swapaxes(0, 1)
    resolved = resolved._replace(
        panels=Panels(padded(edges, count + 1, 1), padded(insets, count + 1, insets[-1])),
        states=widened(resolved.states),
        is_abrupt=padded(resolved.is_abrupt, count),
    )
    if crossings is not None:
        room = rounded(known := len(crossings.fractions), TRACED_CROSSINGS)
        crossings = Crossings(*(padded(column, room) for column in crossings))
        breaks = padded(breaks, len(breaks) + room - known, np.nan)
    return _Prepared(Sampling(resolved, breaks, crossings), chosen, jax.tree.map(widened, tangents))


@tiered()
def _prepared(subject: Subject, quantity: Quantity | None, static: Static) -> _Prepared:
    reduction, slots = static.value

    def run(subject: Subject, quantity: Quantity | None) -> _Prepared:
        sampling = sampled(subject, quantity, reduction.panels)
        resolved, tangents = sampling.resolved, None
        chosen = reduction.deciding(samples_of(resolved, quantity))
        if slots is not None and resolved.is_complete:
            tangents = _tangents(subject.curve, slots, resolved.panels, resolved.states)
        return _Prepared(
            sampling._replace(resolved=resolved._replace(values=None, noise=None)), chosen, tangents
        )

    prepared = in_groups(run, vectorise=False)(subject, quantity)
    return _in_shared_sizes(prepared) if xp.on_host else prepared


def _moving_panels(
    curve: Curve, found: Array, quantity: Quantity | None, sampling: Sampling
) -> Panels:
    (edges, insets), crossings, parts = sampling.resolved.panels, sampling.crossings, []
    if count := len(sampling.breaks) - (0 if crossings is None else len(crossings.fractions)):
        times = precise_event_times(curve, count)[0]
        parts.append(jnp.where(jnp.isfinite(times), times, 0) / curve.period)
    if quantity is not None and crossings is not None:
        parts.append(moving_crossings(curve, found, quantity, crossings))
    if not parts:
        return Panels(edges, insets)
    breaks, matches = jnp.concatenate(parts), is_on(edges, sampling.breaks)
    shifts = (breaks - lax.stop_gradient(breaks))[jnp.argmax(matches, 1)]
    return Panels(edges + jnp.where(jnp.any(matches, 1), shifts, 0), insets)


def _linear(curve: Curve, slots: tuple[Slot, ...], tangents: _Tangents, fractions: Array) -> Array:
    """Something with the first derivative of the states."""
    size, inputs = curve.field.size, jnp.append(curve.period, read(curve.field, slots))
    by_nodes = jnp.sum(
        tangents.jacobians[..., :size] * curve.nodes[tangents.nodes][..., None, :], -1
    )
    return (
        by_nodes
        + jnp.sum(tangents.jacobians[..., size:] * inputs, -1)
        + tangents.speeds * fractions[..., None]
    )


@by_kind("field")
def panel_by_panel(curve: Curve, found: Array, fractions: Array, in_use: Array) -> Array:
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

    return lax.scan(unless_spare, (starts[0], curve.nodes[0]), (fractions.T, in_use))[1].swapaxes(
        0, 1
    )


def all_at_once(curve: Curve, found: Array, fractions: Array, in_use: Array) -> Array:
    times = jnp.where(in_use, fractions, fractions[0, 0]).ravel()
    order = jnp.argsort(lax.stop_gradient(times))
    return at_fractions(curve, found, times[order])[1][jnp.argsort(order)].reshape(
        *fractions.shape, -1
    )


@usual_promotion
def _moving(
    subject: Subject, quantity: Quantity | None, prepared: _Prepared, static: Static
) -> Array:
    (reduction, slots), (sampling, chosen, tangents) = static.value, prepared
    resolved, found = sampling.resolved, subject.found
    curve, quantity = hold_unless(resolved.is_complete, (subject.curve, quantity))
    panels = _moving_panels(curve, found, quantity, sampling)
    samples = samples_of(resolved._replace(panels=panels, values=resolved.states), quantity)
    if chosen is not None:
        samples, tangents = samples.on(chosen), jax.tree.map(lambda v: v[:, chosen], tangents)
    fractions, in_use = samples.fractions, samples.in_use
    if tangents is not None:
        moved = _linear(curve, slots, tangents, fractions)
    else:
        has_many_spare = chosen is None and is_staged()
        moved = (panel_by_panel if has_many_spare else all_at_once)(curve, found, fractions, in_use)
    values = jnp.where(in_use[:, None], with_value(samples.values, moved), samples.values)
    if quantity is not None:
        values = quantity.values(
            jnp.where(in_use, fractions, fractions[0, 0]) * curve.period, values
        )
    # The time of something abrupt has no derivative here, and the rest would pass for the whole.
    rows = reduction(samples._replace(values=values)) * jnp.where(
        jnp.any(resolved.is_abrupt), np.nan, 1
    )
    return lanes_first(jnp.where(resolved.is_complete, rows, np.nan))


_compiled_moving = always_jit(_moving)


@by_kind("field")
def carried_slots(curve: Curve, tangent: Curve) -> tuple[Slot, ...] | None:
    """Those of the parameters that move, if the fast loop can carry them."""
    leaves = zip(jax.tree.leaves(curve.field), jax.tree.leaves(tangent.field))
    moving = {index: leaf for index, (leaf, change) in enumerate(leaves) if is_perturbed(change)}
    columns = curve.field.size + sum(leaf.size for leaf in moving.values())
    are_real = all(leaf.dtype.kind == "f" for leaf in moving.values())
    is_carried = are_real and columns <= _MOST_COLUMNS and not curve.propagator.is_matrix_free
    return tuple(map(Slot, moving)) if is_carried else None


@usual_promotion
def measure_jvp(reduction: Reduction, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Of a function of a subject and a quantity."""
    curve, is_first = primals[0].curve, not (is_traced(primals) or is_staged())
    static = Static((reduction, carried_slots(curve, tangents[0].curve) if is_first else None))
    prepared = _prepared(*without_derivatives(primals), static)
    if not is_traced(prepared) and prepared.sampling.resolved.is_abrupt.any():
        raise ValueError(
            "This measure cannot be differentiated: the orbit or `f` changes too abruptly to be "
            "resolved. Write a jump of `f` with a comparison or with `sign`; if a spike blows up "
            "just before its reset, lower the threshold."
        )
    # The host takes the derivative of a large orbit's states, one operation at a time.
    moving = _moving if is_first and curve.propagator.is_matrix_free else _compiled_moving
    return perturbed_jvp(
        lambda given: moving(given[0], given[1], prepared, static), primals, tangents
    )
