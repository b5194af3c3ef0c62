"""Probes all along the paths of several entries, so that a term that acts anywhere is seen.

The paths are stored with the values, so that checking them needs no integration.
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.blocks import is_repeated, nans_allowed, take
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import real
from jaxorbit._batch.probes import agree
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function
from jaxorbit._problems.orbit.sets.columns import Columns
from jaxorbit._propagation.curve import Curve, equally_spaced

NAMES = ("probe_entries", "probe_states", "probe_periods", "probe_values")
# Saved values depend on all of these numbers: change none of them.
SAMPLES = 64
_ROWS = 256
_SMALL_STATE = 32
_PIECES = 16
_OFFSETS = (0.0, 0.003, 0.0, 0.1)

_F = TypeVar("_F", bound=Function | None)


def scattered(*shape: int) -> np.ndarray:
    """Irregular numbers in [-1, 1], the same on every machine and in every version."""
    count = np.arange(1, np.prod(shape, dtype=int) + 1, dtype=np.uint64)
    mixed = (count * count * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(44)
    return (mixed / 2.0**19 - 1).reshape(shape)


def chosen_entries(columns: PyTree, among: np.ndarray, size: int, most: int = 16) -> np.ndarray:
    """A few of the indices `among`: those with the extremes of `columns`, and an even spread."""
    most = int(np.clip(512 // size, 3, most))
    if len(among) <= most:
        return among
    varied = [v[among] for v in jax.tree.leaves(columns) if v.size and not is_repeated(v)]
    sums = [v.real.reshape(len(among), -1).sum(1) for v in varied]
    extremes = [pick(v) for v in sums for pick in (np.argmax, np.argmin)][: most // 2]
    spread = np.linspace(0, len(among) - 1, most - len(extremes)).astype(int)
    return among[np.unique([*extremes, *spread])]


def nudged(function: _F) -> _F:
    """With every parameter moved a little, since a term is unseen while its factor is zero."""
    if function is None:
        return function
    move = lambda v, share: np.asarray(v * (1 + share) + share * (v == 0), v.dtype)
    shares = 0.02 + 0.01 * scattered(len(function.leaves))
    leaves = (move(v, s) if v.dtype.kind in "fc" else v for v, s in zip(function.leaves, shares))
    return dataclasses.replace(function, leaves=tuple(leaves))


@Kernel
def _outputs(field: Dynamics, symmetry: Function | None, ts: Array, xs: Array) -> Array:
    parts = [jax.vmap(field.probed)(ts, xs)]
    parts += [] if symmetry is None else [jax.vmap(symmetry)(xs)]
    parts += [jnp.full((len(ts), 1), field.declared_forcing_period())] if field.is_forced else []
    resets = jax.tree.leaves(jax.vmap(field.resets)(ts, xs))
    parts += [values.reshape(len(ts), -1).astype(xs.dtype) for values in resets]
    return jnp.concatenate(parts, 1)


def _along(
    field: Dynamics, symmetry: Function | None, states: np.ndarray, period: float
) -> np.ndarray:
    """Weighted means of the outputs at many points on and beside the path, and their sizes."""
    count = _ROWS * (_PIECES if field.size <= _SMALL_STATE else 1)
    fractions = (np.arange(count) + 0.382) / count
    index, share = (fractions * SAMPLES).astype(int), (fractions * SAMPLES % 1)[:, None]
    xs = (1 - share) * states[index] + share * states[(index + 1) % SAMPLES]
    extent = np.ptp(states, axis=0)
    extent = np.where(extent > 0, extent, extent.max() or 1)
    xs = xs + np.resize(_OFFSETS, count)[:, None] * extent * scattered(*xs.shape)
    pieces = zip(
        real(fractions * period).reshape(-1, _ROWS), real(xs).reshape(-1, _ROWS, len(xs.T))
    )
    values = np.concatenate([_outputs(field, symmetry, *piece) for piece in pieces])
    values = np.where(np.isfinite(values), values, 0).reshape(_PIECES, count // _PIECES, -1)
    weights = 1 + scattered(count // _PIECES, 1) / 2
    return real([np.mean(weights * values, 1), np.mean(abs(values), 1)])


def _values(
    functions: tuple, entries: np.ndarray, states: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    each = [take(functions, int(index)) for index in entries]
    cases = [*zip(each, states, periods), (tuple(map(nudged, each[0])), states[0], periods[0])]
    with on_host(), nans_allowed():
        return np.stack([_along(f, s, path, period) for (f, s), path, period in cases])


def probes_along(
    functions: tuple,
    entries: Sequence[int] | np.ndarray,
    states: Sequence[np.ndarray],
    periods: Sequence[float] | np.ndarray,
) -> Columns:
    """`functions` holds the field and the symmetry of all entries; the rest is of those chosen."""
    paths = (
        np.asarray(entries),
        *(np.nan_to_num(real(v), posinf=0, neginf=0) for v in (states, periods)),
    )
    return dict(zip(NAMES, (*paths, _values(functions, *paths))))


def probes_of(curves: Curve, found: np.ndarray, most: int = 16) -> Columns:
    """Probes of a batch that is not empty. Failed entries serve only if there are no others."""
    among = np.flatnonzero(found) if found.any() else np.arange(len(found))
    functions = curves.field, curves.symmetry
    entries = chosen_entries((functions, curves.period), among, curves.field.size, most)

    def path(index: int) -> np.ndarray:
        curve = take(curves, index)
        if not found[index]:
            return curve.nodes[np.arange(SAMPLES) * len(curve.nodes) // SAMPLES]
        with on_host(), nans_allowed():
            return equally_spaced(curve, xp.asarray(True), SAMPLES)[1]

    return probes_along(functions, entries, list(map(path, entries)), curves.period[entries])


def match(saved: Columns, functions: tuple) -> bool:
    """Whether `functions` give the values in `saved`. True if it holds none, as early files do."""
    if NAMES[-1] not in saved:
        return True
    *paths, values = (saved[name] for name in NAMES)
    entries, states, periods = paths
    if not len(values) > 1 or entries.shape != periods.shape or periods.shape != (len(values) - 1,):
        return False
    if states.shape != (len(entries), SAMPLES, functions[0].size):
        return False
    found = _values(functions, *paths)
    rows = lambda case: case.reshape(-1, case.shape[-1])
    return found.shape == values.shape and all(map(agree, map(rows, values), map(rows, found)))
