"""A user's function of the time and the state, as a program on flat states."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import PIECE_ROWS, Kernel, Static, padded
from jaxorbit._backend.precision import real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.features import features_of, switches_at
from jaxorbit._dynamics.function import Function, split, traced
from jaxorbit._dynamics.state import Layout, as_state

# The host evaluates so many rows in one call; fewer if they hold more than so many numbers.
_MOST_ROWS, _MOST_NUMBERS = 1024, 2**18


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quantity(Function):
    """Its program is laid out like a field's, so that its switches can be read like those."""

    @property
    def layout(self) -> Layout:
        """That of what the user's function returns."""
        return self.program.outputs[1].value

    @property
    def has_switches(self) -> bool:
        return features_of(self.program).has_events

    def values(self, ts: Array, xs: Array) -> Array:
        """At each of these times and states, which may have several leading axes."""
        return _at_each(functools.partial(_values, self), ts, xs)

    def switches(self, ts: Array, xs: Array) -> Array:
        """Likewise for each switch, along a last axis: its value, and the bounds of its side."""
        return _at_each(functools.partial(_switches, self), ts, xs)


@Kernel
def _values(quantity: Quantity, ts: Array, xs: Array) -> Array:
    return jax.vmap(quantity)(ts, xs)[0]


@Kernel
def _switches(quantity: Quantity, ts: Array, xs: Array) -> Array:
    switches = jax.vmap(functools.partial(switches_at, quantity, None))(ts, xs)
    return jnp.stack([switches.value, switches.lower, switches.upper], -1)


def _at_each(kernel: Callable[[Array, Array], Array], ts: Array, xs: Array) -> Array:
    shape, ts, xs = ts.shape, ts.ravel(), xs.reshape(ts.size, -1)
    if xp.on_host:
        count = min(max(_MOST_NUMBERS // xs.shape[1], PIECE_ROWS), _MOST_ROWS)
        piece = lambda v, start: padded(real(v[start : start + count]), count, v[start])
        starts = range(0, len(ts), count)
        rows = np.concatenate([kernel(piece(ts, k), piece(xs, k)) for k in starts])[: len(ts)]
    else:
        rows = kernel(ts, xs)
    return rows.reshape(*shape, *rows.shape[1:])


def trace_quantity(f: Callable | None, field: Dynamics, layout: Layout) -> Quantity | None:
    """None stands for the state itself."""
    if f is None:
        return None
    if not callable(f):
        raise TypeError(
            f"`f` must be a function of the time and the state, such as `lambda t, x: x[0] ** 2`, "
            f"not {f!r}. Leave it out to measure every component."
        )

    def call(function: Callable, t: Array, x: Array) -> tuple:
        try:
            values = as_state(function(field.shown_times(t), layout.unflatten(x)))
        except TypeError as error:
            if "positional argument" not in str(error):
                raise
            raise TypeError(f"`f` must be callable as `f(t, x)`: {error}.") from error
        leaves = jax.tree.leaves(values)
        if not sum(leaf.size for leaf in leaves) or any(v.dtype.kind in "OSU" for v in leaves):
            raise TypeError(
                f"`f` must return a number, an array or a pytree of them, not {values}."
            )
        own = Layout.of(values)
        return jnp.asarray(own.flatten(values)), Static(own), {}, {}

    x = real(np.zeros(layout.size))
    return Quantity(*traced("function `f`", (layout, field.kind), *split(f), call, x[0], x))
