"""What the eigenvalues and the Jacobian show between two equilibria.

It is written against `xp`, so that a compiled run can tell which of its steps are quiet.
"""

from typing import Any, NamedTuple

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import at
from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Chord
from jaxorbit._continuation.equations import Root
from jaxorbit._continuation.zeros import cubic_zero, turning


def is_complex(value: Any, margin: Any) -> Any:
    """A repeated real eigenvalue can come out with a small imaginary part."""
    return abs(value.imag) > 1e3 * margin + 1e-3 * abs(value.real)


class Eigenvalues(NamedTuple):
    """Under the conservation laws, by falling real part."""

    values: Any
    margins: Any
    # On a branch: the Jacobian by the whole vector; and once they have been asked for, the slopes
    # of the values along the root's direction.
    jacobian: Any = None
    slopes: Any = None

    @property
    def unstable(self) -> Any:
        return (self.values.real > self.margins).sum(-1)

    def spirals(self, rank: int) -> bool:
        return bool(is_complex(self.values[rank], self.margins[rank]))


class EigenvalueSigns(NamedTuple):
    # Whether the number of unstable eigenvalues differs between the ends.
    crosses: Any
    turns: Any
    turns_twice: Any
    # Whether the determinant changes its sign, as at a branch point and not at a fold.
    branches: Any
    # Whether the arc ends by chance right on a zero eigenvalue, where signs are noise.
    lands_on_zero: Any
    # Whether a real part that keeps its sign would lose it along its tangent at either end.
    heads_across: Any


def _heads_across(equations: Any, arc: Chord) -> Any:
    def would_cross(point: Root, reach: Any) -> Any:
        here, slopes = point.facts.values.real, equations.eigenvalue_slopes(point).real
        return here * (here + reach / arc.along(point.direction) * slopes) < 0

    first, last = arc.start.facts.values.real, arc.end.facts.values.real
    clear = 10 * xp.maximum(arc.start.facts.margins, arc.end.facts.margins)
    keeps = (first * last > 0) & (xp.minimum(abs(first), abs(last)) > clear)
    return xp.any(keeps & (would_cross(arc.start, arc.length) | would_cross(arc.end, -arc.length)))


def _lands_on_zero(arc: Chord) -> Any:
    first, last = (xp.min(abs(point.facts.values)) for point in (arc.start, arc.end))
    is_inside = (arc.settings.low < arc.end.value) & (arc.end.value < arc.settings.high)
    return is_inside & (last < by_precision(1e-6, 1e-3) * first)


def hopf_guess(equations: Any, arc: Chord, signs: EigenvalueSigns) -> tuple[Any, Any]:
    """Whether a pair crosses the axis and nothing else happens, and about where. For traced code."""
    ends = arc.start, arc.end
    rank = xp.minimum(*(end.facts.unstable for end in ends))
    first, last = (at(end.facts.values, rank) for end in ends)
    slopes = (
        at(equations.eigenvalue_slopes(end), rank).real / arc.along(end.direction) for end in ends
    )
    s = cubic_zero(arc.length, first.real, last.real, *slopes)
    is_alone = signs.crosses & ~(signs.turns | signs.branches)
    spirals = is_complex(last, at(arc.end.facts.margins, rank))
    return is_alone & spirals & (s > 0) & (s < arc.length), arc.interpolate(s)


def eigenvalue_signs(equations: Any, arc: Chord) -> EigenvalueSigns:
    determinant, (turns, turns_twice) = equations.determinant_on(arc), turning(arc)
    return EigenvalueSigns(
        arc.start.facts.unstable != arc.end.facts.unstable,
        turns,
        turns_twice,
        determinant(arc.start)[0] * determinant(arc.end)[0] < 0,
        _lands_on_zero(arc),
        _heads_across(equations, arc),
    )
