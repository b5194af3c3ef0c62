"""The residual's Jacobian for a large system, whose blocks by the nodes are known only by products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.pointwise import image_change, image_credit
from jaxorbit._problems.orbit.shooting.problem import Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import (
    Residual,
    demands_repetition,
    inputs_by_scalars,
    linearised_conditions,
    target_by_scalars,
)
from jaxorbit._propagation.tape import Tape

# Each fixed component, freed number and constraint takes a dense row or column.
MOST_BORDERS = 16


def what_needs_matrices(problem: Problem) -> str | None:
    """The option, if any, that only dense Jacobians can serve."""
    constraints = 0 if problem.constraints is None else problem.constraints.output_size
    needs = {
        "`closure_points`": problem.formulation.closure_points > 1,
        "a free period with a forcing": demands_repetition(problem),
        f"over {MOST_BORDERS} fixed components": len(problem.formulation.fixed) > MOST_BORDERS,
        f"over {MOST_BORDERS} freed numbers": problem.scalar_count > MOST_BORDERS + 1,
        f"over {MOST_BORDERS} constraints": constraints > MOST_BORDERS,
    }
    return next((option for option, is_used in needs.items() if is_used), None)


def is_matrix_free(problem: Problem) -> bool:
    is_taped = xp.on_host and problem.formulation.propagator.is_matrix_free
    return is_taped and what_needs_matrices(problem) is None


class LargeJacobian(NamedTuple):
    """Like `Jacobian`, for the segments in use. The functions map rows to rows."""

    # `push(k, rows)` multiplies by segment k's block, and `pull` by its transpose.
    push: Callable
    pull: Callable
    end_by_scalars: np.ndarray
    # The same two for the symmetry, or None.
    target: tuple[Callable, Callable] | None
    target_by_scalars: np.ndarray
    conditions_by_nodes: np.ndarray
    conditions_by_scalars: np.ndarray

    @classmethod
    def of(
        cls,
        problem: Problem,
        grid: SegmentGrid,
        unknowns: Unknowns,
        tape: Tape,
        slots: tuple[Slot, ...],
    ) -> "LargeJacobian":
        """`tape` comes from a finished shot along `problem.path(unknowns, slots)`."""
        (nodes, scalars), count = unknowns, len(tape.segments)
        by, still = (
            inputs_by_scalars(problem, scalars, slots).T,
            np.zeros((len(scalars), len(nodes[0]))),
        )
        by_scalars = [tape.push(k, still, by) if len(by) else still for k in range(count)]
        _, by_read, conditions_by_scalars = linearised_conditions(problem, grid, unknowns, nodes)
        by_nodes = np.zeros((len(by_read), count, nodes.shape[1]))
        by_nodes[:, : by_read.shape[1]] = by_read[:, :count]
        symmetry = problem.resolve(scalars)[1]
        at_start = lambda kernel: (
            lambda rows: np.stack([kernel(symmetry, nodes[0], v) for v in rows])
        )
        return cls(
            tape.push,
            lambda k, rows: tape.pull(k, rows)[0],
            np.stack(by_scalars).transpose(0, 2, 1),
            None if symmetry is None else (at_start(image_change), at_start(image_credit)),
            target_by_scalars(problem, nodes[0], scalars),
            by_nodes,
            conditions_by_scalars,
        )

    def in_units(
        self, state: np.ndarray, scalars: np.ndarray, conditions: np.ndarray
    ) -> "LargeJacobian":
        return LargeJacobian(
            lambda k, rows: self.push(k, rows * state) / state,
            lambda k, rows: self.pull(k, rows / state) * state,
            self.end_by_scalars * scalars / state[:, None],
            self.target
            and (
                lambda rows: self.target[0](rows * state) / state,  # type: ignore[index]
                lambda rows: self.target[1](rows / state) * state,  # type: ignore[index]
            ),
            self.target_by_scalars * scalars / state[:, None],
            self.conditions_by_nodes * state / conditions[:, None, None],
            self.conditions_by_scalars * scalars / conditions[:, None],
        )

    def holding(self, fixed: tuple[int, ...]) -> "LargeJacobian":
        """With a further condition for each of these components of the first node."""
        rows = np.zeros((len(fixed), *self.conditions_by_nodes.shape[1:]))
        rows[np.arange(len(fixed)), 0, list(fixed)] = 1
        return self._replace(
            conditions_by_nodes=np.concatenate([self.conditions_by_nodes, rows]),
            conditions_by_scalars=np.pad(self.conditions_by_scalars, ((0, len(fixed)), (0, 0))),
        )

    def transposed(self) -> "LargeJacobian":
        """That is a shooting Jacobian too, whose segments run backwards. See `reversed_in_time`."""
        last, by_scalars = len(self.end_by_scalars) - 1, self.end_by_scalars.copy()
        by_scalars[last] -= self.target_by_scalars
        return LargeJacobian(
            lambda k, rows: self.pull(last - k, rows),
            lambda k, rows: self.push(last - k, rows),
            self.conditions_by_nodes.transpose(1, 2, 0)[::-1],
            self.target and self.target[::-1],
            np.zeros(self.conditions_by_nodes.shape[::-2]),
            by_scalars.transpose(2, 0, 1)[:, ::-1],
            self.conditions_by_scalars.T,
        )


def reversed_in_time(values: Unknowns) -> Residual:
    """Unknowns of a Jacobian as a residual of its transpose, or the other way round."""
    return Residual(values.nodes[::-1], values.scalars)
