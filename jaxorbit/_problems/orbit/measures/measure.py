"""A measure of an orbit, or of each in a batch."""

import functools
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.blocks import take
from jaxorbit._backend.host import Static
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import real
from jaxorbit._backend.tangents import lanes_first
from jaxorbit._backend.tiers import is_staged, tiered, to_host
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.state import Layout
from jaxorbit._problems.orbit.measures.derivative import measure_jvp
from jaxorbit._problems.orbit.measures.quantity import Quantity, trace_quantity
from jaxorbit._problems.orbit.measures.reductions import Reduction
from jaxorbit._problems.orbit.measures.sampling import Subject, sampled, samples_of


@tiered()
def _plain(subject: Subject, quantity: Quantity | None, reduction: Static) -> Array:
    def run(subject: Subject, quantity: Quantity | None) -> Array:
        resolved = sampled(subject, quantity, reduction.value.panels).resolved
        return xp.where(
            resolved.is_complete, reduction.value(samples_of(resolved, quantity)), np.nan
        )

    return in_groups(run, vectorise=False)(subject, quantity)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(reduction: Reduction, subject: Subject, quantity: Quantity | None) -> Array:
    return lanes_first(_plain(subject, quantity, Static(reduction)))


_differentiable.defjvp(measure_jvp, symbolic_zeros=True)


@by_kind("curve.field")
def reduced(subject: Subject, quantity: Quantity | None, reduction: Reduction) -> Array:
    """The rows of the `reduction` for one orbit; NaN unless it was found and could be resolved."""
    if is_traced((subject, quantity)):
        return _differentiable(reduction, subject, quantity)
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
