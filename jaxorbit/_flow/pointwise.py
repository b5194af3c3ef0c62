"""A field or a symmetry at single points. On the host, one kernel serves for each."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._backend.host import PIECE_ROWS, Kernel, in_pieces
from .._backend.tiers import tiered
from .._model.arrays import xp
from .._model.function import Field, Function
from .._model.precision import real
from .._model.state import namespace


def _linearised(field: Field, x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (field(0, x),) * 2, has_aux=True)(x)
    return value, jacobian


@Kernel
def _everything(field: Field, ts: Array, xs: Array) -> tuple:
    forcing = field.declared_forcing_period() if field.is_forced else None
    return jax.vmap(field)(ts, xs), _linearised(field, xs[0])[1], forcing


def _at_one_point(field: Field, x: Any) -> tuple:
    return _everything(field, real(np.zeros(PIECE_ROWS)), np.repeat(real(x)[None], PIECE_ROWS, 0))


def rates(field: Field, ts: Any, xs: Array) -> Array:
    """The field at each of the states `xs`; `ts` is one time or as many."""
    ts = xp.broadcast_to(xp.asarray(ts, xs.dtype), xs.shape[:1])
    if not xp.on_host:
        return jax.vmap(field)(ts, xs)
    return in_pieces(lambda *piece: _everything(field, *piece)[0], ts, xs)


def rate(field: Field, x: Array) -> Array:
    """The field at t = 0."""
    return _at_one_point(field, x)[0][0] if xp.on_host else field(0, x)


@tiered()
def linearised(field: Field, x: Array) -> tuple[Array, Array]:
    """The field at t = 0, and its Jacobian."""
    if not xp.on_host:
        return _linearised(field, x)
    values, jacobian, _ = _at_one_point(field, x)
    return values[0], jacobian


@tiered()
def forcing_period(field: Field) -> Array:
    """How long one cycle of the forcing takes."""
    if not xp.on_host:
        return abs(field.declared_forcing_period())
    return abs(_at_one_point(field, np.zeros(field.size))[2])


@Kernel
def linearised_map(symmetry: Function, x: Array) -> tuple[Array, Array]:
    """The image of `x`, and the Jacobian there."""
    jacobian, moved = jax.jacfwd(lambda x: (symmetry(x),) * 2, has_aux=True)(x)
    return moved, jacobian


@tiered()
def image(symmetry: Function | None, x: Array) -> Array:
    if symmetry is None:
        return x
    return linearised_map(symmetry, x)[0] if xp.on_host else symmetry(x)


_turns = Kernel(lambda field, x: field.turns(x))


@tiered()
def angle_periods(field: Field, x: Array) -> Array:
    """For each component, the period if it is an angle, and otherwise zero."""
    return _turns(field, x) if field.angles else xp.zeros_like(x)


def whole_turns(change: Any, periods: Any) -> Any:
    """The part of `change` that is whole turns of angles with these `periods`."""
    xp = namespace((change, periods))
    return xp.where(periods > 0, xp.round(change / xp.where(periods > 0, periods, 1)) * periods, 0)


def on_circles(states: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """`states` with each angle as two coordinates on a circle, where nearness means nearness."""
    is_angle = periods > 0
    if not is_angle.any():
        return states
    phases = states[..., is_angle] * (2 * np.pi / periods[is_angle])
    return np.concatenate([states[..., ~is_angle], np.cos(phases), np.sin(phases)], -1)
