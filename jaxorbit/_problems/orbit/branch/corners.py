"""Going on where a point of a map's cycle meets a kink."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxorbit._continuation.corrector import Corner, Position
from jaxorbit._continuation.step import corner_reach
from jaxorbit._problems.orbit.branch.point import OrbitPoint

if TYPE_CHECKING:
    from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector

_MOST_PLANES = 24


def round_corner(
    corrector: "OrbitCorrector", point: OrbitPoint, position: Position
) -> Corner[OrbitPoint] | None:
    """From a `point` at which even the shortest step fails.

    A plane just ahead misses the piece that the branch came by. However sharply the next piece
    turns back, some such planes meet it.
    """
    vector, direction = position[:2]
    weights, reach = corrector.weights(vector, position.scale), corner_reach()
    random, normal = np.random.default_rng(0), weights * direction
    for _ in range(_MOST_PLANES):
        after = corrector.correct(vector + reach * direction, normal, position)
        chord = after.vector - vector
        if after.found and weights @ chord**2 < (100 * reach) ** 2:
            onward = after.direction / np.sqrt(weights @ after.direction**2)
            if weights @ (onward - direction) ** 2 < reach:
                return None
            turns_back = onward[corrector.index] * direction[corrector.index] < 0
            changes = after.spectrum.unstable != point.spectrum.unstable
            after = dataclasses.replace(after, outcome=after.outcome._replace(direction=onward))
            return Corner(
                point, after, "border_collision" if turns_back or changes else None, False
            )
        normal = np.sqrt(weights) * random.normal(size=len(vector))
        normal *= np.sign(normal @ direction)
    return None
