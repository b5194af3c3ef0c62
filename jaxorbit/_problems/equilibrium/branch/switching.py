"""Stepping onto the other branch through a branch point of equilibria."""

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.equilibrium.branch.branch import corrector_of
from jaxorbit._problems.equilibrium.branch.corrector import EquilibriumCorrector
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium

_FIRST_DISTANCE = 0.02
_MOST_TRIES = 40
# The new point's parameter differs by at most this share of the bounds, and if it moves at all,
# by at least that one: any nearer, and the solve is too ill-conditioned to set out from.
_FURTHEST, _NEAREST, _NEAREST_IN_SINGLE = 5e-3, 1e-5, 2e-4


def _other_direction(
    corrector: EquilibriumCorrector, vector: np.ndarray, old: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In `units`: the null vector that is orthogonal to the old branch, and the new tangent.

    The two tangents are the roots of a quadratic form on the null space (Keller's algebraic
    bifurcation equation).
    """
    old = old / units / np.linalg.norm(old / units)
    with on_host():
        left, null = corrector.null_vectors(vector, old, units)
        null = null * np.sign(null[np.argmax(abs(null))])
        slope = corrector.steady.bent(real(vector), real(null * units))[0]
        mixed, own = ((left @ (slope @ (along * units))).real for along in (old, null))
    is_simple = abs(mixed) > by_precision(1e-8, 1e-4) * abs(own)
    tangent = null - own / (2 * mixed) * old if is_simple else null
    return null, tangent / np.linalg.norm(tangent)


def switch_equilibrium(bifurcation: Bifurcation) -> Equilibrium:
    span = float(bifurcation._span)
    corrector, vector = corrector_of(bifurcation.equilibrium, bifurcation.parameter, span, None)
    old, sizes = np.asarray(bifurcation._direction), np.asarray(bifurcation._sizes)
    units = np.append(sizes, PARAMETER_UNIT * span)
    null, tangent = _other_direction(corrector, vector, old, units)

    distance, best, may_grow = _FIRST_DISTANCE, None, True
    for _ in range(_MOST_TRIES):
        guess = vector + distance * tangent * units
        with on_host():
            point = corrector.solve(guess, null / units, min(1, 50 * distance) * sizes)
        shift = abs(point.value - vector[-1]) / span
        strays = np.linalg.norm((point.vector - guess) / units) > distance
        if not point.found or strays or shift > _FURTHEST:
            if best is not None:
                break
            distance, may_grow = distance / 4, False
            continue
        best = point
        if not (
            may_grow and 0 < shift < by_precision(_NEAREST, _NEAREST_IN_SINGLE) and distance < 1e6
        ):
            break
        distance *= 4
    if best is None:
        raise OrbitError(
            "No equilibrium was found on another branch through this branch_point. It may be "
            "degenerate: try `find_equilibrium` from a displaced state, at a parameter nearby."
        )
    return equilibrium_at(corrector.steady, corrector.structure, best.vector)
