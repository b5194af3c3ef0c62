"""The mesh that an orbit is integrated on.

Steps are fitted to the path, but their sizes come from a coarse ladder of values. Once the
unknowns have nearly settled the mesh therefore stops changing: it is frozen, and the map being
solved is fixed-step and smooth, without a mesh having to be stored. No derivative ever passes
through a step size.

Time runs from 0 to 1. Arrays may carry trailing lane axes.
"""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import by_precision, default_tolerance, epsilon
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.dense import folded

LONGEST_STEP = 1 / 8
# Each refinement for a narrow feature shortens the longest step by this factor.
_REFINEMENT = 32
FIRST_STEP = 1 / 16
_LADDER_BITS = 3
# A step is this share of the longest that would just be accepted.
_SAFETY = 0.85
# A tiny component may be rounding noise, whose relative error no step is short enough for.
_SHORTEST_RELATIVE_STEP = 2.0**-12
# The error per unit step may be this multiple of the tolerance, which binds only very short steps;
# but in 64 and 32 bits never less than these, which rounding in a field stays below.
_PER_UNIT_STEP, _LEAST_JUMP = 1e3, (1e-6, 1e-3)


class Accuracy(NamedTuple):
    """What the steps of a mesh must achieve."""

    tolerance: Array
    # For a generic tangent, so that steps also resolve what the path itself does not excite.
    probe_tolerance: Array
    scale: Array
    # A component that keeps its sign can be tiny and still decide the orbit, as the height of
    # a Rössler pulse is decided in its trough. It is held to a relative error.
    keeps_sign: Array
    # How often steps were found to pass over a narrow feature.
    refinements: Array = np.int32(0)

    @property
    def longest_step(self) -> Array:
        return LONGEST_STEP / _REFINEMENT ** self.refinements.astype(self.scale.dtype)


def max_steps(size: int) -> int:
    """The most steps that one period may take, for a state of `size` components."""
    # A large system keeps its steps, which then take at most 0.8 GB.
    return 2**24 // size if size > DENSE_LIMIT else min(2**22, 2**29 // size**2)


def error_ratio(
    accuracy: Accuracy,
    step: Array,
    before: Array,
    after: Array,
    error: Array,
    probe: tuple[Array, Array] | None,
) -> Array:
    """The local error over the allowed one, or infinity. `probe` is a tangent and its error."""
    scale = accuracy.scale
    size = xp.maximum(abs(before), abs(after))
    absolute = abs(error) / (accuracy.tolerance * scale + epsilon() * size)
    relative = abs(error) / (100 * accuracy.tolerance * size + np.finfo(size.dtype).tiny)
    # A refined mesh has to be finer here too.
    refinement = xp.sqrt(xp.maximum(default_tolerance() / accuracy.tolerance, 1))
    relative = xp.minimum(relative, (step / _SHORTEST_RELATIVE_STEP) ** 4 * refinement)
    ratios = xp.maximum(absolute, xp.where(accuracy.keeps_sign, relative, 0))
    if probe is not None:
        length = folded(xp.maximum, abs(probe[0]) / scale, 0) + 1e-30
        ratios = xp.maximum(ratios, abs(probe[1]) / (scale * length * accuracy.probe_tolerance))
    return folded(xp.maximum, xp.where(xp.isfinite(ratios + after), ratios, np.inf), 0)


def jump_ratio(accuracy: Accuracy, step: Array, before: Array, after: Array, error: Array) -> Array:
    """The error per unit step over the allowed one.

    Across a jump of the field it does not fall with the step. So the steps either resolve a steep
    edge, and the tangents with it, or they shrink until they are `is_instant`.
    """
    largest = lambda values: folded(xp.maximum, abs(values) / accuracy.scale, 0)
    allowed = xp.maximum(_PER_UNIT_STEP * accuracy.tolerance, by_precision(*_LEAST_JUMP))
    ratio = largest(error) / (allowed * (step + largest(after - before)))
    return xp.where(xp.isfinite(ratio), ratio, 0)


def is_instant(step: Array) -> Array:
    return step < by_precision(1e-12, 8e-6)


def next_step(step: Array, ratio: Array, order: int) -> Array:
    # Square roots vectorise. `pow` does not, nor does a division by a root.
    room = _SAFETY**order / ratio
    factor = xp.sqrt(xp.sqrt(xp.sqrt(room))) if order == 8 else room ** (1 / order)
    wanted = step * xp.clip(factor, 0.2, 4)
    if xp.on_host:
        rung = np.exp2(np.floor(np.log2(wanted)) - _LADDER_BITS)
        return np.round(wanted / rung) * rung
    return lax.reduce_precision(wanted, np.finfo(wanted.dtype).nexp, _LADDER_BITS)


def step_towards(time: Array, step: Array, end: Array | float) -> Array:
    """Where the next step ends. The last two share the rest, so neither is a sliver."""
    rest = end - time
    return xp.where(rest <= step, end, time + xp.minimum(step, rest / 2))


def next_time(
    time: Array | float, step: Array | float, end: Array | float, steps: int | None
) -> Array:
    """Where the next step ends, on a fitted mesh or on one of so many equal `steps`."""
    if steps is None:
        return step_towards(time, step, end)
    target = (xp.round(time * steps) + 1) / steps
    return xp.where(target > end - 0.5 / steps, end, target)


def has_collapsed(time: Array, step: Array) -> Array:
    """Whether steps have become too short to advance time, as at a blow-up."""
    return ~(step > 8 * epsilon() * xp.maximum(time, 1e-6))
