"""The check that a step has passed over no narrow feature, however the field is spelled.

The field is evaluated on a fine grid along the step's cubic interpolant. The defect there holds the
interpolant's own error, which is smooth; differences of a high order remove that, and leave
whatever is narrower than the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._linalg.dense import matmul
from jaxorbit._propagation.mesh import Accuracy

# The points in one vectorised call, and in the longest step: 512 in a period.
_BLOCK, _IN_LONGEST_STEP = 16, 64
# Those of order 8, as a matrix, which compiles sooner than eight subtractions.
_DIFFERENCES = np.diff(np.eye(_BLOCK), 8) / 2**8
# In a step of fewer points, the stages of its two halves lie as close together as they would.
_FEWEST_POINTS = 8
# Across a jump the differences are 0.14 of the field's whole change, and across a kink 0.002.
_ABRUPT = 0.03


class Defect(NamedTuple):
    # The change of the state, relative to its scale, that the step may lack.
    area: Array
    # Whether the field looks like a jump on this grid.
    is_abrupt: Array


def grid_points(field: Dynamics, accuracy: Accuracy, h: Array, *, is_fitted: bool) -> Array:
    """How many a step of this share of the period needs; twice as many if nothing else watches."""
    most = _IN_LONGEST_STEP * (1 + field.features.is_opaque)
    points = xp.ceil(most * h / accuracy.longest_step).astype(np.int32)
    return xp.where(points > _FEWEST_POINTS * is_fitted, points, np.int32(0))


def step_defect(
    field: Dynamics,
    t: Array,
    h: Array,
    before: Array,
    after: Array,
    period: Array,
    scale: Array,
    points: Array,
) -> Defect:
    """On a grid of at least so many `points`. With none, it costs nothing."""
    blocks, scale, dtype = -(-points // _BLOCK), scale[: field.size, None], before.dtype
    # The grid is the last axis, over which the arithmetic vectorises.
    rates = jax.vmap(lambda t, x: field(t, x), (0, 1), 1)
    spacing, chord = 1 / (blocks * _BLOCK).astype(dtype), (after - before)[:, None]
    places = np.arange(_BLOCK, dtype=dtype) + 0.5

    def check_block(index: Array, carry: tuple[Defect, Array]) -> tuple[Defect, Array]:
        # Block -1 only takes the slopes at the two ends, so that the field is compiled once.
        (found, bends), is_first = carry, index < 0
        s = (index.astype(dtype) * _BLOCK + places) * spacing
        s = jnp.where(is_first, (places > 1).astype(dtype), s)
        xs = before[:, None] + s * (chord + (1 - s) * ((1 - s) * bends[:, :1] - s * bends[:, 1:]))
        values = rates(t + s * h, xs)
        rough = jnp.max(abs(matmul(values, _DIFFERENCES.astype(dtype))), 1, keepdims=True)
        rough = jnp.where(jnp.isfinite(rough) & ~is_first, rough, 0)
        noise = by_precision(1e-6, 1e-2) * scale / period
        is_abrupt = jnp.any(rough > _ABRUPT * jnp.ptp(values, 1, keepdims=True) + noise)
        area = jnp.maximum(found.area, jnp.max(rough / scale) * abs(h) * spacing)
        bends = jnp.where(is_first, h * values[:, :2] - chord, bends)
        return Defect(area, found.is_abrupt | is_abrupt), bends

    first = Defect(jnp.zeros((), dtype), jnp.array(False)), jnp.zeros((len(before), 2), dtype)
    return lax.fori_loop(-jnp.sign(blocks), blocks, check_block, first)[0]
