"""Equilibria as a terrain of the continuation loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from .._backend.control import first_that, select, traced_once, when
from .._backend.dense import log_determinant, matmul
from .._backend.scaled import Numbers, equilibrated, scaled_inverse, svd
from .._equilibria.jacobians import is_finite
from .._equilibria.spectrum import spectrum
from .._equilibria.steady import Steady
from .._flow.bundle import SMALL_STATE
from .._flow.laws import may_have_laws
from .._model.arrays import xp
from .._model.precision import by_precision, epsilon, real
from .._sparse.jacobian import DENSE_LIMIT
from .arc import Chord
from .eigenvalue_signs import Eigenvalues, eigenvalue_signs
from .equations import Equations, Root, narrowed
from .runs import LONGEST_RUN, Sight
from .stride import PARAMETER_UNIT, Position, Stride

# A component that hardly moves at first is measured against this share of its value.
LEAST_SHARE = 1e-2

_spectrum = traced_once(spectrum)


def _followed_by(state: Numbers, number: Any) -> Numbers:
    return xp.concatenate([state, xp.asarray([number])])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EquilibriumEquations(Equations):
    """A vector is the state and the parameter. A scale is how far each component has moved.
    A root's facts are its `Eigenvalues`."""

    steady: Steady
    # The step of the differences that give the eigenvalues' slopes, in double and single precision.
    difference: ClassVar[tuple[float, float]] = 1e-7, 1e-3

    @property
    def scalar_count(self) -> int:
        return 1

    @property
    def is_light(self) -> bool:
        return True

    @property
    def run_length(self) -> int:
        return LONGEST_RUN if self.steady.size <= SMALL_STATE else LONGEST_RUN // 4

    def linearised(self, vector: Numbers) -> tuple[Any, Any, None]:
        return *self.steady.linearised(narrowed(vector)), None

    def eigenvalues(self, jacobian: Any) -> Eigenvalues:
        values, margins = _spectrum(jacobian[:, :-1])
        return Eigenvalues(values, margins, jacobian)

    def examined(self, root: Root) -> tuple[Any, Eigenvalues]:
        # The last Jacobian is from before the last correction, which a loose `tol` lets be long.
        fresh = self.linearised(root.vector)[1]
        facts = self.eigenvalues(select(is_finite(fresh), fresh, root.facts[0]))
        if not xp.on_host:
            # The host waits to see whether they are needed.
            facts = facts._replace(
                slopes=self.eigenvalue_slopes(dataclasses.replace(root, facts=facts))
            )
        return root.found, facts

    def eigenvalue_slopes(self, point: Root) -> Numbers:
        """How the eigenvalues change along the direction of `point`, which ends two arcs."""
        if (facts := point.facts).slopes is None:
            length = xp.sqrt(xp.sum(self.weights(point.vector, point.scale) * point.direction**2))
            step = by_precision(*self.difference) / length
            near = self.eigenvalues(self.linearised(point.vector + step * point.direction)[1])
            change = near.values - facts.values
            is_clear = (facts.margins / 10 < abs(change.real)) & (abs(change) < np.inf)
            point.facts = facts._replace(slopes=xp.where(is_clear, change / step, 0))
        return point.facts.slopes

    def determinant_on(self, arc: Chord) -> Callable[[Root], tuple[Any, Any]]:
        """The sign and logarithm of that of the Jacobian, with the arc's normal as a last row."""
        units = self.units(arc.start.vector, arc.scale)
        rows = matmul(abs(arc.start.facts.jacobian) + abs(arc.end.facts.jacobian), units)
        factors, last = units / xp.where(rows > 0, rows, 1)[:, None], (arc.normal * units)[None]
        return lambda point: log_determinant(xp.concatenate([point.facts.jacobian * factors, last]))

    def is_regular(self, point: Root) -> Any:
        """Whether it was found, and exactly one branch passes through it."""

        def has_full_rank() -> Any:
            scaled = equilibrated(point.facts.jacobian, self.units(point.vector, point.scale))[0]
            return svd(scaled)[1][-1] > by_precision(1e-13, 1e-6)

        return when(point.found, has_full_rank, np.False_)

    def look(self, before: Root, position: Position, taken: Stride) -> Sight:
        # Solved for again, the first point would lie a rounding error off the origin.
        before = dataclasses.replace(before, vector=position.vector)
        arc = Chord(self.settings, before, taken.outcome, taken.normal, position.scale)
        signs = eigenvalue_signs(self, arc)
        return Sight(~xp.any(xp.stack([*signs, self.may_end_on(arc, taken.after)])), None, signs)

    def weights(self, vector: Numbers, scale: Numbers) -> Numbers:
        own = (PARAMETER_UNIT * self.settings.span) ** -2.0
        return _followed_by(1 / (len(scale) * scale**2), own)

    def units(self, vector: Numbers, scale: Numbers) -> Numbers:
        return xp.maximum(abs(vector), _followed_by(scale, LEAST_SHARE * self.settings.span))

    def units_after(self, position: Position, outcome: Root) -> tuple[Any, Any]:
        moved = abs(outcome.vector - self.origin)[:-1]
        return xp.maximum(position.scale, moved), position.mesh_tolerance

    def _significant(self, vector: Numbers) -> Numbers:
        """The sizes of the components, with zero for those that are only a solve's residue."""
        (value, jacobian, _), sizes = self.linearised(vector), abs(vector[:-1])
        terms = matmul(abs(jacobian), _followed_by(sizes, PARAMETER_UNIT * self.settings.span))
        allowed = xp.maximum(10 * abs(value), 1e3 * epsilon() * terms)

        def halved(share: Any) -> tuple[Any, Numbers]:
            # A component in very small units is told from such residue by what halving it does.
            is_small = sizes < share * xp.max(sizes)
            moved = xp.where(xp.append(is_small, False), vector / 2, vector)
            return xp.all(abs(self.linearised(moved)[0]) <= allowed), xp.where(is_small, 0, sizes)

        return first_that(halved, real([2, epsilon() ** 0.4, epsilon() ** 0.8, 0]))

    def first_scale(self, vector: Numbers) -> Numbers:
        """The scale with which to set out from `vector`: how far each component may well move."""
        sizes = self._significant(vector)
        vector = xp.append(xp.where(sizes > 0, vector[:-1], 0), vector[-1])
        jacobian = self.linearised(vector)[1]
        inverse = scaled_inverse(jacobian[:, :-1], xp.where(sizes > 0, sizes, 1))
        slopes = abs(matmul(inverse, jacobian[:, -1]))
        change = xp.nan_to_num(PARAMETER_UNIT * self.settings.span * slopes)
        scale = xp.where(sizes > 0, xp.clip(change, LEAST_SHARE * sizes, sizes), change)
        # Rounding errors must stay a small share of it. Near a fold they seem far too large.
        floor = by_precision(1e-4, 1e-2) * matmul(abs(inverse), matmul(abs(jacobian), abs(vector)))
        scale = xp.fmax(scale, xp.minimum(floor, LEAST_SHARE * xp.max(sizes)))
        is_still = (sizes == 0) & (scale <= 100 * epsilon() * xp.max(scale))
        largest = xp.max(xp.maximum(scale, sizes))
        return xp.where(is_still, xp.where(largest > 0, largest, 1), scale)


class Outset(NamedTuple):
    """The first attempt at the first point of a branch, at the parameter that it was given with."""

    point: Root
    is_regular: Any
    # Of the plane across the branch.
    normal: Numbers
    may_have_laws: Any


def outset(equations: EquilibriumEquations) -> Outset:
    vector = equations.origin
    scale = equations.first_scale(vector)
    axis = (np.arange(len(vector)) == len(vector) - 1).astype(vector.dtype)
    point = equations.outcome(vector, axis, Position(vector, axis, axis, scale, 0.0, 1.0))
    is_dense = equations.steady.size <= DENSE_LIMIT
    is_singular = is_dense and may_have_laws(equations.linearised(vector)[1][:, :-1])
    return Outset(point, equations.is_regular(point), equations.across(vector, scale), is_singular)
