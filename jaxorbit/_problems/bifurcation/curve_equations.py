"""Curves of bifurcations as a terrain of the continuation loop.

A vector holds the solution, the two parameters, and any extra. A scale holds a size for each
component of the state, for the first parameter, and for any extra.
"""

import abc
import dataclasses
from typing import Any, Self

import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import when
from jaxorbit._backend.precision import by_precision
from jaxorbit._continuation.arc import Chord
from jaxorbit._continuation.equations import Equations, Root, narrowed
from jaxorbit._continuation.runs import Sight
from jaxorbit._continuation.step import PARAMETER_UNIT, Position, Stride
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.scaled import Numbers
from jaxorbit._problems.bifurcation.critical import Critical, NullSpace, extras
from jaxorbit._problems.bifurcation.curve_events import CurveSigns, Facts, Reading

# A parameter near zero is measured against this share of its unit.
_NEAR_ZERO = 0.05
_RUN_LENGTH = 32
# With more unknowns, a step takes so long that a run would save nothing, and delay Ctrl-C.
_LARGEST_IN_RUNS = 130


def _length(vector: Numbers) -> Any:
    return xp.sqrt(xp.sum(vector**2))


@dataclasses.dataclass(frozen=True)
class CurveEquations(Equations):
    critical: Critical
    # Without them, the first parameter's scale is how far it has moved.
    first_bounds: tuple[Any, Any] = (-np.inf, np.inf)
    # The `sizes` at the start of a solve.
    own_sizes: Any = None

    @abc.abstractmethod
    def solution_units(self, vector: Numbers, scale: Numbers) -> Numbers:
        """The size of each unknown of the solution."""

    @abc.abstractmethod
    def tested(self, root: Root, null: NullSpace) -> tuple[Any, dict[str, Reading], Any]:
        """Whether it is a true solution, and the `readings` and `others` of its facts."""

    @abc.abstractmethod
    def state_scale(self, position: Position, outcome: Root) -> Numbers: ...

    @property
    def kind(self) -> str:
        return self.critical.kind

    @property
    def index(self) -> int:
        return -1 - extras(self.kind)

    @property
    def scalar_count(self) -> int:
        return 1 - self.index

    @property
    def run_length(self) -> int:
        return _RUN_LENGTH if self.critical.base.size <= _LARGEST_IN_RUNS else 1

    def sizes(self, vector: Numbers, scale: Numbers) -> Numbers:
        """The change of each entry that counts as a step of length 1."""
        first = len(scale) + self.index
        parameters = xp.asarray([scale[first], PARAMETER_UNIT * self.settings.span])
        own = self.solution_units(vector, scale[:first])
        return xp.concatenate([own, parameters, scale[first + 1 :]])

    def weights(self, vector: Numbers, scale: Numbers) -> Numbers:
        entries = len(vector) - self.scalar_count
        counts = np.where(np.arange(len(vector)) < entries, entries, 1).astype(vector.dtype)
        return 1 / (counts * self.sizes(vector, scale) ** 2)

    def units(self, vector: Numbers, scale: Numbers) -> Numbers:
        shares = np.ones(len(vector), vector.dtype)
        shares[[self.index - 1, self.index]] = _NEAR_ZERO
        return xp.maximum(shares * self.sizes(vector, scale), abs(vector))

    def units_after(self, position: Position, outcome: Root) -> tuple[Any, Any]:
        def grown() -> Numbers:
            moved = abs(outcome.vector - self.origin)[self.index - 1]
            pair = outcome.vector[len(self.origin) + self.index + 1 :] * (self.kind == "hopf")
            least = xp.append(xp.where(self.first_bounds[1] < np.inf, 0, moved), pair)
            rest = xp.maximum(position.scale[self.index :], least)
            return xp.append(self.state_scale(position, outcome), rest)

        return when(outcome.found, grown, position.scale), position.mesh_tolerance

    def near(self, origin: Numbers, scale: Numbers) -> Self:
        return dataclasses.replace(self, own_sizes=narrowed(self.sizes(origin, scale)))

    def linearised(self, vector: Numbers) -> tuple[Any, Any, NullSpace]:
        return self.critical.linearised(narrowed(vector), self.own_sizes)

    def examined(self, root: Root) -> tuple[Any, Facts]:
        null, sizes = root.facts[1], self.sizes(root.vector, root.scale)[: self.critical.base.size]
        right, left = (v / _length(v) for v in (null.right / sizes, null.left * sizes))
        of_unit_length = null._replace(right=right * sizes, left=left / sizes)
        is_true, readings, others = self.tested(root, of_unit_length)
        if self.kind == "branch_point":
            is_true &= abs(root.vector[-1]) <= 100 * self.tol
        return is_true, Facts(null._replace(pencil=None), (right, left), readings, others)

    def cusp_reading(self, root: Root, null: NullSpace, noise: float) -> Reading:
        """The quadratic coefficient of a fold, as a share of its test's whole gradient."""
        gradient = root.facts[0][len(null.right)]
        length = _length(gradient * self.sizes(root.vector, root.scale))
        return Reading(xp.sum(gradient[: len(null.right)] * null.right) / length, noise)

    def jordan_reading(self, null: NullSpace) -> Reading:
        """It vanishes where a second eigenvalue or multiplier meets the critical one."""
        overlap = xp.sum(null.left * matmul(null.pencil.closing[:, : len(null.right)], null.right))
        return Reading(overlap, by_precision(self.tol * 10, 1e-5))

    def look(self, before: Root, position: Position, taken: Stride) -> Sight:
        arc = Chord(self.settings, before, taken.outcome, taken.normal, position.scale)
        (low, high), value = self.first_bounds, arc.end.vector[self.index - 1]
        signs, goes_on = CurveSigns(arc, self.kind), ~self.may_end_on(arc, taken.after)
        return Sight(signs.are_quiet & goes_on & (low < value) & (value < high), signs.trend)

    def standing_at(self, outcome: Root) -> Self:
        """With the borders that suit this point, which need not come with any facts."""
        vector, sizes = outcome.vector, self.sizes(outcome.vector, outcome.scale)
        if outcome.facts is None:
            base = self.near(vector, outcome.scale).critical.base
            critical = Critical.at(self.kind, base, narrowed(vector), sizes)
        else:
            null = outcome.facts.null
            critical = self.critical.bordered(null.right, null.left, sizes)
        return dataclasses.replace(self, critical=critical)
