"""The conservation laws of an equilibrium of any size. A large one's are a few rows."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._flow.laws import Laws, law_count, laws_of
from .._flow.totals import conserved_totals
from .._model.function import Field
from .._model.precision import by_precision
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


def common_rows(fields: Sequence[Field], x: np.ndarray) -> np.ndarray:
    """Orthonormal weights of the totals that all `fields` keep near `x`."""
    common = None
    for field in fields:
        if (totals := conserved_totals(field, x)) is None:
            return np.zeros((0, len(x)))
        rows = np.linalg.qr(totals.rows.T)[0].T
        if common is not None:
            mixes, sines, _ = np.linalg.svd(common - common @ rows.T @ rows, full_matrices=False)
            rows = mixes.T[sines < by_precision(1e-8, 1e-4)] @ common
        common = rows
    return np.asarray(common)


def laws_for(fields: Sequence[Field], x: Any) -> Any:
    """The `Laws` or `LargeLaws` that all `fields` keep near `x`."""
    if len(x) <= DENSE_LIMIT:
        return laws_of(fields, x)
    return LargeLaws(common_rows(fields, x), LargeMatrix.at(fields[0], x).fastest, x)


def total_count(laws: Laws | LargeLaws) -> int:
    return len(laws.rows) if isinstance(laws, LargeLaws) else law_count(laws)
