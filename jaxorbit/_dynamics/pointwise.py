"""A field or a symmetry at single points. On the host, one kernel serves for each."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import PIECE_ROWS, Kernel, in_pieces
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import tiered
from jaxorbit._backend.values import namespace
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT, linearisation_of
from jaxorbit._linalg.dense import solve_linear


def _linearised(field: Dynamics, x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (field(0, x),) * 2, has_aux=True)(x)
    return value, jacobian


@Kernel
def _everything(field: Dynamics, ts: Array, xs: Array) -> tuple:
    forcing = field.declared_forcing_period() if field.is_forced else None
    jacobian = _linearised(field, xs[0])[1] if field.size <= DENSE_LIMIT else None
    return jax.vmap(field)(ts, xs), jacobian, forcing


def _at_one_point(field: Dynamics, x: Array) -> tuple:
    xs = np.repeat(real(x)[None], PIECE_ROWS, 0)
    return _everything(field.compact(), real(np.zeros(PIECE_ROWS)), xs)


def rates(field: Dynamics, ts: Array | float, xs: Array) -> Array:
    """The field at each of the states `xs`; `ts` is one time or as many."""
    ts = xp.broadcast_to(xp.asarray(ts, xs.dtype), xs.shape[:1])
    if not xp.on_host:
        return jax.vmap(field)(ts, xs)
    field = field.compact()
    return in_pieces(lambda *piece: _everything(field, *piece)[0], ts, xs)


def rate(field: Dynamics, x: Array) -> Array:
    """The field at t = 0."""
    return _at_one_point(field, x)[0][0] if xp.on_host else field(0, x)


@tiered()
def linearised(field: Dynamics, x: Array) -> tuple[Array, Array]:
    """The field at t = 0, and its Jacobian, which must not be too large to form."""
    if not xp.on_host:
        return _linearised(field, x)
    values, jacobian, _ = _at_one_point(field, x)
    return values[0], jacobian


def slow_rate(field: Dynamics, x: Array, instant: Array) -> Array:
    """The field at t = 0, without the transients that are over within an `instant`.

    Slightly off a slow manifold, the rate of a stiff system points at it and not along it.
    """
    value, jacobian = linearised(field, x)
    matrix = np.eye(len(x), dtype=x.dtype) - instant * xp.where(xp.isfinite(jacobian), jacobian, 0)
    return solve_linear(matrix, solve_linear(matrix, value))


class Slopes(NamedTuple):
    """The field at a point, and the sizes of its Jacobian's entries. A large field's are sparse."""

    rate: Array
    diagonal: Array
    magnitudes: Array | sparse.sparray

    def reach(self, sizes: Array) -> Array:
        """How much each rate can change when the components change by `sizes`."""
        if len(sizes) > DENSE_LIMIT and xp.on_host:
            return self.magnitudes @ sizes
        return xp.sum(self.magnitudes * sizes, 1)


def slopes(field: Dynamics, x: Array) -> Slopes:
    if field.size > DENSE_LIMIT and xp.on_host:
        matrix = linearisation_of(field, 0.0, x)(0.0, x).matrix
        matrix.data[~np.isfinite(matrix.data)] = 0
        return Slopes(rate(field, x), matrix.diagonal(), abs(matrix))
    value, jacobian = linearised(field, x)
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0)
    return Slopes(value, xp.sum(jacobian * np.eye(len(x), dtype=x.dtype), 1), abs(jacobian))


@tiered()
def forcing_period(field: Dynamics) -> Array:
    """How long one cycle of the forcing takes."""
    if not xp.on_host:
        return abs(field.declared_forcing_period())
    return abs(_at_one_point(field, np.zeros(field.size))[2])


@Kernel
def linearised_map(symmetry: Function, x: Array) -> tuple[Array, Array]:
    """The image of `x`, and the Jacobian there."""
    jacobian, moved = jax.jacfwd(lambda x: (symmetry(x),) * 2, has_aux=True)(x)
    return moved, jacobian


@Kernel
def _pushed_map(symmetry: Function, x: Array, change: Array) -> tuple[Array, Array]:
    return jax.jvp(symmetry, (x,), (change,))


def image_change(symmetry: Function, x: Array, change: Array) -> Array:
    """The Jacobian of `symmetry` at `x`, times `change`."""
    return _pushed_map(symmetry, x, change)[1]


@Kernel
def image_credit(symmetry: Function, x: Array, credit: Array) -> Array:
    """Its transpose, times `credit`."""
    return jax.vjp(symmetry, x)[1](credit)[0]


@tiered()
def image(symmetry: Function | None, x: Array) -> Array:
    if symmetry is None:
        return x
    return _pushed_map(symmetry, x, x)[0] if xp.on_host else symmetry(x)


_turns = Kernel(lambda field, x: field.turns(x))


@tiered()
def angle_periods(field: Dynamics, x: Array) -> Array:
    """For each component, the period if it is an angle, and otherwise zero."""
    return _turns(field, x) if field.angles else xp.zeros_like(x)


def whole_turns(change: Array, periods: Array) -> Array:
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
