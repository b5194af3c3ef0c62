"""The totals of a solve: which of them its path keeps, and how they move with the parameters."""

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import fold_rows, with_row
from jaxorbit._backend.precision import real
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.laws import carried_along
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.totals import Totals
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid
from jaxorbit._propagation.tape import Tape

# Beyond this, the rounding errors of an unstable segment could pass for a leak.
_TOLERATED_GROWTH = 1e4


@by_kind()
def total_changes(field: Dynamics, weights: Array, origin: Array, x: Array) -> tuple[Array, Array]:
    """How far the totals at `x` are from those at `origin`, and the derivative of that by `x`."""
    return matmul(weights, x - origin), weights


@by_kind()
def law_field(field: Dynamics) -> Dynamics:
    """The field whose rates the weights of the totals annul."""
    return field


@by_kind("field")
def kept_weights(problem: Problem, grid: SegmentGrid, derivatives: Array | Tape) -> Array:
    """From the `derivatives` of a shot."""
    totals, scale = problem.formulation.totals, grid.accuracy.scale
    assert totals is not None
    rows = real(totals.rows)
    if isinstance(derivatives, Tape):
        images = [derivatives.pull(k, rows)[0] for k in range(len(derivatives.segments))]
        return totals.kept(xp.stack(images), real(1), scale)
    identity = np.eye(len(scale), dtype=scale.dtype)
    blocks = xp.where(grid.in_use[:, None, None], derivatives[..., : len(scale)], identity)
    growth = xp.max(abs(blocks) * scale / scale[:, None]) / _TOLERATED_GROWTH
    if problem.field.has_resets:
        return totals.kept(rows + _leaks_over_period(totals, blocks), growth, scale)
    return totals.kept(matmul(rows[None], blocks), growth, scale)


def _leaks_over_period(totals: Totals, blocks: Array) -> Array:
    """One reset may change a total that a later one restores, as a gene is doubled and then halved.

    So the weights are carried back round the orbit. What leaves their span on the way is a leak, and
    so is the difference with which they arrive.
    """
    rows, onto = real(totals.rows), real(np.linalg.pinv(totals.rows) @ totals.rows)

    def back(carry: tuple[Array, Array], k: Array, block: Array) -> tuple[Array, Array]:
        pulled = matmul(carry[0], block)
        within = matmul(pulled, onto)
        return within, with_row(carry[1], k, pulled - within)

    first = xp.asarray(rows), xp.zeros((len(blocks), *rows.shape), rows.dtype)
    arrived, leaks = fold_rows(back, first, np.arange(len(blocks)), blocks[::-1])
    return xp.concatenate([leaks, (arrived - rows)[None]])


def with_moving_weights(problem: Problem, grid: SegmentGrid) -> SegmentGrid:
    """`grid`, for a derivative by the numbers of the problem's field."""
    totals = problem.formulation.totals
    if totals is None or not totals.may_move:
        return grid
    if totals.size > DENSE_LIMIT:
        raise ValueError(
            "The system conserves a total that changes with the numbers that are differentiated, "
            f"which cannot be followed above {DENSE_LIMIT} components. Use amounts in place of "
            "concentrations, or finite differences."
        )
    weights = xp.asarray(real(totals.rows)) if grid.weights is None else grid.weights
    return grid._replace(weights=carried_along(weights, law_field(problem.field), problem.start))
