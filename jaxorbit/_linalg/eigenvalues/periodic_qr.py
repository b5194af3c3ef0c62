"""The eigenvalues of a product of matrices, in periodic Schur form, without ever forming it.

An orthonormal frame is carried through the factors and straightened after each, which leaves a
triangular one. Repeated laps sort the frame by growth. The triangular factors are multiplied with
one logarithmic scale per row, which keeps rows of 1e+300 and 1e-300000 equally accurate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._linalg.dense import eigen, join_complex, matmul, orthonormalise, solve_linear
from jaxorbit._linalg.generic import generic_frame


class Lap(NamedTuple):
    """In scaled coordinates, monodromy = `last` @ diag(exp(`row_logs`)) @ `rows` @ `first`.T."""

    first: Float[Array, "state state"]
    last: Float[Array, "state state"]
    rows: Float[Array, "state state"]
    row_logs: Float[Array, " state"]
    diagonal_logs: Float[Array, " state"]
    # A column whose entry there is below this is no longer resolved.
    least_log: Array
    # That of the steps. A rough twin's are longer than it says.
    tolerance: Array


def blocks(lap: Lap, has_trivial: bool) -> tuple[Array, Array]:
    """For each column of the frame its diagonal block, and the error from the coupling between them."""
    lap = stop_gradient(lap)
    index = np.arange(len(lap.first))
    ahead = index[:, None] > index  # [cut, column]: the column comes before the cut
    turn = abs(matmul(lap.first.T, lap.last))
    from_ahead = xp.max(xp.where(ahead[:, None, :], turn, 0), 2)
    coupling = xp.max(xp.where(ahead, 0, from_ahead), 1)
    weakest = xp.min(xp.where(ahead & (index >= has_trivial), lap.diagonal_logs, np.inf), 1)
    gap = weakest - xp.max(xp.where(ahead, -np.inf, lap.diagonal_logs), 1)
    noise = by_precision(100, 10) * lap.tolerance
    if has_trivial and len(index) > 1:
        # A stiff flow's direction is known less well than that, and no further lap would settle the
        # columns that are made normal to it.
        noise = xp.maximum(noise, 10 * coupling[1])
    is_cut = (coupling < noise) & (gap > 3)
    is_cut |= index <= has_trivial
    block = xp.sum(is_cut & (index[:, None] >= index), 1)
    # A frame that is slightly askew matters by as much as the monodromy shears its columns. This is
    # twice the term of first order.
    units = lap.row_logs - xp.maximum(lap.diagonal_logs, 0)
    shear = abs(lap.rows) * xp.exp(xp.minimum(units, by_precision(700, 80)))[:, None]
    is_neglected = (block[:, None] < block) & (index[:, None] >= has_trivial)
    sheared = 2 * xp.max(xp.sum(xp.where(is_neglected, shear * turn.T, 0), 1))
    return block, xp.maximum(xp.max(xp.where(is_cut, coupling, 0)), sheared)


def absorb(
    lap: Lap,
    frame: Array,
    first: Array | None = None,
    *,
    may_be_flat: bool = False,
    rank: int | None = None,
) -> Lap:
    """Straighten `frame`, the image of `lap.last`, and multiply its factor in.

    A `first` column that is known takes the place of the frame's own, which would drift towards
    any unstable direction. If the factors have a lower `rank`, the further columns only complete
    the frame, and shrink to nothing.
    """
    size = len(frame)
    columns = frame if first is None else xp.concatenate([first[:, None], frame[:, 1:]], 1)
    if is_flat := rank is not None and rank < size:
        # Askew, so that no symmetric jump can turn the others onto them.
        further = lap.last + (generic_frame(size)[::-1] / 8).astype(frame.dtype)
        columns = xp.concatenate([columns[:, :rank], further[:, rank:]], 1)
    last = orthonormalise(columns)
    if may_be_flat:
        # One pass leaves such a frame askew.
        last = orthonormalise(last)
    upper = np.triu(np.ones(frame.shape, bool))
    factor = xp.where(upper, matmul(last.T, frame), 0)
    if is_flat:
        nothing = np.eye(size, dtype=frame.dtype) * epsilon() ** 2
        factor = xp.concatenate([factor[:rank], nothing[rank:]])
    logs = xp.where(upper, lap.row_logs, -np.inf)
    top = xp.max(logs, 1)
    rows = matmul(factor * xp.exp(logs - top[:, None]), lap.rows)
    tiny = np.finfo(frame.dtype).tiny
    lengths = stop_gradient(xp.max(abs(rows), 1)) + tiny
    diagonal = xp.sum(factor * np.eye(len(frame), dtype=frame.dtype), 1)
    return lap._replace(
        last=last,
        rows=rows / lengths[:, None],
        row_logs=top + xp.log(lengths),
        diagonal_logs=lap.diagonal_logs + stop_gradient(xp.log(abs(diagonal) + tiny)),
    )


def from_log(unit: Array, log: Array) -> Array:
    """`unit * exp(log)`, which keeps a zero part zero when the other overflows."""
    scaled = lambda part: xp.where(part == 0, part, part * xp.exp(log))
    return join_complex(scaled(unit.real), scaled(unit.imag))


def extended_eigenvector(schur: Array, row_logs: Array, block: Array, item: tuple) -> Array:
    """Extend an eigenvector of one diagonal block to the blocks above it."""
    vector, own_block, unit, log = item
    top = xp.maximum(row_logs, log)
    shift = (unit * (1 + 4 * epsilon())) * xp.exp(log - top)
    equations = schur * xp.exp(row_logs - top)[:, None] - xp.diag(shift)
    above = (block < own_block)[:, None]
    return solve_linear(xp.where(above, equations, xp.eye(len(vector))), vector)


class SchurForm(NamedTuple):
    """Multiplier j is `units[j] * exp(logs[j])`, an eigenvalue of block `blocks[j]`."""

    units: Array
    logs: Array
    blocks: Array
    block_vectors: Array
    # Block upper triangular, with row i divided by exp(row_logs[i]).
    schur: Array
    row_logs: Array


def schur_form(lap: Lap, block: Array, has_trivial: bool) -> SchurForm:
    same = block[:, None] == block
    row_logs = stop_gradient(xp.max(xp.where(same, lap.row_logs, -np.inf), 1))
    turn = xp.where(same, matmul(lap.first.T, lap.last), 0)
    schur = matmul(turn, xp.exp(lap.row_logs - row_logs)[:, None] * lap.rows)
    is_trivial = (np.arange(len(block)) == 0) & has_trivial
    values, vectors = eigen(xp.where(np.diag(is_trivial), 1, xp.where(same, schur, 0)))
    home = xp.argmax(abs(vectors), 0)
    values = xp.where(values == 0, np.finfo(schur.dtype).tiny, values)
    logs = xp.log(abs(values)) + xp.where(is_trivial, 0, row_logs)[home]
    return SchurForm(values / abs(values), logs, block[home], vectors, schur, row_logs)


def distances(fine: SchurForm, rough: SchurForm) -> Array:
    """The distance from each multiplier to the nearest rough one, over max(1, modulus)."""
    top = xp.maximum(fine.logs, 0)[:, None]
    own = fine.units[:, None] * xp.exp(fine.logs[:, None] - top)
    others = rough.units * xp.exp(xp.minimum(rough.logs - top, 9))
    return xp.min(xp.where(fine.blocks[:, None] == rough.blocks, abs(own - others), np.inf), 1)
