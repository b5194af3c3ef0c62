"""The Jacobian of a connection's equations: a band for the segments, and a few full rows.

Its columns are the nodes, the two equilibria and the parameters. No product of the segments'
Jacobians is formed, since along a slow tail that would overflow.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxorbit._backend.arrays import xp
from jaxorbit._linalg.scaled import solve_scaled


class Jacobian(NamedTuple):
    # Of each segment's end. Its gap also has minus the identity by the next node.
    by_node: Float[Array, "segments state state"]
    by_parameters: Float[Array, "segments state parameters"]
    border: Float[Array, "rows unknowns"]

    def with_row(self, row: Array) -> "Jacobian":
        return self._replace(border=xp.concatenate([self.border, row[None]]))

    def without(self, count: int) -> tuple["Jacobian", Array]:
        """The Jacobian less the columns of the first `count` parameters, and those columns."""
        first = self.border.shape[1] - self.by_parameters.shape[2]
        border = xp.concatenate([self.border[:, :first], self.border[:, first + count :]], 1)
        taken = (
            self.by_parameters[..., :count].reshape(-1, count),
            self.border[:, first:][:, :count],
        )
        rest = Jacobian(self.by_node, self.by_parameters[..., count:], border)
        return rest, xp.concatenate(taken)

    def solve(self, right: Array, units: Array) -> Array:
        """For a matrix on the `right`, and unknowns of these sizes. NaN if it is singular."""
        if xp.on_host:
            return self._solve_sparse(right, units)
        (count, size, _), dtype = self.by_node.shape, self.by_node.dtype
        entries = count * size
        own = np.eye(count, count + 3, dtype=dtype)[:, None, :, None] * self.by_node[:, :, None]
        by_states = own.reshape(entries, -1) - xp.eye(entries, entries + 3 * size, size, dtype)
        gaps = xp.concatenate([by_states, self.by_parameters.reshape(entries, -1)], 1)
        return solve_scaled(xp.concatenate([gaps, self.border]), right, units)

    def _solve_sparse(self, right: np.ndarray, units: np.ndarray) -> np.ndarray:
        count, size, parameters = self.by_parameters.shape
        index, total = np.arange(count * size).reshape(count, size), len(units)
        blocks = self.by_node, np.full((count, size, 1), -1.0), self.by_parameters
        places = index[:, None], index[..., None] + size, np.arange(total - parameters, total)
        band = np.concatenate(blocks, 2).reshape(index.size, -1)
        in_band = [np.broadcast_to(place, block.shape) for place, block in zip(places, blocks)]
        border_rows, border_columns = np.nonzero(self.border)
        rows = np.append(np.repeat(index, band.shape[1]), index.size + border_rows)
        columns = np.append(np.concatenate(in_band, 2), border_columns)
        entries = np.append(band, self.border[border_rows, border_columns]) * units[columns]
        peaks = np.append(units[size : size + index.size], abs(self.border * units).max(1))
        entries = entries / peaks[rows]
        if not np.isfinite(entries).all():
            return right * np.nan
        try:
            factors = splu(sparse.csc_array((entries, (rows, columns)), (total, total)))
        except RuntimeError:
            return right * np.nan
        return units[:, None] * factors.solve((right / peaks[:, None]).astype(entries.dtype))
