"""The results of a batch, as they come in."""

from collections.abc import Callable

import numpy as np

from jaxorbit._backend.blocks import take
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.guess import with_spares
from jaxorbit._problems.orbit.sets.columns import Columns


def are_found(columns: Columns) -> np.ndarray:
    return columns["result"] == RESULTS.successful


class Results:
    """A row for each entry. It will `report` how many more have one."""

    def __init__(self, count: int, report: Callable[[int], object]) -> None:
        self.columns: Columns = {}
        self.is_stored, self.is_found = np.zeros((2, count), bool)
        self._report = report

    def store(self, indices: np.ndarray, columns: Columns) -> None:
        """An orbit that has been found stays."""
        if (is_old := self.is_found[indices]).any():
            indices, columns = take((indices, columns), np.flatnonzero(~is_old))
        for name, values in columns.items():
            if name not in self.columns:
                self.columns[name] = np.zeros((len(self.is_found), *values.shape[1:]), values.dtype)
            if name.startswith("node") and values.shape[1] != self.columns[name].shape[1]:
                # Those with fewer nodes get spare ones.
                both = with_spares([v.swapaxes(0, 1) for v in (self.columns[name], values)])
                self.columns[name], values = (v.swapaxes(0, 1) for v in both)
            self.columns[name][indices] = values
        self._report(int(np.sum(~self.is_stored[indices])))
        self.is_stored[indices] = True
        self.is_found[indices] = are_found(columns)
