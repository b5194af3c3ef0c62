"""What the multipliers show between two orbits. It can be traced, for a compiled run of steps."""

import math
from typing import Any

from jaxorbit._backend.values import namespace
from jaxorbit._continuation.arc import Chord
from jaxorbit._continuation.corrector import Trend
from jaxorbit._continuation.zeros import turning
from jaxorbit._problems.orbit.branch.point import Point


def doubling_test(point: Point) -> Any:
    return (1 + point.tamed).prod().real


def unit_test(neutral: int, point: Point) -> Any:
    """The product of 1 - multiplier, less the factors that are zero along the whole branch.

    Taken as a coefficient of a polynomial, it is smooth even while multipliers collide at 1.
    """
    if not neutral:
        return (1 - point.tamed).prod().real
    coefficients = [1 + 0j] + [0j] * neutral
    for multiplier in point.tamed:
        pairs = zip(coefficients, [0, *coefficients])
        coefficients = [own * (1 - multiplier) + lower for own, lower in pairs]
    return coefficients[-1].real


class MultiplierSigns:
    def __init__(self, arc: Chord) -> None:
        self.arc: Any = arc
        ends, xp = (arc.start, arc.end), namespace(arc.normal)
        self.margin = xp.maximum(arc.start.margin, arc.end.margin)
        self.at_one = [(abs(point.logs) < 10 * self.margin).sum() for point in ends]
        self.unstable = [(point.logs.real > point.margin).sum() for point in ends]
        doubling = [doubling_test(point) for point in ends]
        unit = [unit_test(self.neutral, point) for point in ends]
        self.doubles, self.passes_one = math.prod(doubling) < 0, math.prod(unit) < 0
        self.turns, self.turns_twice = turning(arc)
        # The moduli alone show nothing of a conservative pair while it moves along the unit circle.
        known = min(len(point.logs) for point in ends)
        moduli = xp.asarray([point.logs.real[:known] for point in ends])
        watched = xp.concatenate([xp.asarray([doubling, unit]), moduli.T])
        self.trend = Trend(watched, 100 * arc.end.margin, arc.length)

    @property
    def neutral(self) -> int:
        """How many multipliers stay at 1. An arc with any is not quiet."""
        return 0

    @property
    def are_quiet(self) -> Any:
        crosses = (self.unstable[0] != self.unstable[1]) | self.doubles | self.passes_one
        return ~(crosses | self.turns | self.turns_twice | (sum(self.at_one) > 0))
