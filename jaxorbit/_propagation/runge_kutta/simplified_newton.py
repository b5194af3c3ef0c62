"""The stages of a collocation step by simplified Newton iteration, with one Jacobian for all.

In the eigenvectors of the scheme's matrix the stages decouple. So for five stages, three matrices of
the state's size are inverted once, where each round of Newton's method factors one that is five times
as wide. See E. Hairer and G. Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxorbit._backend.native import fused, stored
from jaxorbit._backend.precision import epsilon
from jaxorbit._linalg.dense import folded, solve_by_factors

# With a slower fall than this in each round, Newton's method is the sooner.
_CONTRACTION = 0.6
# In rounding errors of a component: the noise that an iteration may end in.
_NOISE = 100


def _decoupling(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One eigenvalue of each conjugate pair, and the ways into their coordinates and back."""
    values, vectors = np.linalg.eig(slopes)
    kept = values.imag >= 0
    back = vectors * np.where(values.imag > 0, 2, 1)
    return values[kept], np.linalg.inv(vectors)[kept], back[:, kept]


def _mixed(weights: np.ndarray, rows: Array) -> Array:
    return stored(folded(jnp.add, weights.astype(rows.dtype)[..., None] * rows[None], 1))


def simplified_newton(
    slopes: np.ndarray,
    rates: Callable[[Array], Array],
    jacobian: Float[Array, "state state"],
    start: Float[Array, " state"],
) -> tuple[Float[Array, "stages state"], Array]:
    """Towards the changes z from `start` for which `slopes @ z = rates(z)`; and whether those are
    reached to rounding in every component, however small."""
    shifts, into, back = _decoupling(slopes)
    count, identity = len(shifts), jnp.eye(len(start), dtype=start.dtype)

    def inverse(shift: complex) -> Array:
        matrix = (complex(shift) if shift.imag else float(shift.real)) * identity - jacobian
        return solve_by_factors(matrix, identity.astype(matrix.dtype)).T

    inverses = [inverse(shift) for shift in shifts]
    parts = [jnp.stack([part(one) for one in inverses], 1) for part in (jnp.real, jnp.imag)]

    def iterate(real: Array, imaginary: Array, start: Array) -> tuple[Array, Array]:
        def change_at(z: Array) -> Array:
            residual = _mixed(slopes, z) - stored(rates(z))
            right = _mixed(np.concatenate([into.real, into.imag]), residual)

            # Column by column and in real numbers, since only that vectorises.
            def add(sums: tuple, column: tuple) -> tuple[tuple, None]:
                a, b, own = column
                c, d = own[:count, None], own[count:, None]
                return (sums[0] + a * c - b * d, sums[1] + a * d + b * c), None

            sums = lax.scan(add, (0 * real[0],) * 2, (real, imaginary, right.T))[0]
            return _mixed(np.hstack([back.real, -back.imag]), jnp.concatenate(sums))

        def improve(carry: tuple) -> tuple:
            z, _, last, _ = carry
            change = change_at(z)
            size = jnp.max(abs(change))
            contracts = size < _CONTRACTION * last
            return jnp.where(contracts, z - change, z), change, size, contracts & (size > epsilon())

        zeros = jnp.zeros((len(slopes), len(start)), start.dtype)
        first = zeros, zeros, jnp.full((), np.inf, start.dtype), np.True_
        z, change, *_ = lax.while_loop(lambda carry: carry[3], improve, first)
        sizes = abs(start) + jnp.max(abs(z), 0)
        return z, jnp.all(abs(change) <= _NOISE * epsilon() * sizes[None])

    return fused(iterate)(*parts, start)
