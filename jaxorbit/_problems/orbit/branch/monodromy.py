"""Multipliers from the product of the segments' Jacobians, which a step has computed anyway.

That is far cheaper than a lap, and enough wherever it shows all of them to be clear of the circle.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import epsilon
from jaxorbit._linalg.dense import matmul, orthonormalise
from jaxorbit._linalg.eigenvalues.dense import by_modulus
from jaxorbit._linalg.generic import generic_direction, generic_frame
from jaxorbit._problems.orbit.branch.multipliers import Multipliers, is_clear
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._problems.orbit.stability.laps import ROUGHNESS
from jaxorbit._propagation.mesh import Accuracy

# With looser tangents, the errors would leave most multipliers in doubt.
_LOOSEST_TANGENTS = 1e-5


class Monodromy(NamedTuple):
    """In scaled coordinates, and across the flow if that has a trivial multiplier."""

    # Itself, and a twin whose factors are each off by as much as their errors.
    matrices: Float[Array, "2 rest rest"]
    # The error that shows without the twin.
    least_error: Array


def has_plain_product(problem: Problem) -> bool:
    """Fast decays and events need the care of a lap."""
    field, is_smooth = problem.field, not problem.field.features.has_events
    is_plain = (
        is_smooth and problem.symmetry is None and not problem.formulation.propagator.is_implicit
    )
    return is_plain and field.size > field.is_autonomous


def for_product(accuracy: Accuracy) -> Accuracy:
    loosest = xp.maximum(_LOOSEST_TANGENTS, 100 * epsilon())
    return accuracy._replace(probe_tolerance=xp.minimum(accuracy.probe_tolerance, loosest))


def _product(factors: Array) -> Array:
    """Along the second axis, with later factors on the left."""
    while (count := factors.shape[1]) > 1:
        pairs = matmul(factors[:, 1::2], factors[:, : count - 1 : 2])
        factors = xp.concatenate([pairs, factors[:, count - count % 2 :]], 1)
    return factors[:, 0]


def monodromy(
    jacobians: Array, rate: Array | None, accuracy: Accuracy, orbit_error: Array
) -> Monodromy:
    """`rate` is the flow at the first node, or None if it has no multiplier of its own."""
    scale, dtype = accuracy.scale, jacobians.dtype
    factors = jacobians * (scale / scale[:, None])
    sizes = xp.max(abs(factors), (1, 2))[:, None, None]
    shares = accuracy.tolerance + accuracy.probe_tolerance + ROUGHNESS * orbit_error * sizes
    pattern = np.sin(7 * generic_direction(factors.size)).reshape(factors.shape).astype(dtype)
    matrices = _product(xp.stack([factors, factors + shares * sizes * pattern]))
    error = xp.max(shares) + len(scale) * epsilon() * xp.max(abs(matrices))
    if rate is None:
        return Monodromy(matrices, error)
    others = generic_frame(len(scale))[:, 1:].astype(dtype)
    frame = orthonormalise(xp.concatenate([(rate / scale)[:, None], others], 1))
    turned = matmul(matmul(frame.T, matrices), frame)
    return Monodromy(turned[:, 1:, 1:], error + abs(turned[0, 0, 0] - 1))


def clear_multipliers(
    found: Monodromy, period: Array, has_trivial: bool
) -> tuple[Array, Multipliers]:
    """Whether they are all clear of the unit circle, and so of use."""
    own, twin = (by_modulus(matrix) for matrix in found.matrices)
    misses = xp.min(abs(own[:, None] - twin), 1) / xp.maximum(abs(own), 1)
    are_clear = xp.all(is_clear(abs(own), xp.max(misses) + found.least_error))
    # The trivial one may stand anywhere, since it is told by its value.
    values = xp.concatenate([own[::-1], xp.ones(int(has_trivial), own.dtype)])
    exponents = (xp.log(xp.maximum(abs(values), epsilon())) + 1j * xp.angle(values)) / period
    return are_clear, Multipliers(exponents, 0 * period, xp.all(abs(own) < 1))
