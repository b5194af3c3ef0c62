"""Matrices that are built from their eigenvalues. Each maker gives one, and all of those."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxorbit as jo


def _rate(t, x, entries):
    rows, columns, values = entries
    return jnp.zeros_like(x).at[rows].add(values * x[columns])


def linear(matrix):
    """x' = matrix x. Those of one size share a program, and so a cached pattern."""
    entries = sparse.coo_array(matrix)
    spare = 0, 6 * matrix.shape[0] - entries.nnz
    return jo.VectorField(_rate, tuple(np.pad(v, spare) for v in (*entries.coords, entries.data)))


def toeplitz(size, below, own, above):
    matrix = sparse.diags_array([below, own, above], offsets=[-1, 0, 1], shape=(size, size))
    waves = np.cos(np.pi * np.arange(1, size + 1) / (size + 1))
    return matrix, own + 2 * np.sqrt(below * above + 0j) * waves


def transport(size, speed, *, upwind=False):
    """u'' - speed u' on [0, 1], with zeros at the ends."""
    spread, drift = (size + 1.0) ** 2, speed * (size + 1.0)
    if upwind:
        return toeplitz(size, spread + drift, -2 * spread - drift, spread)
    return toeplitz(size, spread + drift / 2, -2 * spread, spread - drift / 2)


def kronsum(one, other):
    return sparse.kronsum(one[0], other[0]), (one[1] + other[1][:, None]).ravel()


def cell(random):
    turn, skew = random.uniform(0.5, 3, 2)
    return np.array([[0, -turn * skew], [turn / skew, 0]]), np.array([1j, -1j]) * turn


def cells(random, size):
    return kronsum(cell(random), toeplitz(size // 2, 0.0, 0.0, 0.0))


def chain_of_cells(random, size):
    return kronsum(cell(random), toeplitz(size // 2, random.uniform(0.5, 2), 0.0, 0.0))


def weakly_coupled_cells(random, size):
    link = 10 ** random.uniform(-8, -4)
    return kronsum(cell(random), toeplitz(size // 2, link, -2 * link, link))


def central(random, size):
    return transport(size, size * random.uniform(0.3, 1.5))


def upwind(random, size):
    return transport(size, size * random.uniform(1, 30), upwind=True)


def plane(random, size):
    sides = (20, size // 20)
    return kronsum(*(transport(n, n * random.uniform(2, 20), upwind=True) for n in sides))


def convected_cells(random, size):
    return kronsum(cell(random), central(random, size // 2))


def opposed_streams(size):
    """Two species that flow opposite ways, in mixed coordinates, which no scaling makes normal."""
    (matrix, values), mix = transport(size // 2, 150.0), np.array([[1, 0.5], [-0.3, 1]])
    first, second = (np.outer(mix[:, k], np.linalg.inv(mix)[k]) for k in range(2))
    return sparse.kron(matrix, first) + sparse.kron(matrix.T, second), np.tile(values, 2)


def with_growth(made, growth):
    """Shifted, so that the rightmost eigenvalue has this real part."""
    matrix, values = made
    shift = growth - values.real.max()
    return matrix + shift * sparse.eye_array(len(values)), values + shift


def disguised(random, matrix):
    """In another order and other units."""
    order, units = random.permutation(size := matrix.shape[0]), 10 ** random.uniform(-2, 2, size)
    scaled = sparse.diags_array(units) @ matrix @ sparse.diags_array(1 / units)
    return sparse.csr_array(scaled)[order][:, order]
