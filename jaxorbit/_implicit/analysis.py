"""Finding the `Splitting` of traced equations, and refusing an index above 1. For the host.

It looks at a few generic points, since a guess may well be a special one. Each step checks again.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.host import Kernel, Recent, Static
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._backend.tiers import without_derivatives
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.products import in_blocks
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._implicit.splitting import Splitting
from jaxorbit._linalg.scaled import equilibrated, svd
from jaxorbit._linalg.sparse.pattern import Pattern, find_pattern
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE

if TYPE_CHECKING:
    from jaxorbit._implicit.dynamics import ImplicitDynamics

# An exponential needs a small state to stay in range, and a root or a logarithm may need a large one.
_SIZES = (1e-2, 1.0, -1e-2, 1e3, -1.0)
# Weights count as fixed if they are multiples of this. Those of a circuit are 1 or -1.
_FRACTION = 1 / 12

_known = Recent(64)


@Kernel
def products(of_mass: Static, field: "ImplicitDynamics", t: Array, x: Array, rows: Array) -> Array:
    """The mass matrix, or else the Jacobian of f, times each of the `rows`."""
    if of_mass.value:
        return jax.vmap(functools.partial(field.mass_times, field.sides, t, x))(rows)
    return jax.vmap(lambda row: jax.jvp(lambda x: field.sides(t, x)[0], (x,), (row,))[1])(rows)


def _product(
    of_mass: bool, field: "ImplicitDynamics", point: tuple, rows: np.ndarray
) -> np.ndarray:
    call = functools.partial(products, Static(of_mass), field, *point)
    return call(real(rows)) if field.size <= SMALL_STIFF_STATE else in_blocks(call, real(rows))


def _points(size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    random = np.random.default_rng(0)
    for length in _SIZES:
        yield (
            real(abs(length) * random.uniform(0.1, 1)),
            real(length * random.uniform(0.5, 1, size)),
        )


def _scaled(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return equilibrated(matrix.astype(float), np.ones(matrix.shape[1]))[:2]


def _dependent_rows(mass: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """The rows that earlier ones span, and for each the weights of a sum of rows that is zero."""
    scaled, sizes = _scaled(mass)
    basis, dependent = scaled[:0], []
    for index, row in enumerate(scaled):
        for _ in range(2):
            row = row - (basis @ row) @ basis
        if (length := np.linalg.norm(row)) > 100 * len(row) * epsilon():
            basis = np.vstack([basis, row / length])
        else:
            dependent.append(index)
    weights, others = np.eye(len(mass))[dependent], np.setdiff1d(np.arange(len(mass)), dependent)
    shares = np.linalg.lstsq(scaled[others].T, scaled[dependent].T, None)[0].T
    shares = np.where(abs(shares) > 100 * len(mass) * epsilon(), shares, 0)
    weights[:, others] = -shares * sizes[dependent, None] / sizes[others]
    return tuple(dependent), weights


def _with_other_parameters(field: "ImplicitDynamics") -> "ImplicitDynamics":
    """A whole matrix stays, since other entries would give it another rank."""
    random = np.random.default_rng(1)
    is_changed = lambda leaf: leaf.dtype.kind == "f" and leaf.ndim < 2
    moved = lambda leaf: leaf * random.uniform(1.1, 1.3, leaf.shape).astype(leaf.dtype)
    return dataclasses.replace(
        field, leaves=tuple(np.asarray(moved(v)) if is_changed(v) else v for v in field.leaves)
    )


def _refuse_index() -> ValueError:
    return ValueError(
        "The algebraic equations do not determine the components that have no derivative, so the "
        "system has an index above 1, as with a constraint on positions, or a voltage source across "
        "a capacitor. Differentiate the constraint until those components appear in it, use "
        "coordinates that satisfy it, or add a small compliance or resistance."
    )


def _finite(found: list) -> list:
    if not (kept := [one for one in found if np.isfinite(one[-1]).all()]):
        raise ValueError(
            "The rank of the mass matrix cannot be told, since it is NaN or infinite at all the "
            "states that were tried. Check the parameters, and make it finite for states near zero."
        )
    return kept


def _small_splitting(field: "ImplicitDynamics") -> Splitting:
    size, identity = field.size, np.eye(field.size)
    at = lambda of_mass, field, point: _product(of_mass, field, point, identity).T
    points = list(_points(size))
    masses = _finite(
        [(p, at(True, field, p)) for p in points[: 1 if field.has_constant_mass else None]]
    )
    found = [_dependent_rows(mass) for _, mass in masses]
    algebraic, weights = min(found, key=lambda one: len(one[0]))
    if not algebraic:
        return Splitting(size)

    def is_regular(point: tuple) -> bool | None:
        mass, jacobian = at(True, field, point), at(False, field, point)
        if not np.isfinite(mass + jacobian).all():
            return None
        rows, sums = _dependent_rows(mass)
        # What is left where terms cancel is only their rounding.
        slopes = sums @ jacobian
        slopes[abs(slopes) < 100 * epsilon() * abs(sums) @ abs(jacobian)] = 0
        values = svd(_scaled(np.vstack([np.delete(mass, rows, 0), slopes]))[0])[1]
        return values[-1] > 10 * size * epsilon() * values[0]

    verdicts = [verdict for verdict in map(is_regular, points) if verdict is not None]
    if verdicts and not any(verdicts):
        raise _refuse_index()
    other = at(True, _with_other_parameters(field), masses[0][0])
    found += [_dependent_rows(other)] if np.isfinite(other).all() else []
    simple = np.round(weights / _FRACTION) * _FRACTION + 0.0
    is_same = lambda one: one[0] == algebraic and np.allclose(one[1], simple, epsilon() ** 0.5, 0)
    if not all(is_same(one) for one in found if len(one[0]) == len(algebraic)):
        return Splitting(size, tuple(range(size - len(algebraic), size)), moves=True)
    is_plain = np.count_nonzero(simple) == len(algebraic)
    return Splitting(size, algebraic, None if is_plain else simple.tobytes())


def _large_splitting(field: "ImplicitDynamics") -> Splitting:
    """Only its rows of zeros are algebraic."""
    probes = np.random.default_rng(2).uniform(1, 2, (1, field.size))
    images = _finite([(p, _product(True, field, p, probes)[0]) for p in _points(field.size)])
    is_zero = ~np.any([image for _, image in images], 0)
    return Splitting(field.size, tuple(np.flatnonzero(is_zero).tolist()))


def _with_pattern(field: "ImplicitDynamics", splitting: Splitting) -> Splitting:
    size, is_beyond = field.size, field.size > DENSE_LIMIT
    points = list(_points(size))[: 1 if field.has_constant_mass and not splitting.algebraic else 3]

    def product(rows: np.ndarray) -> np.ndarray:
        sizes = lambda of_mass: np.sum(
            [
                abs(np.nan_to_num(_product(of_mass, field, p, rows), posinf=1, neginf=1))
                for p in points
            ],
            0,
        )
        return (
            np.where(splitting.is_algebraic & is_beyond, sizes(False), sizes(True))
            if splitting.algebraic
            else sizes(True)
        )

    if (pattern := find_pattern(product, size)) is None and is_beyond:
        raise ValueError(
            f"The mass matrix of {size} components is dense, or its algebraic equations are. Above "
            f"{DENSE_LIMIT}, each row may have only a few dozen entries. Use a coarser model."
        )
    pattern = pattern or Pattern(*np.divmod(np.arange(size**2), size), np.arange(size))
    if is_beyond and splitting.algebraic:
        matrix = sparse.csr_array((pattern.entries(product), pattern[:2]), (size, size))
        matrix.eliminate_zeros()
        if matrix.data.any() and csgraph.structural_rank(matrix) < size:
            raise _refuse_index()
    return dataclasses.replace(
        splitting, entries=tuple(v.astype(np.intp).tobytes() for v in pattern)
    )


def _with_stand_ins(field: "ImplicitDynamics") -> "ImplicitDynamics":
    random = np.random.default_rng(3)
    concrete = lambda v: (
        random.uniform(1, 2, v.shape).astype(v.dtype) if is_traced(v) else np.asarray(v)
    )
    return jax.tree.map(concrete, without_derivatives(field))


def splitting_of(field: "ImplicitDynamics") -> Splitting:
    """Traced numbers are taken to have no special values."""
    with on_host():
        field = _with_stand_ins(field)
        numbers = hashlib.blake2b()
        for leaf in field.numbers_of_storage():
            numbers.update(leaf.tobytes())
        if (found := _known.get(key := (field.program, numbers.digest()))) is None:
            found = (_large_splitting if field.size > DENSE_LIMIT else _small_splitting)(field)
            if field.size > SMALL_STIFF_STATE:
                found = _with_pattern(field, found)
            _known[key] = found
    return found
