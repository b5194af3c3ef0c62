"""Passing a kink of the field, which shows as a jump of the Jacobian, however it is written."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.corrector import Corner, Position
from jaxorbit._continuation.equation_corrector import Zero
from jaxorbit._continuation.step import corner_reach
from jaxorbit._dynamics.program import is_analytic
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.decompositions import singular_values
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._problems.equilibrium.branch.exits import Exits

if TYPE_CHECKING:
    from jaxorbit._problems.equilibrium.branch.corrector import EquilibriumCorrector

_MOST_APPROACHES, _MOST_PIECES = 16, 12


def _slopes_along(
    corrector: "EquilibriumCorrector", vector: np.ndarray, direction: np.ndarray, scale: np.ndarray
) -> Callable[[float], np.ndarray]:
    """Along that ray: the Jacobian's product with one vector, in which any jump of it shows."""
    along = corrector.units(vector, scale) * generic_direction(len(vector))
    return lambda s: corrector.linearised(vector + s * direction)[1] @ along


def _jump(slopes: Callable[[float], np.ndarray], length: float, share: float) -> float | None:
    """Where they jump short of `length`, to this `share` of the way there.

    Bisection follows the larger second difference, which falls with the width if they are smooth.
    """
    low, width, values = 0.0, length, [slopes(s) for s in (0, length / 2, length)]
    sizes, bends = np.fmax.reduce(np.abs(values)) + np.finfo(float).tiny, [np.inf, np.inf]
    while width > share * low + 4 * epsilon():
        first, second = (slopes(low + part * width) for part in (0.25, 0.75))
        halves = np.array([[values[0], first, values[1]], [values[1], second, values[2]]])
        own = np.max(abs(halves[:, 0] - 2 * halves[:, 1] + halves[:, 2]) / sizes, 1)
        side = int(np.argmax(own))
        is_falling = len(bends) > 3 and own[side] < bends[-2] / 8
        if is_falling or not own[side] > epsilon() ** 0.5:
            return None
        low, width, values = low + side * width / 2, width / 2, list(halves[side])
        bends.append(own[side])
    return low + width / 2


def is_near_corner(
    corrector: "EquilibriumCorrector", vector: np.ndarray, direction: np.ndarray, scale: np.ndarray
) -> bool:
    if is_analytic(corrector.steady.field.program):
        return False
    along = direction / np.sqrt(corrector.weights(vector, scale) @ direction**2)
    slopes = _slopes_along(corrector, vector - 0.4 * corner_reach() * along, along, scale)
    return _jump(slopes, corner_reach(), 1e-2) is not None


def beside_kinks(corrector: "EquilibriumCorrector", arc: Arc[Zero]) -> Iterator[float]:
    """Places on both sides of the first few kinks that are found between the ends of `arc`."""
    field = corrector.steady.field
    if field.size > DENSE_LIMIT or is_analytic(field.program):
        return
    along = corrector.units(arc.start.vector, arc.scale) * generic_direction(field.size + 1)
    pieces, gap = [(0.0, arc.length)], max(2e-3 * arc.length, corner_reach())
    for low, high in itertools.islice(pieces, _MOST_PIECES):
        slopes = lambda s, low=low: corrector.linearised(arc.interpolate(low + s))[1] @ along
        if (distance := _jump(slopes, high - low, 1e-3)) is not None:
            before, after = low + distance - gap, low + distance + gap
            yield from (s for s in (before, after) if low < s < high)
            pieces += [(a, b) for a, b in ((low, before), (after, high)) if a < b]


def exits(
    corrector: "EquilibriumCorrector", vector: np.ndarray, direction: np.ndarray, scale: np.ndarray
) -> list[Zero]:
    """A point on each piece of branch that leaves the corner which `direction` leads to."""
    roots = np.sqrt(corrector.weights(vector, scale))
    along = direction / np.linalg.norm(direction * roots)
    found = Exits(corrector, vector, roots / corner_reach(), scale)

    def tangents(into: np.ndarray) -> Iterator[np.ndarray]:
        """Of the piece of the field that lies that way."""
        tangent = corrector.across(vector + corner_reach() * into, scale) / roots**2
        return (sign * corner_reach() * tangent for sign in (1, -1))

    for change in (*tangents(-along), *tangents(along)):
        found.try_from(change)
    if len(found.points) != 2 or _is_several_kinks(
        corrector, vector, corner_reach() * along, scale
    ):
        random = np.random.default_rng(0)
        ways = (random.normal(size=len(roots)) / roots for _ in itertools.count())
        found.search(itertools.chain.from_iterable(map(tangents, ways)))
    return found.points


def _is_several_kinks(
    corrector: "EquilibriumCorrector", vector: np.ndarray, change: np.ndarray, scale: np.ndarray
) -> bool:
    """Across one alone, the Jacobian jumps by a matrix of rank 1."""
    before, after = (corrector.linearised(vector + sign * change)[1] for sign in (-1, 1))
    units = corrector.units(vector, scale)

    def has_higher_rank(sizes: np.ndarray) -> bool:
        probes = sizes * np.random.default_rng(0).normal(size=(2, len(vector)))
        sides = np.array([[jacobian @ probe for probe in probes] for jacobian in (before, after)])
        jumps = (sides[1] - sides[0]) / (abs(sides).max((0, 1)) + np.finfo(float).tiny)
        values = singular_values(np.nan_to_num(jumps))
        return bool(values[1:].sum() > corner_reach() ** 0.5 * values[0])

    # In either set of units, one entry may drown the others.
    return has_higher_rank(units) or has_higher_rank(
        np.maximum(abs(change), corner_reach() ** 2 * units)
    )


def _round(
    corrector: "EquilibriumCorrector", before: Zero, vector: np.ndarray, direction: np.ndarray
) -> Corner[Zero] | None:
    """The way on that is straightest, if there is one."""
    weights = corrector.weights(vector, before.scale)
    cosine = lambda point: weights @ (direction * (point.vector - vector)) / corner_reach()
    ways = sorted(exits(corrector, vector, direction, before.scale), key=cosine)[1:]
    settings = corrector.settings
    vector[-1] = np.clip(vector[-1], settings.low, settings.high)
    if not ways:
        return None
    after, kind = ways[-1], None
    moves = np.array([after.value - vector[-1], corner_reach() * direction[-1]])
    noise = 100 * epsilon() * max(abs(vector[-1]), corner_reach() * settings.span)
    turns_back = moves.min() < -noise and moves.max() > noise
    neutral = lambda spectrum: np.sum(abs(spectrum.values) <= spectrum.margins)
    counts = {(point.spectrum.unstable, neutral(point.spectrum)) for point in (before, after)}
    if turns_back or len(counts) > 1:
        kind = "border_collision"
    elif len(ways) > 1:
        kind = "branch_point"
    point = dataclasses.replace(before, vector=vector, value=vector[-1])
    return Corner(point, after, kind, len(ways) > 1)


def ahead(
    corrector: "EquilibriumCorrector", start: Zero, position: Position, length: float
) -> Zero | Corner[Zero] | None:
    """See `Corrector.corner_ahead`."""
    if is_analytic(corrector.steady.field.program):
        return None
    scale, direction = position.scale, position.direction
    point, weights = start, corrector.weights(start.vector, scale)
    # The kink may be right at the end of the step, as on a bound.
    length *= 1.1
    for _ in range(_MOST_APPROACHES):
        slopes = _slopes_along(corrector, point.vector, direction, scale)
        if (distance := _jump(slopes, length, 1e-2)) is None:
            return None
        if distance < corner_reach():
            if point is not start:
                return point
            # That may fail on a tie, where the slope is the mean of both sides.
            distance = _jump(slopes, 1.1 * distance, 1e-7) or distance
            before = dataclasses.replace(start, scale=scale)
            return _round(corrector, before, start.vector + distance * direction, direction)
        here, beyond = slopes(0.9 * distance), slopes(1.1 * distance)
        for share in (0.95, 0.5):
            step = min(share * distance, distance - corner_reach() / 2)
            nearer = corrector.solve(point.vector + step * direction, weights * direction, scale)
            own = _slopes_along(corrector, point.vector, nearer.vector - point.vector, scale)(1)
            sizes = abs(here) + abs(beyond) + np.finfo(float).tiny
            if nearer.found and np.max(abs(own - here) / sizes) < np.max(abs(own - beyond) / sizes):
                break
        else:
            return None
        point, length = nearer, 3 * (distance - step)
        direction = nearer.direction / np.sqrt(weights @ nearer.direction**2)
    return None


def further(corrector: "EquilibriumCorrector", point: Zero, corner: np.ndarray) -> Zero:
    """A point on the same piece as that exit, far enough from the corner to set out from."""
    change = by_precision(100, 4) * (point.vector - corner)
    corrector.stand_at(point)
    moved = corrector.solve(
        corner + change, corrector.weights(corner, point.scale) * change, point.scale
    )
    return moved if moved.found else point
