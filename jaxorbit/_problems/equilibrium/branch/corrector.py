"""Equilibria as a problem of the continuation loop."""

from typing import Any, ClassVar

import jax
import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.crossing import Merged, Records, call_compiled
from jaxorbit._backend.precision import epsilon, integer, real
from jaxorbit._backend.tiers import SharedTier
from jaxorbit._continuation.arc import Arc
from jaxorbit._continuation.equation_corrector import EquationCorrector, short_of_singular
from jaxorbit._continuation.runs import steps_in
from jaxorbit._continuation.step import BranchSettings, Position
from jaxorbit._continuation.trail import Trail
from jaxorbit._dynamics.function import Field
from jaxorbit._dynamics.laws import nudged
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.decompositions import singular_triplets
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.branch.description import described
from jaxorbit._problems.equilibrium.branch.equations import LEAST_SHARE, EquilibriumEquations
from jaxorbit._problems.equilibrium.branch.events import EigenvalueChanges
from jaxorbit._problems.equilibrium.branch.outset import Outset, outset, run_with_outset
from jaxorbit._problems.equilibrium.conservation import laws_for, total_count
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.large_steady import LargeSteady
from jaxorbit._problems.equilibrium.steady import Steady

# Compiling takes as long as a few dozen small branches on the host.
_PRICE = 2.0
# Beyond this size, eigenvalues take the time, and compiling would save little of it.
_LARGEST_COMPILED = 32


def steady_for(field: Field, slots: tuple[Slot, ...], x: Any, names: str) -> Steady:
    """The equations of the equilibria that share the conserved totals of `x`."""
    kind = LargeSteady if field.size > DENSE_LIMIT else Steady
    with on_host():
        lawless = kind(field, None, slots)
        lawless.prepare(real(lawless.vector_of(x)))
        both = field, nudged(field, slots)
        laws = laws_for(both, x)
        if all(total_count(laws_for([one], x)) > total_count(laws) for one in both):
            raise ValueError(
                f"The system conserves a total whose weights depend on {names}, so it is not "
                "clear which equilibria belong together. Use the total to eliminate a component."
            )
    return kind(field, laws, slots) if total_count(laws) else lawless


def local_sizes(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Sizes for the neighbourhood of `x`, a point of a branch whose scale there is `scale`."""
    return np.clip(abs(x), 5 * LEAST_SHARE * scale, scale)


def price_for(steady: Steady) -> float:
    return _PRICE if steady.size <= _LARGEST_COMPILED else np.inf


class EquilibriumCorrector(EquationCorrector):
    kind: ClassVar[type[EquilibriumEquations]] = EquilibriumEquations

    def __init__(
        self, steady: Steady, structure: UserStructure, vector: np.ndarray, span: float, tol: float
    ) -> None:
        tier = SharedTier(jax.tree.structure(steady), price_for(steady))
        # An index of 32 bits crosses to compiled code in the same buffer as the rest.
        settings = BranchSettings(np.int32(-1), span)
        super().__init__(self.kind(settings, tol, vector, vector, steady), tier)
        self.steady, self.structure = steady, structure

    def _run(self, position: Position, count: int, *, sets_out: bool) -> tuple[Records, Merged]:
        return call_compiled(run_with_outset, self.equations, position, integer(count), sets_out)

    def compiled_steps(self, position: Position, count: int) -> list:
        return steps_in(self._run(position, count, sets_out=False)[0], self.equations, count)

    def outset(self, count: int) -> tuple[Outset, list]:
        """And up to `count` steps upwards from it, where they come with the same call."""
        vector = self.equations.origin
        if not self.is_compiled:
            return self.tier.on_host(outset, self.equations), []
        unused = Position(vector, vector, vector, vector[:-1], 0.0, 1.0)
        records, merged = self._run(unused, count, sets_out=True)
        if not (first := merged.fetched()).is_plain:
            return first, []
        return first, short_of_singular(steps_in(records, self.equations, count))

    def described(self, vector: np.ndarray, *hopf: Any) -> tuple[Equilibrium, bool | None]:
        return described(self.tier, self.steady, self.structure, vector, *hopf)

    def reason_for_failure(self, points: Trail, position: Position) -> str:
        origin = real(self.equations.origin)
        beyond = real(position.vector + epsilon() ** 0.25 * position.direction)
        with on_host():
            if not self.steady.keeps_laws(beyond):
                return "total_not_conserved"
            return "step_too_small" if self.steady.admits(beyond, origin) else "reset"

    def changes(self, arc: Arc) -> EigenvalueChanges:
        return EigenvalueChanges(arc)

    def null_vectors(self, vector: np.ndarray, old: np.ndarray, units: np.ndarray) -> tuple:
        """At a branch point: the left one, and in `units` the right one that is across `old`."""
        jacobian = self.equations.linearised(vector)[1] * units
        slope = self.steady.bent(real(vector), real(old * units))[0] * units
        # The row that vanishes at the branch point takes its size from the old branch nearby.
        rows = abs(jacobian).max(1) + abs(slope).max(1)
        rows = np.where(rows > 0, rows, 1)
        scaled = jacobian / rows[:, None]
        left = singular_triplets(scaled)[0][:, -1] / rows
        return left, singular_triplets(np.vstack([scaled, old]))[2][-1]
