"""A field and its Jacobian's products at a few points at once. Arrays are [vectors, points, state]."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.effort import Loop
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._linalg.krylov import BLOCK

# As many as the implicit scheme has stages.
POINTS = 5


@Loop
def _rates(field: Dynamics, ts: Array, xs: Array) -> Array:
    return jax.vmap(field)(ts, xs)


@Loop
def _pushed(field: Dynamics, ts: Array, xs: Array, vectors: Array) -> Array:
    rates = lambda xs: jax.vmap(field)(ts, xs)
    return jax.vmap(lambda dxs: jax.jvp(rates, (xs,), (dxs,))[1])(vectors)


@Loop
def _pulled(field: Dynamics, ts: Array, xs: Array, vectors: Array) -> Array:
    return jax.vmap(jax.vjp(lambda xs: jax.vmap(field)(ts, xs), xs)[1])(vectors)[0]


def kernel_for(field: Dynamics, loop: Loop) -> Kernel:
    """For a loop on the host, whose time is mostly Python's and so is not charged."""
    return loop.kernel(field.program, field.program.scalar_length)


def in_blocks(function: Callable, *arrays: np.ndarray) -> np.ndarray:
    """`function`, which maps rows to rows, called on one of them or on `BLOCK` at a time."""
    count = len(arrays[0])
    if count in (1, BLOCK):
        return function(*arrays)
    blocks = (np.minimum(start + np.arange(BLOCK), count - 1) for start in range(0, count, BLOCK))
    return np.concatenate([function(*(v[rows] for v in arrays)) for rows in blocks])[:count]


class Products:
    """The kernels, bound to one field."""

    def __init__(self, field: Dynamics) -> None:
        self.field = field
        self.rates, self._pushed, self._pulled = (
            kernel_for(field, loop).bound(field.compact()) for loop in (_rates, _pushed, _pulled)
        )

    def prepare(self) -> None:
        """Start compiling the kernels that every solve needs."""
        field, xs = self.field.compact(), real(np.zeros((POINTS, self.field.size)))
        kernel_for(field, _rates).prepare(field, xs[:, 0], xs)
        for count in (BLOCK, 1):
            kernel_for(field, _pushed).prepare(field, xs[:, 0], xs, np.stack([xs] * count))

    def push(self, ts: np.ndarray, xs: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return in_blocks(functools.partial(self._pushed, ts, xs), vectors)

    def pull(self, ts: np.ndarray, xs: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return in_blocks(functools.partial(self._pulled, ts, xs), vectors)

    def rate(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.rates(np.full(POINTS, t), np.tile(x, (POINTS, 1)))[0]

    def at_point(self, t: float, x: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The Jacobian at one point times each row of `vectors`."""
        count = len(vectors)
        rows = np.zeros((-(-count // POINTS) * POINTS, len(x)))
        rows[:count] = vectors
        points = np.full(POINTS, t), np.tile(x, (POINTS, 1))
        return self.push(*points, rows.reshape(-1, POINTS, len(x))).reshape(-1, len(x))[:count]
