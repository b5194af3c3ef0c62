"""`simulate` for a map: its iterates, just as it gives them."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.host import Kernel, padded, steps_between_pauses
from jaxorbit._backend.tiers import is_staged, to_host
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._maps.map import MapDynamics
from jaxorbit._problems.trajectory.failures import failure
from jaxorbit._problems.trajectory.simulate import raising, states_at_times
from jaxorbit._propagation.ode import propagator_for
from jaxorbit._propagation.runge_kutta.flow import loop, with_reversible_loops

# The host asks for as many states in one call as have this many numbers.
_PIECE_NUMBERS = 4096


def _iterated(field: MapDynamics, x: Array, gaps: Array, *, bounded: bool = False) -> tuple:
    """The state after each of these numbers of steps, and how many of each were not taken."""

    def reach(x: Array, gap: Array) -> tuple[Array, tuple]:
        unfinished = lambda now: (now[1] > 0) & jnp.all(jnp.isfinite(now[0]))
        step = lambda now: (field.image(now[0]), now[1] - 1)
        x, left = loop(unfinished, step, (x, gap), bounded=bounded)
        return x, (x, left)

    return lax.scan(reach, x, gaps)[1]


_piece = Kernel(_iterated, loops=True)


@with_reversible_loops
def _traced(_: None, arguments: tuple, bounded: bool) -> tuple[Array, Array]:
    return _iterated(*arguments, bounded=bounded)


def _on_host(field: MapDynamics, x: np.ndarray, ts: np.ndarray) -> np.ndarray:
    rows = max(_PIECE_NUMBERS // len(x), 1)
    piece, parts = functools.partial(_piece, field), [x[None]]
    # Further stops keep each call short, so that Ctrl-C gets through.
    stride = max(int(steps_between_pauses(field.program.cost + 8)) // rows, 1)
    time = float(ts[0])
    while time < ts[-1]:
        wanted = ts[ts.searchsorted(time, "right") :][:rows]
        stops = np.union1d(wanted, np.minimum(time + stride * np.arange(1, rows + 1), ts[-1]))[
            :rows
        ]
        xs, left = piece(x, padded(np.diff(stops, prepend=time).astype(x.dtype), rows))
        if (lost := np.flatnonzero(~np.isfinite(xs).all(1))).size:
            raise failure(RESULTS.nonfinite, stops[lost[0]] - left[lost[0]] - 1)
        parts.append(xs[: len(stops)][np.isin(stops, wanted)])
        x, time = xs[-1], float(stops[-1])
    return np.concatenate(parts)


@states_at_times.register(MapDynamics)
def _iterates(
    field: MapDynamics, x: Array, ts: Array, tol: Array, solver: object, _: bool
) -> Array:
    propagator_for(field, solver)  # type: ignore[arg-type]
    if not (is_staged() or is_traced((field, x, ts))):
        distinct, places = np.unique(ts, return_inverse=True)
        with on_host():
            return _on_host(*to_host((field, x, distinct)))[places]
    xs, left = _traced(None, (field, jnp.asarray(x), jnp.diff(ts, prepend=ts[:1])))
    result = jnp.where(jnp.any(left > 0), np.int32(RESULTS.max_steps_reached), 0)
    return raising(xs, jnp.where(jnp.all(jnp.isfinite(xs)), result, np.int32(RESULTS.nonfinite)))
