"""Stepping onto the other branches through a branch point or a corner of equilibria."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._continuation.equation_corrector import Zero
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._linalg.decompositions import inverse
from jaxorbit._problems.common.bifurcation import Bifurcation, IncompleteWarning
from jaxorbit._problems.equilibrium.branch import corners
from jaxorbit._problems.equilibrium.branch.branch import corrector_of
from jaxorbit._problems.equilibrium.branch.corrector import LEAST_SHARE, EquilibriumCorrector
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at
from jaxorbit._problems.equilibrium.branch.exits import Exits
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium

_FIRST_DISTANCE = 0.02
_MOST_TRIES, _MOST_EXITS = 40, 2000
_RADII = 1, 1.5, 2, 3, 4, 6, 8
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
    left, null = corrector.null_vectors(vector, old, units)
    null = null * np.sign(null[np.argmax(abs(null))])
    slope = corrector.steady.bent(real(vector), real(null * units))[0]
    mixed, own = ((left @ (slope @ (along * units))).real for along in (old, null))
    is_simple = abs(mixed) > by_precision(1e-8, 1e-4) * abs(own)
    tangent = null - own / (2 * mixed) * old if is_simple else null
    return null, tangent / np.linalg.norm(tangent)


def _one_other(
    corrector: EquilibriumCorrector, vector: np.ndarray, old: np.ndarray, sizes: np.ndarray
) -> list[Zero]:
    span = corrector.settings.span
    units = np.append(sizes, PARAMETER_UNIT * span)
    null, tangent = _other_direction(corrector, vector, old, units)
    distance, best, may_grow = _FIRST_DISTANCE, None, True
    for _ in range(_MOST_TRIES):
        guess = vector + distance * tangent * units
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
    return [] if best is None else [best]


def _moduli(corrector: EquilibriumCorrector, vector: np.ndarray) -> np.ndarray:
    return np.sort(abs(corrector.spectrum(corrector.linearised(vector)[1]).values))


def _natural_basis(
    corrector: EquilibriumCorrector, vector: np.ndarray, null: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """A basis of these rows, and its gauge. Along each, the critical eigenvalues move by `rate`.

    So a sphere in it is round whatever the units of the components. Each row has an entry that is
    zero in the others. The first one's is the parameter, if that can move.
    """
    weighted = null / abs(null).max(1)[:, None]
    weighted[:, -1] *= 1e6 / (abs(weighted[:, -1]).max() or 1)
    pivots = scipy.linalg.qr(weighted, mode="r", pivoting=True)[1][: len(null)]
    basis, gauge = inverse(null[:, pivots]) @ null, np.zeros(len(vector))
    for row, pivot in zip(basis, pivots):
        size = abs(null[:, pivot]).max() * _FIRST_DISTANCE
        for _ in range(_MOST_TRIES):
            moved = _moduli(corrector, vector + size * row)[len(null) - 2] / rate
            if 0.5 < moved < 2 or pivot == len(vector) - 1:
                break
            size *= np.clip(np.nan_to_num(moved, nan=np.inf) ** -0.5, 0.1, 10)
        row *= size
        gauge[pivot] = 1 / size
    return basis, gauge


def _all_others(
    corrector: EquilibriumCorrector, vector: np.ndarray, old: np.ndarray, sizes: np.ndarray
) -> list[Zero]:
    """Where several eigenvalues vanish together. No formula gives those, so they are searched for."""
    units = np.append(sizes, PARAMETER_UNIT * corrector.settings.span)
    old = old / np.linalg.norm(old / units)
    here, beside = (_moduli(corrector, vector + s * old) for s in (0, _FIRST_DISTANCE))
    vanishes = (here < by_precision(1e-3, 3e-2) * beside) & np.isfinite(beside)
    if (count := 1 + max(np.flatnonzero(vanishes), default=0)) == 1:
        return _one_other(corrector, vector, old, sizes)
    null = np.vstack([old, corrector.null_space(vector, old / units, units, count) * units])
    basis, gauge = _natural_basis(corrector, vector, null, beside[count - 1])
    scale = np.maximum(abs(basis).max(0)[:-1] / _FIRST_DISTANCE, LEAST_SHARE * abs(vector[:-1]))
    scale = np.where(scale > epsilon() ** 0.5 * sizes, scale, sizes)
    random = np.random.default_rng(0)

    def change(attempt: int) -> np.ndarray:
        shares = random.normal(size=len(basis))
        # A pitchfork leaves at a constant parameter, and many leave with some cells at rest.
        shares[0] *= attempt % 4 == 0
        shares[1:] *= (random.random(count) < 0.6) + 0.01 if attempt % 2 else 1
        return shares @ basis

    # In a ring of many cells, what tells the branches from their neighbours is of high order.
    for radius in _RADII:
        found = Exits(corrector, vector, gauge / radius, scale)
        found.search([old, -old])
        known = len(found.points)
        found.search(map(change, range(8)))
        if is_clear := all(corrector.is_firm(p, by_precision(1e-10, 1e-5)) for p in found.points):
            found.search(map(change, itertools.count()), _MOST_EXITS)
            break
    points = [point for point in found.points[known:] if corrector.is_regular(point)]
    if not (is_clear and points and found.are_balanced) or len(found.points) == _MOST_EXITS:
        warnings.warn(
            f"More branches may leave the branch_point at {vector[-1]:.8g} than were found.",
            IncompleteWarning,
            stacklevel=4,
        )
    return points or _one_other(corrector, vector, old, sizes)


def _beyond_corner(
    corrector: EquilibriumCorrector, vector: np.ndarray, old: np.ndarray, sizes: np.ndarray
) -> list[Zero]:
    """Less the piece that the branch came by. The straightest, by which it went on, is last."""
    weights = corrector.weights(vector, sizes)
    ways = corners.exits(corrector, vector, old, sizes)
    ways.sort(key=lambda point: weights @ (old * (point.vector - vector)))
    return [corners.further(corrector, point, vector) for point in ways[1:] if len(ways) > 2]


class EquilibriumFork:
    """A branch point or a corner."""

    # It is cheap to find all that leave, and to tell which of them are known.
    is_multiple = True

    def __init__(self, bifurcation: Bifurcation) -> None:
        self.bifurcation = bifurcation

    def leaving(self) -> Iterator[Equilibrium]:
        point = self.bifurcation
        corrector, vector = corrector_of(
            point.equilibrium, point.parameter, float(point._span), None
        )
        old, sizes = np.asarray(point._direction), np.asarray(point._sizes)
        with on_host():
            if corners.is_near_corner(corrector, vector, old, sizes):
                found = _beyond_corner(corrector, vector, old, sizes)
            else:
                found = _all_others(corrector, vector, old, sizes)
        if not found and point.kind == "branch_point":
            raise OrbitError(
                "No equilibrium was found on another branch through this branch_point. It may be "
                "degenerate: try `find_equilibrium` from a displaced state, at a parameter nearby."
            )
        return (equilibrium_at(corrector.steady, corrector.structure, p.vector) for p in found)
