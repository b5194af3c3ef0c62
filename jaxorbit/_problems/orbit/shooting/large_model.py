"""The model of a large problem: its projection, with the way there and back."""

from typing import Any

import numpy as np

from jaxorbit._dynamics.parameters import Slot
from jaxorbit._problems.orbit.shooting import model as lm
from jaxorbit._problems.orbit.shooting.large_jacobian import LargeJacobian
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import Residual, residual
from jaxorbit._problems.orbit.shooting.scaling import Scaling, largest, scaling_with
from jaxorbit._problems.orbit.shooting.subspace import Correction, Subspace
from jaxorbit._propagation.matrix_free.shot import Tape

# A step may leave a tenth of the residual's square unresolved, within these shares of the residual.
_ROUGHEST, _FINEST = 1e-2, 1e-4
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

    def correct(self, value: Residual, share: float = _VERIFIED) -> Correction:
        found = self.subspace.correct(self.weighed(value), share)
        return found._replace(change=self.unweighed(found.change))


def build_large_model(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: Any,
    tape: Tape,
    scaling: Scaling,
    restart: Any,
) -> tuple[lm.Model, np.ndarray]:
    """The model, and each segment's block in it. Where the shot failed, all is NaN."""
    if not np.isfinite(ends).all():
        tape = Tape([[]] * int(np.sum(grid.in_use)), grid.accuracy.scale)
    slots = problem.formulation.free_system
    projection = Projection(problem, grid, unknowns, tape, slots, None if restart else scaling)
    value = projection.scaling.of_residual(residual(problem, grid, unknowns, ends))
    size, subspace = largest(value), projection.subspace
    condensed = projection.correct(value, np.clip(size / 10, _FINEST, _ROUGHEST)).condensed
    coordinates = subspace.coordinates(projection.weighed(value))
    model = lm.make_model(coordinates, condensed, projection.scaling)
    model = model._replace(size=size if model.size < np.inf else model.size, projection=projection)
    spare = (0, projection.capacity - projection.count), (0, 0), (0, 0)
    return model, np.pad(subspace.projected().end_by_node, spare)
