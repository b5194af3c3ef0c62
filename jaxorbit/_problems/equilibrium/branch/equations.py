"""Equilibria as a terrain of the continuation loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_that, select, traced_once, when
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._continuation.arc import Chord
from jaxorbit._continuation.equations import Equations, Root, narrowed
from jaxorbit._continuation.runs import LONGEST_RUN, Sight
from jaxorbit._continuation.step import PARAMETER_UNIT, Position, Stride
from jaxorbit._continuation.trail import Rows
from jaxorbit._linalg.dense import log_determinant, matmul
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._linalg.scaled import Numbers, equilibrated, scaled_inverse, svd
from jaxorbit._problems.equilibrium.branch.eigenvalue_signs import (
    Eigenvalues,
    eigenvalue_signs,
    hopf_guess,
)
from jaxorbit._problems.equilibrium.jacobians import is_finite
from jaxorbit._problems.equilibrium.steady import Steady

# A component that hardly moves at first is measured against this share of its value.
LEAST_SHARE = 1e-2
_ENTRIES_IN_RUN, _SHORTEST_RUN = 8192, 16

_spectrum = traced_once(spectrum)


def _followed_by(state: Numbers, number: Any) -> Numbers:
    return xp.concatenate([state, xp.asarray([number])])


def _slopes(here: Eigenvalues, beside: Eigenvalues, step: Any) -> Numbers:
    change = beside.values - here.values
    is_clear = (here.margins / 10 < abs(change.real)) & (abs(change) < np.inf)
    return xp.where(is_clear, change / step, 0)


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
        # A step's time and its record both grow about as its Jacobian does.
        return min(max(_ENTRIES_IN_RUN // (self.steady.size + 1) ** 2, _SHORTEST_RUN), LONGEST_RUN)

    def linearised(self, vector: Numbers) -> tuple[Any, Any, None]:
        return *self.steady.linearised(narrowed(vector)), None

    def eigenvalues(self, jacobian: Any) -> Eigenvalues:
        values, margins = _spectrum(jacobian[:, :-1])
        return Eigenvalues(values, margins, jacobian)

    def examined(self, root: Root) -> tuple[Any, Eigenvalues]:
        found = root.found & self.steady.admits(narrowed(root.vector), narrowed(self.origin))
        if xp.on_host:
            # The host waits to see whether the slopes are needed.
            return found, self.eigenvalues(self._jacobian_at(root))

        def both(here: EquilibriumEquations, root: Root) -> tuple:
            step, beside = here._jacobian_beside(root)
            return step, xp.stack([here._jacobian_at(root), beside])

        # One call of LAPACK for two small matrices takes far less time than two calls.
        step, jacobians = fused(both)(self, root)
        facts, beside = Rows.of(jax.vmap(self.eigenvalues)(jacobians))
        return found, facts._replace(slopes=_slopes(facts, beside, step))

    def _jacobian_at(self, root: Root) -> Any:
        # The last Jacobian is from before the last correction, which a loose `tol` lets be long.
        fresh = self.linearised(root.vector)[1]
        return select(is_finite(fresh), fresh, root.facts[0])

    def _jacobian_beside(self, point: Root) -> tuple[Any, Any]:
        """A short step along the direction of `point`, and the Jacobian after it."""
        length = xp.sqrt(xp.sum(self.weights(point.vector, point.scale) * point.direction**2))
        step = by_precision(*self.difference) / length
        return step, self.linearised(point.vector + step * point.direction)[1]

    def eigenvalue_slopes(self, point: Root) -> Numbers:
        """How the eigenvalues change along the direction of `point`, which ends two arcs."""
        if (facts := point.facts).slopes is None:
            step, jacobian = self._jacobian_beside(point)
            point.facts = facts._replace(slopes=_slopes(facts, self.eigenvalues(jacobian), step))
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
        is_quiet = ~xp.any(xp.stack([*signs, self.may_end_on(arc, taken.after)]))
        return Sight(is_quiet, None, signs, hopf_guess(self, arc, signs))

    def weights(self, vector: Numbers, scale: Numbers) -> Numbers:
        own = 1 / (PARAMETER_UNIT * self.settings.span) ** 2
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
