"""The stages of a Radau step by simplified Newton iteration, with one Jacobian for all.

In the eigenvectors of the scheme's matrix the stages decouple. So three matrices of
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
from jaxorbit._propagation.runge_kutta.radau import (
    BACK,
    INTO,
    NODES,
    REAL_SHIFT,
    SHIFTS,
    SLOPES,
    STAGES,
)

# With a slower fall than this in each round, Newton's method is the sooner.
_CONTRACTION = 0.6
# In rounding errors of a component: the noise that an iteration may end in.
_NOISE = 100


def _mixed(weights: np.ndarray, rows: Array) -> Array:
    return stored(folded(jnp.add, weights.astype(rows.dtype)[..., None] * rows[None], 1))


def simplified_newton(
    rates: Callable[[Array, Array], Array],
    start: Array,
    jacobian: Float[Array, "state state"],
) -> tuple[Float[Array, "stages state"], Array]:
    """Towards the stages' changes from `start`, over a step of length 1 with these `rates(times,
    changes)`; and whether they are reached to rounding in every component, however small."""
    count, identity = len(SHIFTS), jnp.eye(len(start), dtype=start.dtype)
    # The real eigenvalue's part is given an imaginary one of zero, so that all are alike.
    into, back = np.insert(INTO, count, 0, 0), np.insert(BACK, count, 0, 1)
    matrices = (shift * identity - jacobian for shift in (REAL_SHIFT, *map(complex, SHIFTS[1:])))
    inverses = [solve_by_factors(one, identity.astype(one.dtype)).T for one in matrices]
    parts = [jnp.stack([part(one) for one in inverses], 1) for part in (jnp.real, jnp.imag)]

    def iterate(real: Array, imaginary: Array, start: Array) -> tuple[Array, Array]:
        def change_at(z: Array) -> Array:
            residual = _mixed(SLOPES, z) - stored(rates(NODES.astype(z.dtype), z))
            right = _mixed(into, residual)

            # Column by column and in real numbers, since only that vectorises.
            def add(sums: tuple, column: tuple) -> tuple[tuple, None]:
                a, b, own = column
                c, d = own[:count, None], own[count:, None]
                return (sums[0] + a * c - b * d, sums[1] + a * d + b * c), None

            sums = lax.scan(add, (0 * real[0],) * 2, (real, imaginary, right.T))[0]
            return _mixed(back, jnp.concatenate(sums))

        def improve(carry: tuple) -> tuple:
            z, _, last, _ = carry
            change = change_at(z)
            size = jnp.max(abs(change))
            contracts = size < _CONTRACTION * last
            return jnp.where(contracts, z - change, z), change, size, contracts & (size > epsilon())

        zeros = jnp.zeros((STAGES, len(start)), start.dtype)
        first = zeros, zeros, jnp.full((), np.inf, start.dtype), np.True_
        z, change, *_ = lax.while_loop(lambda carry: carry[3], improve, first)
        sizes = abs(start) + jnp.max(abs(z), 0)
        return z, jnp.all(abs(change) <= _NOISE * epsilon() * sizes[None])

    return fused(iterate)(*parts, start)
