"""The linear combinations of the state that a field conserves, and that an orbit keeps as guessed.

Samples near the guess propose them, before anything is compiled. Unless that settles the matter,
each solve keeps only those that the derivative of its own flow conserves.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import while_loop
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._linalg.dense import matmul


def _largest_leak() -> float:
    """A total that changes by less in a period could not be solved for to any usual `tol`."""
    return by_precision(1e-6, 2e-3)


@dataclasses.dataclass(frozen=True)
class Totals:
    """One row for each. It compares by value, so that it can be part of a compiled program."""

    data: bytes
    size: int
    # Otherwise a solve may find that it keeps only some combinations of them.
    are_certain: bool
    # Whether the weights change with numbers that may be differentiated.
    may_move: bool = False

    @classmethod
    def of(cls, rows: np.ndarray, *, are_certain: bool, may_move: bool = False) -> "Totals":
        return cls(rows.astype(float).tobytes(), rows.shape[1], are_certain, may_move)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.frombuffer(self.data).reshape(-1, self.size)

    def have_stayed(self, guess: np.ndarray, x: np.ndarray) -> np.ndarray:
        """For each total, whether it is at `x` as at `guess`. `x` may have leading axes."""
        noise = _largest_leak() * (abs(guess) + abs(x)) @ abs(self.rows.T)
        return ~(abs((x - guess) @ self.rows.T) > noise)

    def restoring(self, guess: np.ndarray, x: np.ndarray, fixed: tuple[int, ...]) -> np.ndarray:
        """A matrix, from a change of `x` to one with the same totals and nothing that is `fixed`.

        Only those totals count that have stayed on the way from `guess` to `x`.
        """
        rows = self.rows[self.have_stayed(guess, x)]
        sizes = np.where(np.isin(np.arange(self.size), fixed), 0, abs(x))
        lengths = np.linalg.norm(rows * sizes, axis=1)[:, None] + 1e-300
        return real(sizes[:, None] * np.linalg.pinv(rows * sizes / lengths) @ (rows / lengths))

    def kept(
        self, images: Float[Array, "segments totals state"], growth: Array, scale: Array
    ) -> Float[Array, "totals state"]:
        """The weights of the combinations that every segment conserves, and zeros for the rest.

        `images` are the rows times each segment's Jacobian, and `growth` is the factor by which
        their noise may be larger than usual.
        """
        rows = xp.asarray(real(self.rows))
        sizes = xp.max(abs(rows) * scale, 1)[:, None] * xp.fmax(growth, 1)
        leaks = ((images - rows) * scale / sizes).transpose(1, 0, 2).reshape(len(rows), -1)
        leaks = xp.where(abs(leaks) > _largest_leak(), leaks, 0)

        def eliminated(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            leaks, rows = carry
            is_pivot = np.arange(leaks.size).reshape(leaks.shape) == xp.argmax(abs(leaks))
            is_own = xp.any(is_pivot, 1)[:, None]
            column = xp.sum(xp.where(xp.any(is_pivot, 0), leaks, 0), 1)[:, None]
            mix = -is_own.T.astype(rows.dtype) * column / xp.sum(xp.where(is_pivot, leaks, 0))
            leaks, rows = (xp.where(is_own, 0, v + matmul(mix, v)) for v in carry)
            return xp.where(abs(leaks) > _largest_leak(), leaks, 0), rows

        leak_remains = lambda carry: xp.any(carry[0] != 0)
        return while_loop(leak_remains, eliminated, (leaks, rows / sizes))[1] * sizes


def count_of(weights: Array) -> Array:
    return xp.sum(xp.any(weights != 0, 1))
