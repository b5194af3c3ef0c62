"""The invariant subspaces of an equilibrium.

They come from the matrix sign function (Roberts, 1980), which stays smooth where eigenvalues on one
side meet, as at a Belyakov point, and which JAX can trace and differentiate.
"""

from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import repeat_while, stop_gradient
from jaxorbit._backend.precision import epsilon, integer
from jaxorbit._linalg.dense import solve_linear

_MOST_ROUNDS = 48
# Derivatives converge a little after the value.
_SETTLED_ROUNDS = 2


def projector(matrix: Array, growths: Array, count: int) -> Array:
    """Onto the `count` eigenvalues of the largest real parts, which `growths` lists first."""
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    if count in (0, len(matrix)):
        return identity if count else 0 * identity

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sign, settled, rounds = carry
        inverse = solve_linear(sign, identity)
        factor = stop_gradient((xp.sum(inverse**2) / xp.sum(sign**2)) ** 0.25)
        after = (factor * sign + inverse / factor) / 2
        moves = xp.max(abs(after - sign)) > epsilon() ** 0.5 * xp.max(abs(after))
        return after, xp.where(moves, settled, settled + 1), rounds + 1

    unfinished = lambda carry: (carry[1] < _SETTLED_ROUNDS) & (carry[2] < _MOST_ROUNDS)
    between = (growths[count - 1] + growths[count]) / 2
    first = matrix - between * identity, integer(0), integer(0)
    return (identity + repeat_while(unfinished, advance, first, _MOST_ROUNDS)[0]) / 2


def in_units(matrix: Array, scale: Array) -> Array:
    """The part of a Jacobian that is by the state, for components of these sizes."""
    return matrix[:, : len(scale)] * scale / scale[:, None]
