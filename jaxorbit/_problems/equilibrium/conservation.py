"""The conservation laws of an equilibrium of any size. A large one's are a few rows."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import Laws, law_count, laws_of
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT, large_jacobian
from jaxorbit._dynamics.total_search import common_rows
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._linalg.scaled import svd


class LargeLaws(NamedTuple):
    # Orthonormal.
    rows: np.ndarray
    rate: float
    origin: np.ndarray

    def applied(self, x: np.ndarray, value: np.ndarray, matrix: LargeMatrix) -> tuple:
        """As `Laws.applied`."""
        drift = self.rows @ value + self.rate * self.rows @ (x - self.origin)
        lawful = dataclasses.replace(matrix, totals=self.rows, pull=self.rate)
        return value - drift @ self.rows, lawful

    def hold_at(self, x: np.ndarray, value: np.ndarray, matrix: LargeMatrix) -> bool:
        leaks = matrix.T.of_field(self.rows) if len(self.rows) else self.rows
        rests = abs(self.rows @ value) <= epsilon() ** 0.5 * matrix.fastest * np.linalg.norm(x)
        return bool(np.all(abs(leaks) <= epsilon() ** 0.5 * matrix.fastest) and rests.all())


def laws_for(
    fields: Sequence[Dynamics], x: Array, also_at: Array | None = None
) -> Laws | LargeLaws:
    """The laws that all `fields` keep near `x`, and `also_at` another state."""
    if len(x) <= DENSE_LIMIT:
        return laws_of(fields, x, also_at)
    rows = common_rows(fields, x)
    if also_at is not None and len(rows):
        matrix = large_jacobian(fields[0], also_at)
        mixes, leaks, _ = svd(matrix.T.of_field(rows))
        rows = mixes.T[leaks <= epsilon() ** 0.5 * matrix.fastest] @ rows
    return LargeLaws(rows, large_jacobian(fields[0], x).fastest, x)


def total_count(laws: Laws | LargeLaws) -> Array | int:
    return len(laws.rows) if isinstance(laws, LargeLaws) else law_count(laws)
