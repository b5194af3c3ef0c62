"""A second chance for a rough guess."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.native import decided
from jaxorbit._backend.precision import integer, real
from jaxorbit._dynamics.pointwise import image
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.shooting import decisions
from jaxorbit._problems.orbit.shooting.large_jacobian import is_matrix_free
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.solve_state import (
    Stage,
    State,
    coarse_tolerance,
    with_tolerance,
)


def _wish_to_retry(problem: Problem, state: State) -> Array | None:
    """None if a problem has no use for another start."""
    (*_, iterations, result), formulation = state.solution, problem.formulation
    if problem.constraints is not None or not formulation.splits_segments:
        return None
    has_time = iterations < problem.max_iterations
    if problem.may_settle:
        # Each period would cost a large system a Krylov solve.
        is_plain = problem.scalar_count == 0 and not (formulation.fixed or is_matrix_free(problem))
        return decisions.settles_further(result, state.retries) & has_time if is_plain else None
    if not problem.has_phase_condition or formulation.period != "free":
        return None
    retries = decisions.tries_again(result, state.retries) & has_time
    if problem.field.features.has_events:
        # A start on the edge of a band where the motion sticks converges ever more slowly.
        retries |= decisions.is_crawling(iterations, state.retries) & (state.stage == Stage.iterate)
    return retries


def retried(problem: Problem, state: State) -> State:
    """`state`; or after a failure, a new attempt from one period further along the motion."""
    retries = _wish_to_retry(problem, state)
    if retries is None or (xp.on_host and not retries):
        return state
    (unknowns, grid, *_), formulation = state.solution, problem.formulation
    start = state.first_end
    if problem.may_settle and problem.symmetry is not None:
        # Back to the forcing's first phase, if the symmetry is its own inverse, as most are.
        start = image(problem.symmetry, start)
    nodes, dtype = xp.broadcast_to(start, unknowns.nodes.shape), unknowns.nodes.dtype
    tolerance = (
        grid.accuracy.tolerance if formulation.propagator.steps else real(coarse_tolerance(problem))
    )
    # A feature that some meshes see and others do not may be what has stalled the solve.
    refinements = xp.maximum(grid.accuracy.refinements, np.int32(problem.field.features.is_opaque))
    accuracy = grid.accuracy._replace(scale=state.first_scale, refinements=refinements)
    grid = SegmentGrid(
        np.minimum(np.arange(len(grid.times), dtype=dtype), 1),
        with_tolerance(accuracy, tolerance),
        # The plane through the guess is far away by now.
        xp.zeros_like(grid.phase_metric),
        grid.weights,
    )
    solution = state.solution._replace(
        unknowns=Unknowns(nodes, problem.first_scalars()),
        grid=grid,
        result=integer(RESULTS.successful),
    )
    afresh = state._replace(
        solution=solution,
        stage=integer(Stage.restart),
        chained=xp.zeros_like(state.chained),
        overshoots=xp.asarray(False),
        record=real(np.inf),
        is_first=xp.asarray(True),
        retries=state.retries + 1,
        verifications=integer(0),
        mesh_gap=real(np.inf),
    )
    (retries,) = decided(retries)
    return select(retries, afresh, state)
