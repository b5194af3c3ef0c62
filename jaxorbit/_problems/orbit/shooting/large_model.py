"""The model of a large problem, from its projection."""

import numpy as np
from jaxtyping import Array

from jaxorbit._problems.orbit.shooting.model import Model, make_model
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.projection import Projection
from jaxorbit._problems.orbit.shooting.residual import residual
from jaxorbit._problems.orbit.shooting.scaling import Scaling, largest
from jaxorbit._propagation.tape import Tape

# A step may leave a tenth of the residual's square unresolved, within these shares of the residual.
_ROUGHEST, _FINEST = 1e-2, 1e-4


def build_large_model(
    problem: Problem,
    grid: SegmentGrid,
    unknowns: Unknowns,
    ends: np.ndarray,
    tape: Tape,
    scaling: Scaling,
    restart: Array,
) -> tuple[Model, np.ndarray]:
    """The model, and each segment's block in it. Where the shot failed, all is NaN."""
    if not np.isfinite(ends).all():
        tape = Tape([[]] * int(np.sum(grid.in_use)), grid.accuracy.scale)
    slots = problem.formulation.free_system
    projection = Projection(problem, grid, unknowns, tape, slots, None if restart else scaling)
    value = projection.scaling.of_residual(residual(problem, grid, unknowns, ends))
    size, subspace = largest(value), projection.subspace
    condensed = projection.correct(value, np.clip(size / 10, _FINEST, _ROUGHEST)).condensed
    coordinates = subspace.coordinates(projection.weighed(value))
    model = make_model(coordinates, condensed, projection.scaling)
    model = model._replace(size=size if model.size < np.inf else model.size, projection=projection)
    spare = (0, projection.capacity - projection.count), (0, 0), (0, 0)
    return model, np.pad(subspace.projected().end_by_node, spare)
