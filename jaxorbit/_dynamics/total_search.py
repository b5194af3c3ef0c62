"""Proposing the totals of a solve or a batch, whose numbers may be traced."""

import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array
from scipy.linalg import lapack

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.blocks import take
from jaxorbit._backend.host import Kernel, Recent, padded
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._backend.tiers import without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.law_search import laws_near, reduced
from jaxorbit._dynamics.laws import LARGEST_ORBIT_STATE
from jaxorbit._dynamics.pointwise import linearised
from jaxorbit._dynamics.totals import Totals
from jaxorbit._linalg.decompositions import singular_triplets
from jaxorbit._linalg.dense import matmul, solve_by_pivots
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._linalg.scaled import svd

# Of a batch, so many entries are looked at that are spread over it, and so many that stand out.
_SPREAD, _SUSPECTS = 3, 8
# So many traced numbers are each tried at zero and at one, where a law is most likely to appear.
_SPECIAL = 64
# One call screens Jacobians of so many numbers in all.
_SCREENED = 2**13

_Entry = tuple[Dynamics, np.ndarray]
_known = Recent(256)


def _singularity(field: Dynamics, x: Array, rows: Array) -> Array:
    """Huge if the field has a law near `x` that is not among the `rows`."""
    jacobian, direction = linearised(field, x)[1], generic_direction(len(x)).astype(x.dtype)
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0) * abs(x)
    if len(rows):
        jacobian += xp.max(abs(jacobian)) * matmul(rows.T, rows * abs(x) / xp.max(abs(x)))
    sizes = xp.sum(abs(jacobian), 1)
    matrix = jacobian / xp.where(sizes > 0, sizes, 1)[:, None]
    growth = xp.max(abs(solve_by_pivots(matrix, direction[:, None])))
    return xp.where(xp.isnan(growth), np.inf, growth)


@functools.lru_cache(maxsize=64)
def _offsets(size: int, dtype: np.dtype) -> np.ndarray:
    return (0.25 + np.cos(generic_direction(size)) ** 2 / 2).astype(dtype)


def _generic(x: Array) -> Array:
    """A state near `x` that has its signs, and no zeros."""
    offsets, largest = _offsets(len(x), x.dtype), xp.max(abs(x))
    is_zero = abs(x) <= epsilon() * largest
    return xp.where(is_zero, offsets * (largest + (largest == 0)), x * (1 + offsets))


def _is_regular(field: Dynamics, x: np.ndarray) -> bool:
    """Whether the Jacobian is, which rules out a law. Every call comes by here, so it is quick."""
    x = _generic(x)
    matrix = linearised(field, x)[1] * x
    factors = lapack.dgetrf(matrix / abs(matrix).max(1)[:, None])[0]
    return bool(abs(factors.diagonal()).min() > epsilon() ** 0.5)


@Kernel
def _singularities(fields: Dynamics, states: Array, rows: Array) -> Array:
    return jax.vmap(lambda field, x: _singularity(field, _generic(x), rows))(fields, states)


def _laws(field: Dynamics, x: np.ndarray) -> np.ndarray:
    if field.size <= LARGEST_ORBIT_STATE and _is_regular(field, x):
        return np.zeros((0, len(x)), x.dtype)
    return laws_near(field, x)


def _with_stand_ins(entry: _Entry, seed: int) -> _Entry:
    leaves, treedef = jax.tree.flatten(entry)
    draw = lambda v, k: np.random.default_rng([seed, k]).uniform(1, 2, v.shape).astype(v.dtype)
    filled = [draw(v, k) if is_traced(v) else np.asarray(v) for k, v in enumerate(leaves)]
    return jax.tree.unflatten(treedef, filled)


def _with_special_values(field: Dynamics, generic: Dynamics) -> Iterator[Dynamics]:
    leaves, treedef = jax.tree.flatten(generic)
    traced = [k for k, v in enumerate(jax.tree.leaves(field)) if is_traced(v)]
    places = [(k, i) for k in traced for i in range(min(leaves[k].size, _SPECIAL))][:_SPECIAL]
    for chosen, value in [(places, 1), *(([p], v) for p in places for v in (0, 1))]:
        changed = [np.array(v) if k in traced else v for k, v in enumerate(leaves)]
        for k, i in chosen:
            changed[k].flat[i] = value
        yield jax.tree.unflatten(treedef, changed)


def _are_same(rows: np.ndarray, others: np.ndarray) -> bool:
    return rows.shape == others.shape and np.allclose(rows, others, 1e3 * epsilon(), epsilon())


def _joined(field: Dynamics, found: list[np.ndarray], may_move: bool) -> Totals | None:
    if not any(map(len, found)):
        return None
    if all(_are_same(found[0], rows) for rows in found):
        return Totals.of(found[0], are_certain=field.features.is_plain, may_move=may_move)
    _, values, right = singular_triplets(np.vstack(found).astype(float), full=False)
    rows = reduced(right[values > by_precision(1e-9, 1e-4) * values[0]])
    return Totals.of(np.round(rows, 13) + 0.0, are_certain=False, may_move=may_move)


def _for_any_values(field: Dynamics, x: Array) -> tuple[list[np.ndarray], bool]:
    """Laws that some values of the traced numbers give, and whether their weights vary."""
    draws = [_with_stand_ins((field, x), seed) for seed in range(2)]
    found = [_laws(*draw) for draw in draws]
    may_move = not _are_same(*found)
    if may_move:
        # So many more are needed to span all the weights that the numbers can give.
        more = range(2, min(field.size, _SPECIAL))
        found += [_laws(*_with_stand_ins((field, x), seed)) for seed in more]
    if field.size <= LARGEST_ORBIT_STATE:
        for special in _with_special_values(field, draws[0][0]):
            if not np.isfinite(linearised(special, _generic(draws[0][1]))[1]).all():
                continue
            rows = _laws(special, draws[0][1])
            # A single component that has stopped is no total.
            rows = rows[np.count_nonzero(rows, 1) > 1]
            found += [rows] * (len(rows) > len(found[0]))
    return found, may_move


def _has_room(field: Dynamics) -> bool:
    """A law would leave too few dimensions for a smooth orbit."""
    is_free = field.is_autonomous and not (field.angles or field.has_resets)
    return min(field.dimension, field.size + 1) > 2 or not is_free


def _remembered_laws(field: Dynamics, x: Array) -> np.ndarray:
    numbers = *_, x = [np.asarray(v) for v in (*field.leaves, *field.captured, x)]
    if sum(v.size for v in numbers) > _SCREENED:
        return _laws(field, np.nan_to_num(x))
    # The laws of a plain field are the same everywhere.
    used = numbers[:-1] if field.features.is_plain else numbers
    key = field.program, *(v.tobytes() for v in used)
    if (rows := _known.get(key)) is None:
        rows = _known[key] = _laws(field, x if np.isfinite(x).all() else np.nan_to_num(x))
    return rows


def _of_entry(field: Dynamics, x: Array) -> tuple[list[np.ndarray], bool]:
    """As `_for_any_values`, of a field that may be concrete."""
    if not is_traced((field, x)):
        with on_host():
            return [_remembered_laws(field, x)], False
    still, x = without_derivatives((field, x))
    with on_host():
        if is_traced(still):
            return _for_any_values(still, x)
        rows = _remembered_laws(*_with_stand_ins((still, x), 0))
        if not (len(rows) and is_traced(field)):
            return [rows], False
        return [rows], not _are_same(rows, _laws(*_with_stand_ins((field, x), 0)))


@by_kind()
def conserved_totals(field: Dynamics, x: Array) -> Totals | None:
    """Near the state `x`."""
    return _joined(field, *_of_entry(field, x)) if _has_room(field) else None


def _suspects(fields: Dynamics, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The entries that are most likely to have more laws than these."""
    count, size = states.shape
    if size > LARGEST_ORBIT_STATE:
        return np.arange(count)[:: -(-count // _SPECIAL)]
    block, parts = max(_SCREENED // size**2, 1), []
    for start in range(0, count, block):
        cut = lambda v, start=start: padded(v[start : start + block], block, v[start])
        parts.append(_singularities(*jax.tree.map(cut, (fields, states)), real(rows)))
    singularity = np.concatenate(parts)[:count]
    suspects = np.flatnonzero(~(singularity < epsilon() ** -0.5))
    worst = suspects[np.argsort(-singularity[suspects], kind="stable")[:_SUSPECTS]]
    return np.union1d(worst, np.linspace(0, count - 1, _SPREAD).astype(int))


@by_kind()
def totals_of_batch(fields: Dynamics, states: Array) -> Totals | None:
    """For entries along the leading axis of each leaf."""
    if not _has_room(fields):
        return None
    found, may_move = _of_entry(*take((fields, states), 0))
    fields, states = _with_stand_ins(without_derivatives((fields, states)), 0)
    with on_host():
        laws_at = lambda index: _laws(take(fields, int(index)), np.nan_to_num(states[index]))
        others = list(map(laws_at, _suspects(fields, states, found[0])))
        if any(len(rows) == len(found[0]) and not _are_same(rows, found[0]) for rows in others):
            others += map(laws_at, np.linspace(0, len(states) - 1, fields.size).astype(int))
    return _joined(fields, found + others, may_move)


def common_rows(fields: Sequence[Dynamics], x: np.ndarray) -> np.ndarray:
    """Orthonormal weights of the totals that all `fields` keep near `x`."""
    common = None
    for field in fields:
        if (totals := conserved_totals(field, x)) is None:
            return np.zeros((0, len(x)))
        rows = np.linalg.qr(totals.rows.T)[0].T
        if common is not None:
            mixes, sines, _ = svd(common - common @ rows.T @ rows)
            rows = mixes.T[sines < by_precision(1e-8, 1e-4)] @ common
        common = rows
    return np.asarray(common)
