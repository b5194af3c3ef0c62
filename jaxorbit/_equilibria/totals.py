"""The conservation laws of an equilibrium of any size. A large one's are a few rows."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.scaled import svd
from .._flow.laws import Laws, law_count, laws_of
from .._flow.total_search import conserved_totals
from .._model.function import Field
from .._model.precision import by_precision, epsilon
from .._sparse.jacobian import DENSE_LIMIT
from .large_matrix import LargeMatrix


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


def common_rows(fields: Sequence[Field], x: np.ndarray) -> np.ndarray:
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


def laws_for(fields: Sequence[Field], x: Any, also_at: Any = None) -> Any:
    """The `Laws` or `LargeLaws` that all `fields` keep near `x`, and `also_at` another state."""
    if len(x) <= DENSE_LIMIT:
        return laws_of(fields, x, also_at)
    rows = common_rows(fields, x)
    if also_at is not None and len(rows):
        matrix = LargeMatrix.at(fields[0], also_at)
        mixes, leaks, _ = svd(matrix.T.of_field(rows))
        rows = mixes.T[leaks <= epsilon() ** 0.5 * matrix.fastest] @ rows
    return LargeLaws(rows, LargeMatrix.at(fields[0], x).fastest, x)


def total_count(laws: Laws | LargeLaws) -> Any:
    return len(laws.rows) if isinstance(laws, LargeLaws) else law_count(laws)
