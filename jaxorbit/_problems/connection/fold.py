"""Putting a predicted "snic" back on its fold.

Off the fold, its tails would come to a stop or be swept through, so Newton's method for the whole
path reaches only as far as the square of their distance. The fold's own equations reach much further.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.precision import default_tolerance
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.connection.equations import Truncated
from jaxorbit._solve.newton import Correction, undamped


class _OnFold(NamedTuple):
    """The `Equations` of the two equilibria and the parameters. The nodes move with the nearer."""

    problem: Truncated
    origin: Array
    # For each node, how much of its move is the source's, and how much the target's.
    shares: Float[Array, "nodes 2"]
    normal: Array | None

    def whole(self, rest: Array) -> Array:
        problem = self.problem
        vector = xp.append(self.origin[: problem.entries], rest)
        moves = matmul(self.shares, problem.equilibria(vector - self.origin))
        return xp.append(problem.nodes(vector) + moves, rest)

    def linearised(self, rest: Array, last: Correction | None) -> Correction:
        problem, vector = self.problem, self.whole(rest)
        (value, matrix), units = problem.fold_equations(vector), problem.units(vector)[-len(rest) :]
        if self.normal is not None:
            by_nodes = matmul(self.shares.T, problem.nodes(self.normal))
            row = self.normal[-len(rest) :] + xp.append(by_nodes, 0 * problem.spans)
            value = xp.append(value, xp.sum(self.normal * (vector - self.origin)))
            matrix = xp.concatenate([matrix, row[None]])
        change = -solve_scaled(matrix, value[:, None], units)[:, 0].astype(rest.dtype)
        return Correction(change, units, xp.max(abs(change) / units) <= default_tolerance())


def onto_fold(problem: Truncated, vector: Array, normal: Array | None = None) -> Array:
    """`vector` itself if there is none to be found. With two parameters it keeps to a plane."""
    if problem.kind != "snic":
        return vector
    squares = xp.sum(problem.offsets(vector) ** 2, 2)
    equations = _OnFold(problem, vector, (squares[::-1] / xp.sum(squares, 0)).T, normal)
    found = undamped(equations, vector[problem.entries :])
    return select(found.last.is_last, equations.whole(found.unknowns), vector)
