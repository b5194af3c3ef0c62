"""Which entries of a batch take the implicit scheme, and which cannot be compiled at all."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import repeat, take
from jaxorbit._backend.precision import integer
from jaxorbit._backend.tiers import to_host
from jaxorbit._batch.results import are_found
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.period_guess import solve_by_simulating
from jaxorbit._problems.orbit.run import run
from jaxorbit._problems.orbit.sets.columns import IMPLICIT, Columns, columns_of, curve_from, varying
from jaxorbit._problems.orbit.stiffness import (
    LOST,
    explicit_steps,
    is_stiff_at,
    is_stiff_from,
    run_suitably,
)
from jaxorbit._problems.orbit.task import OrbitTask
from jaxorbit._propagation.ode import is_stiff_default, stiff_propagator

# Some of the entries' indices with their final results, as they come.
Solved = Iterator[tuple[np.ndarray, Columns]]
# Gives all the tasks as they would be with the implicit scheme.
Implicit = Callable[[], OrbitTask]


@by_kind("field")
def needs_host(tasks: OrbitTask, implicit: Implicit | None) -> bool:
    """Whether the solves are matrix-free, as judged by the first."""
    task = take(tasks, 0)
    if task.field.size > DENSE_LIMIT or task.formulation.propagator.is_matrix_free:
        return True
    if implicit is None or not stiff_propagator(task.field).is_matrix_free:
        return False
    with on_host():
        problem = to_host(task).pose()[0]
    return is_stiff_at(problem.field, [problem.start], problem.period, explicit_steps(task.field))


def limited(tasks: OrbitTask, iterations: float = math.inf, steps: float = math.inf) -> OrbitTask:
    """With at most so many iterations, and steps in a period."""
    column = lambda own, most: repeat(integer(min(own[0], most)), len(own))
    return dataclasses.replace(
        tasks,
        max_iterations=column(tasks.max_iterations, iterations),
        max_steps=column(tasks.max_steps, steps),
    )


def _marked(columns: Columns) -> Columns:
    found = are_found(columns)
    return columns | {IMPLICIT: found} if found.any() else columns


def one_by_one(
    tasks: OrbitTask,
    structure: UserStructure,
    pending: np.ndarray,
    implicit: Implicit | None,
    *,
    simulates: bool = False,
) -> Solved:
    """Each entry as `find_orbit` solves it."""
    for index in pending:

        def with_propagator(task: OrbitTask, _: object, index: int = index) -> OrbitTask:
            assert implicit is not None
            other = take(implicit(), index)
            return dataclasses.replace(
                task, constraints=other.constraints, formulation=other.formulation
            )

        task, chooser = take(tasks, index), with_propagator if implicit else None
        if not simulates:
            orbit = run_suitably(task, structure, chooser)
        elif np.isfinite(task.source.x).all():
            orbit = solve_by_simulating(task, structure, chooser)
        else:
            orbit = run(dataclasses.replace(task, period=np.ones_like(task.tol)), structure)
        columns = {
            k: np.asarray(v)[None] for k, v in varying(task.formulation, columns_of(orbit)).items()
        }
        is_chosen = implicit is not None and is_stiff_default(orbit._curve.propagator)
        yield np.array([index]), _marked(columns) if is_chosen else columns


def setting_aside(solved: Solved, results: Sequence, aside: list) -> Solved:
    """Passes on all but the entries with one of these `results`."""
    for indices, columns in solved:
        is_aside = np.isin(columns["result"], results)
        aside += [(indices[row], take(columns, row)) for row in np.flatnonzero(is_aside)]
        kept = np.flatnonzero(~is_aside) if is_aside.any() else slice(None)
        yield indices[kept], take(columns, kept)


def _is_stiff(task: OrbitTask, columns: Columns, steps: int) -> bool:
    curve = curve_from(columns, task.field, task.symmetry, task.formulation.propagator)
    return is_stiff_from(curve.field, curve.nodes[0], curve.period, steps)


def suitably(
    together: Callable[[OrbitTask, np.ndarray], Solved],
    tasks: OrbitTask,
    structure: UserStructure,
    pending: np.ndarray,
    implicit: Implicit | None,
) -> Solved:
    """The decisions of `run_suitably`, with each of its solves made `together` for many entries."""
    if implicit is None:
        yield from together(tasks, pending)
        return
    if tasks.formulation.propagator.is_implicit:
        stiff = pending
    else:
        steps = int(min(explicit_steps(take(tasks.field, 0)), tasks.max_steps[0]))
        brief = limited(tasks, steps=steps)
        long: list = []
        yield from setting_aside(together(brief, pending), (RESULTS.max_steps_reached,), long)
        stiff = np.array([i for i, row in long if _is_stiff(take(tasks, i), row, steps)], int)
        yield from apart(together, tasks, np.setdiff1d([i for i, _ in long], stiff))
    if not len(stiff):
        return
    if not stiff_propagator(tasks.field).is_matrix_free:
        lost: list = []
        # Only a bare state can start again at another phase.
        results = LOST if isinstance(tasks.source, BareState) else ()
        for indices, columns in setting_aside(apart(together, implicit(), stiff), results, lost):
            yield indices, _marked(columns)
        stiff = np.array([index for index, _ in lost], int)
    yield from one_by_one(implicit(), structure, stiff, implicit)


def apart(together: Callable, tasks: OrbitTask, chosen: np.ndarray) -> Solved:
    """As a batch of their own, since a few entries of a large one do not repay compiling."""
    if len(chosen):
        for rows, columns in together(take(tasks, chosen), np.arange(len(chosen))):
            yield chosen[rows], columns
