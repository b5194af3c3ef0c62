"""Equilibria as a problem of the continuation loop."""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any, ClassVar

import jax
import numpy as np

from .._backend.packing import rows_of
from .._backend.tiers import SharedTier
from .._equilibria.equilibrium import Equilibrium
from .._equilibria.jacobians import by_state
from .._equilibria.large_steady import LargeSteady
from .._equilibria.spectrum import spectra
from .._equilibria.steady import Steady
from .._equilibria.totals import laws_for, total_count
from .._flow.laws import may_have_laws, nudged
from .._model.arrays import on_host
from .._model.function import Field
from .._model.parameters import Slot
from .._model.precision import by_precision, real
from .._orbit.orbit import UserStructure
from .._sparse.jacobian import DENSE_LIMIT
from .arc import Arc, Chord
from .eigenvalue_events import EigenvalueChanges
from .eigenvalue_signs import Eigenvalues, EigenvalueSigns
from .equation_corrector import EquationCorrector
from .equations import Root
from .equilibrium_equations import LEAST_SHARE, EquilibriumEquations
from .equilibrium_facts import described
from .stride import BranchSettings, Stride

# Compiling takes as long as a few dozen small branches on the host.
_PRICE = 2.0
# Beyond this size, eigenvalues take the time, and compiling would save little of it.
_LARGEST_COMPILED = 32


def steady_for(field: Field, slots: tuple[Slot, ...], x: Any, names: str) -> Steady:
    """The equations of the equilibria that share the conserved totals of `x`."""
    kind = LargeSteady if field.size > DENSE_LIMIT else Steady
    with on_host():
        lawless = kind(field, None, slots)
        vector = real(lawless.vector_of(x))
        lawless.prepare(vector)
        if kind is Steady and not may_have_laws(by_state(lawless.plain(vector)[1])):
            return lawless
        both = field, nudged(field, slots)
        laws = laws_for(both, x)
        if all(total_count(laws_for([one], x)) > total_count(laws) for one in both):
            raise ValueError(
                f"The system conserves a total whose weights depend on {names}, so it is not "
                "clear which equilibria belong together. Use the total to eliminate a component."
            )
    return kind(field, laws if total_count(laws) else None, slots)


def local_sizes(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Sizes for the neighbourhood of `x`, a point of a branch whose scale there is `scale`."""
    return np.clip(abs(x), 5 * LEAST_SHARE * scale, scale)


def price_for(steady: Steady) -> float:
    return _PRICE if steady.size <= _LARGEST_COMPILED else np.inf


class EquilibriumCorrector(EquationCorrector):
    """A root's facts are its `Eigenvalues`."""

    kind: ClassVar[type] = EquilibriumEquations
    # The step of the differences that give the eigenvalues' slopes, in double and single precision.
    difference = 1e-7, 1e-3
    # The first point of the branch, once there is one.
    start: Root

    def __init__(
        self, steady: Steady, structure: UserStructure, origin: np.ndarray, span: float, tol: float
    ) -> None:
        equations = self.kind(BranchSettings(-1, span), tol, steady, origin)
        super().__init__(equations, SharedTier(jax.tree.structure(equations), price_for(steady)))
        self.steady, self.structure = steady, structure

    def eigenvalues(self, jacobian: Any) -> Eigenvalues:
        return Eigenvalues(*spectra(by_state(jacobian)), jacobian)

    def completed(self, root: Root) -> Root:
        if root.found:
            root.facts = self.eigenvalues(root.facts)
        return root

    def stand_at(self, point: Root) -> None:
        self.anchor = point

    def screened(self, run: Stride) -> list[Stride]:
        """All its eigenvalues at once, and which of its strides are quiet."""
        before = dataclasses.replace(self.anchor, facts=self.anchor.facts.jacobian)
        roots = jax.tree.map(
            lambda first, rest: np.concatenate([[first], rest]), before, run.outcome
        )
        with on_host():
            roots.facts = self.eigenvalues(roots.facts)
            self.growth_slopes(roots)
            starts, ends = (jax.tree.map(itemgetter(rows), roots) for rows in np.s_[:-1, 1:])
            chords = Chord(self, starts, ends, run.normal, ends.scale)
            below, above = np.sign(self.heights(self.start, chords))
            is_open = (below == above) | (below == 0)
            is_inside = (self.settings.low <= ends.value) & (ends.value <= self.settings.high)
            is_quiet = run.fits & is_open & is_inside & EigenvalueSigns(chords).are_quiet
        return rows_of(run._replace(outcome=ends, is_quiet=is_quiet))

    def growth_slopes(self, point: Root) -> np.ndarray:
        """How the real parts change along the direction of `point`, which ends two arcs."""
        if (facts := point.facts).slopes is None:
            squared = np.vecdot(self.weights(point.vector, point.scale), point.direction**2)
            step = by_precision(*self.difference) / np.sqrt(squared)[..., None]
            with on_host():
                near = self.eigenvalues(
                    self.steady.jacobians(point.vector + step * point.direction)
                )
                change = near.values.real - facts.values.real
            is_clear = (facts.margins / 10 < abs(change)) & (abs(change) < np.inf)
            point.facts = facts._replace(slopes=np.where(is_clear, change / step, 0))
        return point.facts.slopes

    def described(self, vector: np.ndarray, *hopf: Any) -> tuple[Equilibrium, bool | None]:
        return described(self.tier, self.steady, self.structure, vector, *hopf)

    def changes(self, arc: Arc) -> EigenvalueChanges:
        return EigenvalueChanges(arc)

    def determinant_on(self, arc: Chord) -> Callable[[Root], tuple[Any, Any]]:
        """The sign and logarithm of that of the Jacobian, with the arc's normal as a last row."""
        units = self.units(arc.start.vector, arc.scale)[..., None, :]
        rows = np.vecdot(abs(arc.start.facts.jacobian) + abs(arc.end.facts.jacobian), units)
        factors = units / np.where(rows > 0, rows, 1)[..., None]
        last = arc.normal[..., None, :] * units
        return lambda point: np.linalg.slogdet(
            np.concatenate([point.facts.jacobian * factors, last], -2)
        )

    def is_regular(self, point: Root) -> bool:
        """Whether exactly one branch passes through `point`."""
        if not point.found:
            return False
        scaled = point.facts.jacobian * self.units(point.vector, point.scale)
        rows = abs(scaled).max(1, keepdims=True)
        if not rows.all():
            return False
        scaled = scaled / rows
        columns = abs(scaled).max(0)
        values = np.linalg.svd(scaled / np.where(columns > 0, columns, 1), compute_uv=False)
        return bool(values[-1] > by_precision(1e-13, 1e-6))

    def null_vectors(self, vector: np.ndarray, old: np.ndarray, units: np.ndarray) -> tuple:
        """At a branch point: the left one, and in `units` the right one that is across `old`."""
        jacobian = self.equations.linearised(vector)[1] * units
        slope = self.steady.bent(real(vector), real(old * units))[0] * units
        # The row that vanishes at the branch point takes its size from the old branch nearby.
        rows = abs(jacobian).max(1) + abs(slope).max(1)
        rows = np.where(rows > 0, rows, 1)
        scaled = jacobian / rows[:, None]
        left = np.linalg.svd(scaled)[0][:, -1] / rows
        return left, np.linalg.svd(np.vstack([scaled, old]))[2][-1]
