"""The multipliers at a point of a branch, as accurately as its place asks for.

They cost more than the solve. A step only needs to know on which side of the unit circle each lies.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import while_loop
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._problems.orbit.stability.laps import step_tolerance
from jaxorbit._problems.orbit.stability.multipliers import Floquet, analyse
from jaxorbit._propagation.curve import Curve

# A multiplier is clear of the unit circle at this multiple of its error.
_CLEAR = 100


class Multipliers(NamedTuple):
    exponents: Array
    # Zero if they are rough, and so all clear of the circle.
    error: Array
    stable: Array


def rough_tolerance() -> float:
    """For noticing a bifurcation."""
    return by_precision(1e-7, 1e-5)


def is_clear(moduli: Array, error: Array | float) -> Array:
    """Whether it is certain on which side of the unit circle each lies."""
    return 1 - xp.minimum(moduli, 1 / moduli) > _CLEAR * error


def doubtful_count(found: Floquet) -> Array:
    return xp.sum(~is_clear(abs(found.nontrivial), found.error))


def multipliers_of(
    curve: Curve, is_found: Array, orbit_error: Array, tolerance: Array | float
) -> Multipliers:
    """To `tolerance`, or if that leaves any in doubt, as `floquet` gives them."""
    fine = real(step_tolerance())

    def attempt(carry: tuple) -> tuple:
        found = analyse(curve, is_found, orbit_error, least=0.0, tolerance=carry[0])
        is_rough = is_found & (carry[0] > fine)
        error = xp.where(is_rough, 0, found.error)
        known = Multipliers(found.exponents, error, found.stable)
        return fine, is_rough & (doubtful_count(found) > 0), known

    blank = Multipliers(real(np.zeros(curve.field.dimension)) + 0j, fine, np.False_)
    first = xp.asarray(tolerance, fine.dtype), np.True_, blank
    return while_loop(lambda carry: carry[1], attempt, first)[2]
