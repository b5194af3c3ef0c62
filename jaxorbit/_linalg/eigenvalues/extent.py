"""A box that holds every eigenvalue of a large Jacobian. For the host."""

import numpy as np
from scipy import sparse

from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix, generic_rows
from jaxorbit._linalg.sparse.matrices import DiagonalPart
from jaxorbit._linalg.sparse.pencil import Quotient

_SWEEPS, _POWER_STEPS = 8, 10


def _locally_balanced(entries: sparse.csc_array) -> sparse.csc_array:
    """In units, in powers of two, in which each row is about as large as its column."""
    sizes, units = abs(entries - sparse.diags_array(entries.diagonal())), np.ones(entries.shape[0])
    for _ in range(_SWEEPS):
        ratios = (sizes @ units / units) / (sizes.T @ (1 / units) * units)
        units = units * np.exp2(np.trunc(np.nan_to_num(np.log2(ratios), posinf=0, neginf=0) / 4))
    return sparse.diags_array(1 / units) @ entries @ sparse.diags_array(units)


def _bounds(entries: sparse.csc_array) -> tuple[float, float]:
    """Bendixson's, by Gershgorin's discs."""
    own, largest = entries.diagonal(), abs(entries).sum(1).max()
    right = min(np.max(own - abs(own) + abs(entries + entries.T).sum(1) / 2), largest)
    return right, min(abs(entries - entries.T).sum(1).max() / 2, largest)


def _size_of_rest(matrix: LargeMatrix) -> float:
    """A bound on the norm of what the form of a dense Jacobian leaves out."""
    rest = lambda one, row: one.of_field(row) - one.form.times(row, one.is_transposed)
    row = generic_rows(1, len(matrix))
    for _ in range(_POWER_STEPS):
        row = rest(matrix.T, rest(matrix, row / (np.linalg.norm(row) or 1)))
    # The power method comes from below.
    return 1.5 * float(np.linalg.norm(row)) ** 0.5


def extent(matrix: LargeMatrix, similar: sparse.csc_array | None) -> tuple[float, float]:
    """Bounds on the real and the imaginary parts. Those of a `similar` matrix may be tighter."""
    form = matrix.form
    if isinstance(form, Quotient) and (found := form.stretched()):
        right, top = _bounds(found[0])
        return max(right, 0) * found[1], top * found[1]
    if isinstance(form, DiagonalPart):
        right, top = form.values.real.max(), abs(form.values.imag).max()
    else:
        right, top = _bounds(form.matrix)
    if similar is not None:
        right, top = np.fmin((right, top), _bounds(_locally_balanced(similar)))
    reach = 0.0 if matrix.source.is_exact else _size_of_rest(matrix)
    return right + reach, top + reach
