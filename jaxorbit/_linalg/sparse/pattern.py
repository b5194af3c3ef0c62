"""Which entries of a Jacobian are not zero, and colours for its columns.

The pattern comes from products with the traced field, and so sees through any operation, and
through a matrix of constants that is mostly zeros. Columns are taken in blocks, and each round
splits the blocks that a row was seen to read, so the work grows as n log n.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

# A field that needs more colours than this counts as dense.
_MOST_COLOURS = 256
_SPLIT = 8
# So many numbers are probed at a time.
_PROBED = 2**22


class Pattern(NamedTuple):
    """Entry k is at `rows[k]` and `columns[k]`. No row reads two columns of one colour."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray

    def entries(self, product: Callable, weights: np.ndarray | None = None) -> np.ndarray:
        """The values, from `product(vectors)`, which multiplies each row by the matrix."""
        size, values = len(self.colours), np.zeros(len(self.rows))
        own, most, step = self.colours[self.columns], self.colours.max() + 1, _PROBED // size
        for first in range(0, most, step):
            probes = np.arange(first, min(first + step, most))[:, None] == self.colours
            chosen = (first <= own) & (own < first + step)
            images = product(probes * (1.0 if weights is None else weights))
            values[chosen] = images[own[chosen] - first, self.rows[chosen]]
        return values


def _colours(rows: np.ndarray, columns: np.ndarray, size: int, count: int) -> np.ndarray | None:
    """Greedy colours for `count` columns, as in Curtis, Powell and Reid (1974)."""
    matrix = sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), (size, count))
    starts, readers = matrix.indptr.tolist(), matrix.indices.tolist()
    # For each row, a bit for each colour that it reads already.
    taken, colours = [0] * size, []
    for column in range(count):
        own, busy = readers[starts[column] : starts[column + 1]], 0
        for row in own:
            busy |= taken[row]
        bit = ~busy & (busy + 1)
        if bit.bit_length() > _MOST_COLOURS:
            return None
        for row in own:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)


def find_pattern(product: Callable, size: int, least: float = 0) -> Pattern | None:
    """The pattern, diagonal included, of the matrix behind `product`; None if it is dense.

    It leaves out the entries below the share `least` of their row.
    """
    random, index = np.random.default_rng(0), np.arange(size)
    # Entries may nearly cancel under one set of weights, but hardly under three.
    weights = random.uniform(1, 2, (3 if least else 1, size))
    if least:
        # With one sign, the many weak entries of a mean would add up to a strong one.
        weights *= random.choice([-1, 1], weights.shape)
    floor = least * abs(product(random.normal(size=(_SPLIT, size)))).max(0) if least else 0 * index
    rows, blocks, width = (
        index,
        np.zeros(size, int),
        _SPLIT ** int(np.log(size) / np.log(_SPLIT) + 1),
    )
    while width > 1:
        if np.bincount(rows).max() > _MOST_COLOURS // 4:
            return None
        width //= _SPLIT
        rows, blocks = (
            np.repeat(rows, _SPLIT),
            (blocks[:, None] * _SPLIT + np.arange(_SPLIT)).ravel(),
        )
        rows, blocks = rows[blocks * width < size], blocks[blocks * width < size]
        # Parts of one block differ in colour, so the blocks that were split give the colours.
        parents = _colours(rows, blocks // _SPLIT, size, -(-size // (width * _SPLIT)))
        if parents is None:
            return None
        colours = parents[index // (width * _SPLIT)] * _SPLIT + index // width % _SPLIT
        pattern = Pattern(rows, blocks * width, colours)
        is_faint = [abs(pattern.entries(product, one)) <= floor[rows] for one in weights]
        is_read = ~np.all(is_faint, 0) | (rows // width == blocks)
        rows, blocks = rows[is_read], blocks[is_read]
    last = _colours(rows, blocks, size, size)
    return None if last is None else Pattern(rows, blocks, last)


def merged(one: Pattern, other: Pattern) -> Pattern | None:
    """The entries of both; None if that is dense."""
    size = len(one.colours)
    keys = np.union1d(one.rows * size + one.columns, other.rows * size + other.columns)
    rows, columns = np.divmod(keys, size)
    colours = _colours(rows, columns, size, size)
    return None if colours is None else Pattern(rows, columns, colours)
