"""Stiff and large systems, as their users would write them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxorbit as jo


class Brusselator(jo.System):
    """On `points` inner points of [0, 1], with the state [X, Y]."""

    L: float = 0.991
    points: int = eqx.field(default=100, static=True)

    def rates(self, xp, state):
        x, y = state
        spread = ((self.points + 1) / self.L) ** 2
        laplacian = lambda u, edge: xp.diff(xp.pad(u, 1, constant_values=edge), 2) * spread
        return xp.stack(
            [
                0.008 * laplacian(x, 2.0) + x * x * y - 6.45 * x + 2,
                0.004 * laplacian(y, 2.725) + 5.45 * x - x * x * y,
            ]
        )

    def __call__(self, t, state):
        return self.rates(jnp, state)

    def simulated(self, state, duration, tolerance):
        """By SciPy's BDF, given the sparsity pattern."""
        band = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(self.points,) * 2)
        same = sparse.eye_array(self.points)
        return solve_ivp(
            lambda t, v: self.rates(np, v.reshape(2, -1)).ravel(),
            (0, duration),
            np.ravel(state),
            "BDF",
            [duration],
            rtol=tolerance,
            atol=tolerance,
            jac_sparsity=sparse.block_array([[band, same], [same, band]]),
        ).y.reshape(2, -1)

    def bump(self):
        z = np.linspace(0, 1, self.points + 2)[1:-1]
        return np.stack([2 + 0.5 * np.sin(np.pi * z), np.full(self.points, 2.725)])


class GinzburgLandau(jo.System):
    r: float = 1.1477356406 - 0.01

    def __call__(self, t, u):
        (across, down), padded, size = (
            u.shape,
            jnp.pad(u, 1),
            jnp.real(u * u.conj()).astype(u.dtype),
        )
        laplacian = jnp.diff(padded[:, 1:-1], 2, 0) * (across / (2 * np.pi)) ** 2
        laplacian += jnp.diff(padded[1:-1], 2, 1) * (down / np.pi) ** 2
        return laplacian + (jnp.asarray(self.r, u.dtype) + 1j + (1 - 0.1j) * size - size**2) * u


def lowest_mode(*shape):
    return np.outer(*(np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape)) + 0j


def oregonator(t, c):
    """Field and Noyes's, as in Hairer and Wanner's test set."""
    x, y, z = c
    return [77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)]


class Slaved(jo.System):
    """Its period is 2 pi / 0.003, and its one other multiplier that is not zero exp(-2 m T)."""

    m: float = 1e-3

    def __call__(self, t, state):
        x, y, z = state
        growth = self.m - x * x - y * y
        return [growth * x - 0.003 * y, growth * y + 0.003 * x, 1e9 * (x - z)]
