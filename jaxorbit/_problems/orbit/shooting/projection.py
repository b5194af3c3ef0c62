"""The equations of a large orbit in Krylov bases, with the way there and back."""

import numpy as np

from jaxorbit._dynamics.parameters import Slot
from jaxorbit._problems.orbit.shooting.large_jacobian import LargeJacobian
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import Residual
from jaxorbit._problems.orbit.shooting.scaling import Scaling, scaling_with
from jaxorbit._problems.orbit.shooting.subspace import KrylovSolution, Subspace
from jaxorbit._propagation.tape import Tape

# A soft direction that hides in less than this share of a residual is lost in its rounding.
_VERIFIED = 1e-5
# Lengths are those of a state of this many components, so that a finer grid changes no damping.
_NOMINAL_SIZE = 4


class Projection:
    """Works on residuals and changes that have been scaled, for every segment that there is room for."""

    def __init__(
        self,
        problem: Problem,
        grid: SegmentGrid,
        unknowns: Unknowns,
        tape: Tape,
        slots: tuple[Slot, ...],
        scaling: Scaling | None = None,
    ) -> None:
        nodes, self.count, self.fixed = (
            unknowns.nodes,
            len(tape.segments),
            problem.formulation.fixed,
        )
        self.capacity, self.weight = len(nodes), np.sqrt(nodes.shape[1] / _NOMINAL_SIZE)
        jacobian = LargeJacobian.of(problem, grid, unknowns, tape, slots)
        if scaling is None:
            units = np.broadcast_to(grid.accuracy.scale, nodes.shape)
            used = grid._replace(times=grid.times[: self.count + 1])
            weighted = self.weight * units[: self.count]
            scaling = scaling_with(problem, used, unknowns, jacobian, weighted, weighted)
            scaling = scaling._replace(nodes=units, gaps=units)
        self.scaling = scaling
        self.jacobian = jacobian.in_units(self.weight * scaling.state, *scaling[3:])
        self._subspace: Subspace | None = None

    @property
    def subspace(self) -> Subspace:
        if self._subspace is None:
            self._subspace = Subspace(self.jacobian, self.fixed)
        return self._subspace

    def weighed(self, value: Residual) -> Residual:
        return value._replace(gaps=value.gaps[: self.count] / self.weight)

    def unweighed(self, change: Unknowns) -> Unknowns:
        spare = (0, self.capacity - self.count), (0, 0)
        return change._replace(nodes=np.pad(change.nodes * self.weight, spare))

    def lifted(self, change: Unknowns) -> Unknowns:
        return self.unweighed(self.subspace.lifted(change))

    def correct(self, value: Residual, share: float = _VERIFIED) -> KrylovSolution:
        found = self.subspace.correct(self.weighed(value), share)
        return found._replace(change=self.unweighed(found.change))
