"""Values that tell one system from another without trusting, or storing, its code."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.host import Kernel
from jaxorbit._backend.tiers import tiered
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function
from jaxorbit._linalg.generic import generic_direction


@tiered()
@Kernel
def probe(field: Dynamics, symmetry: Function | None, x: Array) -> Array:
    """The field and the symmetry at three points near `x`, and the forcing period."""
    offsets = np.outer([0.0, 0.01, -0.1], generic_direction(len(x))).astype(x.dtype)
    points = x + offsets * (abs(x) + 0.1 * jnp.max(abs(x)) + jnp.all(x == 0))
    parts = [jax.vmap(field.probed)(jnp.array([0.0, 0.37, 1.91], x.dtype), points)]
    parts += [] if symmetry is None else [jax.vmap(symmetry)(points)]
    parts += [jnp.full(points.shape, field.declared_forcing_period())] if field.is_forced else []
    return jnp.concatenate(parts)


def agree(saved: np.ndarray, found: np.ndarray) -> bool:
    """Equal up to the rounding of another machine or version."""
    if saved.shape != found.shape:
        return False
    size = np.max(abs(np.nan_to_num(saved, posinf=0, neginf=0)), axis=0)
    allowed = np.finfo(saved.dtype).eps ** 0.7 * size
    return bool(np.all(np.isclose(found, saved, rtol=0, atol=allowed, equal_nan=True)))
