"""Which of the equations are differential, and which combinations of them are algebraic."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.scaled import equilibrated
from jaxorbit._linalg.sparse.pattern import Pattern

# Rows that combine the equations, and columns in which the mass matrix has its full rank.
Borders = tuple[Array, Array] | None


@dataclasses.dataclass(frozen=True)
class Splitting:
    """An algebraic equation takes the place of each row that is `algebraic`.

    It compares by value, so that it can be part of a compiled program.
    """

    size: int
    algebraic: tuple[int, ...] = ()
    # The weights with which each of those sums the user's equations, unless it is just its own.
    weights: bytes | None = None
    # Whether the weights change with the time, the state or a parameter. They are then computed.
    moves: bool = False
    # For a large system: the entries of the mass matrix, and of the algebraic equations' Jacobian.
    entries: tuple[bytes, ...] = ()

    @property
    def rank(self) -> int:
        return self.size - len(self.algebraic)

    @functools.cached_property
    def is_algebraic(self) -> np.ndarray:
        return np.isin(np.arange(self.size), self.algebraic)

    @functools.cached_property
    def pattern(self) -> Pattern:
        return Pattern(*(np.frombuffer(part, np.intp) for part in self.entries))

    @functools.cached_property
    def fixed_mixing(self) -> np.ndarray | None:
        """From the user's equations to the split ones; None for the identity, or if it `moves`."""
        if self.weights is None:
            return None
        mixing = np.eye(self.size)
        mixing[self.is_algebraic] = np.frombuffer(self.weights).reshape(-1, self.size)
        return mixing

    def borders(self, mass: Callable[[], Array]) -> Borders:
        """They serve for all mass matrices near the one that `mass` gives."""
        if not self.moves:
            return None
        matrix = lax.stop_gradient(mass())
        scaled, rows, columns = equilibrated(matrix, jnp.ones(self.size, matrix.dtype))
        left, _, right = jnp.linalg.svd(scaled)
        return left.T / rows[None], columns[:, None] * right[: self.rank].T

    def mixing(self, borders: Borders, mass: Callable[[], Array]) -> Array | None:
        """The same as `fixed_mixing`, but also if it moves, and with its derivatives."""
        if borders is None:
            return self.fixed_mixing
        (rows, columns), rank = borders, self.rank
        core = matmul(rows, matmul(mass(), columns))
        shares = jnp.linalg.solve(core[:rank].T, core[rank:].T).T
        return jnp.concatenate([rows[:rank], rows[rank:] - matmul(shares, rows[:rank])])
