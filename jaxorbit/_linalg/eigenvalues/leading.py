"""The rightmost eigenvalues of a large Jacobian, or a refusal. For the host.

The matrix is split into its diagonal blocks, and balanced. Small blocks are formed as arrays. Large
ones are searched, and formed too if the search fails and they are not too large.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxorbit._backend.precision import epsilon
from jaxorbit._linalg.eigenvalues.discs import MOST_DISCS, Search
from jaxorbit._linalg.eigenvalues.extent import extent
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._linalg.eigenvalues.rightmost import LEADING, Rightmost, last_wanted, of_arrays
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._linalg.sparse.balancing import balanced, balanced_blocks

# A block up to the first size is quicker as an array. At the second, that takes some ten seconds.
_SEARCHED, _FORMED = 256, 2048
_FEWEST_DISCS = 8


def too_sensitive(size: int) -> ValueError:
    return ValueError(
        f"The leading eigenvalues of this equilibrium of {size} components could not be computed: its "
        "Jacobian is so far from normal that rounding moves them, as with strong convection, and no "
        "scaling of the components cures that. Use more diffusion or a shorter domain, or simulate "
        "a small disturbance, which may grow a long way whatever the eigenvalues are."
    )


def _too_crowded(size: int) -> ValueError:
    return ValueError(
        f"The stability of this equilibrium of {size} components could not be decided: too many of "
        "its eigenvalues lie on, near or right of the imaginary axis, as in a wave equation with "
        "little damping, or its Jacobian is far from normal, as with strong convection. Use a "
        f"coarser grid, of at most {_FORMED} components."
    )


def _given(found: Rightmost) -> np.ndarray | None:
    """The places of those to give, by falling real part; None if one that matters is in doubt."""
    values, margins, is_trusted, edge = found
    order = np.lexsort((-values.imag, -values.real))
    order = order[values.real[order] >= max(edge, last_wanted(values))]
    count = int(np.argmin(np.append(is_trusted[order], False)))
    may_grow = ~is_trusted & ~(values.real + margins < 0)
    return None if may_grow.any() or count == 0 < len(order) else order[:count]


def _formed(matrix: LargeMatrix) -> Rightmost:
    pulled = matrix.pull * matrix.totals.T @ matrix.totals
    array = matrix.of_field(np.eye(len(matrix))).T - pulled
    return of_arrays((array if matrix.source.is_exact else balanced(array))[None])


def _of_block(
    matrix: LargeMatrix, similar: sparse.csc_array | None, *, needs_first: bool
) -> Rightmost | None:
    search, can_form = Search(matrix, *extent(matrix, similar)), len(matrix) <= _FORMED
    # No more discs than would take about as long as the array.
    found = search.rightmost(np.clip((len(matrix) // _SEARCHED) ** 2, _FEWEST_DISCS, MOST_DISCS))
    given = None if found is None else _given(found)
    lacks_first = needs_first and given is not None and not len(given)
    if can_form and (given is None or lacks_first or search.may_lack_unstable_copies):
        return _formed(matrix)
    return (search.first_in_crowd() or found) if lacks_first else found


def _of_small_blocks(entries: sparse.coo_array, blocks: np.ndarray) -> Iterator[Rightmost]:
    """One stack for each size."""
    counts, order = np.bincount(blocks), np.argsort(blocks, kind="stable")
    places = np.argsort(order) - (np.cumsum(counts) - counts)[blocks]
    for size in np.unique(counts[counts <= _SEARCHED]):
        kept = (counts[blocks[entries.row]] == size) & (entries.data != 0)
        rows, columns, layers = entries.row[kept], entries.col[kept], np.cumsum(counts == size)
        stack = np.zeros((layers[-1], size, size))
        stack[layers[blocks[rows]] - 1, places[rows], places[columns]] = entries.data[kept]
        yield of_arrays(stack)


def _of_sparse(matrix: LargeMatrix, *, needs_first: bool) -> tuple[list[Rightmost | None], int]:
    """For each block or stack; and how many zeros among them belong to conservation laws."""
    form, blocks, logs = balanced_blocks(matrix.form)
    totals = np.linalg.qr((matrix.totals * np.exp(logs - logs.max())).T)[0].T
    # Pulling the totals back is the more accurate, but needs them to hold in the new form.
    if blocks.any() or np.any(abs(totals @ form.matrix) > epsilon() ** 0.5 * matrix.fastest):
        totals = totals[:0]
    parts: list[Rightmost | None] = [*_of_small_blocks(form.matrix.tocoo(), blocks)]
    for label in np.flatnonzero(np.bincount(blocks) > _SEARCHED):
        own = blocks == label
        block = dataclasses.replace(
            matrix, x=matrix.x[own], form=form.restricted(own), totals=totals[:, own]
        )
        block = dataclasses.replace(block, columns=matrix.columns[own])
        similar = matrix.form.restricted(own).matrix
        parts.append(_of_block(block, similar, needs_first=needs_first))
    return parts, len(matrix.totals) - len(totals)


def leading_spectrum(matrix: LargeMatrix, *, needs_first: bool = False) -> Spectrum:
    """The rightmost few.

    Stable ones that lie in a dense crowd, or that rounding moves, are left out with all that follow.
    A crowd may so leave none, unless the caller `needs_first`, which takes longer.
    """
    if not matrix.is_finite:
        return Spectrum(np.full(LEADING, np.nan + 0j), np.full(LEADING, np.nan))
    if matrix.source.is_exact:
        parts, zeros = _of_sparse(matrix, needs_first=needs_first)
    else:
        parts, zeros = [_of_block(matrix, None, needs_first=needs_first)], 0
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        raise _too_crowded(len(matrix))
    values, margins, is_trusted = map(np.concatenate, list(zip(*known))[:3])
    kept, edge = np.argsort(abs(values))[zeros:], max(part.edge for part in known)
    found = Rightmost(values[kept], margins[kept], is_trusted[kept], edge)
    if (given := _given(found)) is None:
        raise too_sensitive(len(matrix))
    return Spectrum(found.values[given], found.margins[given])
