"""What the eigenvalues and the Jacobian show between two equilibria.

It is written against `xp`, so that a compiled run can tell which of its steps are quiet.
"""

from typing import Any, NamedTuple

from .._model.arrays import xp
from .._model.precision import by_precision
from .arc import Chord
from .equations import Root
from .zeros import turning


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


class EigenvalueSigns:
    def __init__(self, equations: Any, arc: Chord) -> None:
        self.arc: Any = arc
        self.equations, self.ends = equations, (arc.start, arc.end)
        self.unstable = [point.facts.unstable for point in self.ends]
        self.turns, self.turns_twice = turning(arc)
        # Its sign changes at a branch point, and not at a fold.
        self.determinant = equations.determinant_on(arc)
        first, last = (self.determinant(point) for point in self.ends)
        self.log_size, self.branches = xp.maximum(first[1], last[1]), first[0] * last[0] < 0

    def _would_cross(self, point: Root, reach: Any) -> Any:
        along = reach / self.arc.along(point.direction)
        here = point.facts.values.real
        return here * (here + along * self.equations.eigenvalue_slopes(point).real) < 0

    @property
    def heads_across(self) -> Any:
        """Whether a real part that keeps its sign would lose it along its tangent at either end."""
        (start, end), length = self.ends, self.arc.length
        first, last = start.facts.values.real, end.facts.values.real
        clear = 10 * xp.maximum(start.facts.margins, end.facts.margins)
        keeps = (first * last > 0) & (xp.minimum(abs(first), abs(last)) > clear)
        return xp.any(keeps & (self._would_cross(start, length) | self._would_cross(end, -length)))

    @property
    def lands_on_zero(self) -> Any:
        """Whether the arc ends by chance right on a zero eigenvalue, where signs are noise."""
        first, last = (xp.min(abs(point.facts.values)) for point in self.ends)
        settings, value = self.arc.settings, self.arc.end.value
        is_inside = (settings.low < value) & (value < settings.high)
        return is_inside & (last < by_precision(1e-6, 1e-3) * first)

    @property
    def are_quiet(self) -> Any:
        """Whether nothing crosses, turns, or could be hidden."""
        changes = (self.unstable[0] != self.unstable[1]) | self.turns | self.branches
        return ~(changes | self.turns_twice | self.lands_on_zero | self.heads_across)
