"""`find_orbits`: many solves, a chunk at a time."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import ArrayLike, PyTree

from jaxorbit._backend.blocks import nans_allowed, take, workers
from jaxorbit._backend.platforms import beside
from jaxorbit._backend.precision import real
from jaxorbit._backend.progress import progress_bar
from jaxorbit._backend.values import is_traced
from jaxorbit._batch.batch_input import make_tasks, sweep_table
from jaxorbit._batch.checkpoint import Checkpoint, open_checkpoint
from jaxorbit._batch.methods import Implicit, Solved, apart, needs_host, one_by_one, suitably
from jaxorbit._batch.neighbours import Neighbours, has_neighbours
from jaxorbit._batch.results import Results
from jaxorbit._batch.stages import block_for, solve_on_host
from jaxorbit._batch.stages import in_stages as _in_stages
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.run import run
from jaxorbit._problems.orbit.sets.columns import IMPLICIT, Columns, from_columns
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._problems.orbit.task import OrbitTask
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.ode import is_stiff_default
from jaxorbit._propagation.runge_kutta.scheme import STIFF_SCHEME

_LARGEST_CHUNK = 2**16
_CHUNK_SECONDS = 1.0


def find_orbits(
    system: Callable,
    guesses: PyTree,
    periods: ArrayLike | Sequence[float] | None = None,
    *,
    sweep: Mapping[str, ArrayLike | Sequence[ArrayLike]] | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    **options: object,
) -> OrbitSet:
    """Solve from many guesses, on every core and device. A failed entry never raises.

    Each entry is what `find_orbit` gives alone, except in a sweep from one guess: there the entries
    that are far from it start from their solved neighbours. Under `jit` or `grad` this is a plain
    `vmap`, which does not do that, and does not notice stiffness. States of over 512 components
    are solved one after another.
    With `jax.distributed`, every process makes the same call and gets the whole result.

    For a `Map` the periods are positive integers, and may differ between entries.

    Args:
        system: As for `find_orbit`.
        guesses: States along a leading axis, a list of guesses, an `OrbitSet`, or one guess.
        periods: One for each entry, one for all, or None as in `find_orbit`.
        sweep: For each named parameter, one value for each entry.
        checkpoint: A file that finished work is appended to. Calling again resumes from it.
            A second run is refused while the first is writing.
        progress: Whether to show a bar. If None, long work shows one in a terminal or notebook.
        **options: The keyword arguments of `find_orbit`.

    Returns:
        One entry for each guess, in order. Look at its `success` and `result`.

    Raises:
        ValueError: If the guesses differ in structure, or the counts of guesses, periods and swept
            values differ; if the checkpoint is of another problem or in use; under a JAX
            transformation, for a `checkpoint` or a period that needs simulating; for `throw=True`;
            or for options that `find_orbit` refuses.
        TypeError: If `sweep` is not a mapping, or an option is unknown or of the wrong type.
        OSError: If the checkpoint cannot be written.

    Example:
        >>> sweep = {"c": [3.5, 5.0]}
        >>> guesses = [[2.7, 3.5, 3.0], [0.5, 4.7, 3.0]]
        >>> orbits = jo.find_orbits(jo.systems.Rossler(), guesses, [5.9, 11.9], sweep=sweep)
        >>> print(orbits.success, np.round(orbits.period, 4))
        [ True  True] [ 5.9203 11.9043]
    """
    tasks, structure = make_tasks(system, guesses, periods, sweep, options)
    implicit: Implicit | None = None
    is_open = options.get("solver") is None and options.get("steps") is None
    if is_open and tasks.formulation.propagator.may_be_held_back:
        stiff_options = options | {"solver": STIFF_SCHEME.solver}
        implicit = functools.cache(
            lambda: make_tasks(system, guesses, periods, sweep, stiff_options)[0]
        )
        if isinstance(tasks.source, Curve) and is_stiff_default(tasks.source.propagator):
            tasks = implicit()
    simulates = (
        periods is None and isinstance(tasks.source, BareState) and not tasks.field.is_forced
    )
    if is_traced(tasks):
        if checkpoint is not None or simulates:
            raise ValueError("Under a JAX transformation, pass `periods` and no `checkpoint`.")
        return OrbitSet(jax.vmap(lambda task: run(task, structure))(tasks))
    is_logged = checkpoint is not None and len(tasks.tol) > 0
    with (
        nans_allowed(),
        beside((system, guesses, periods, sweep)),
        open_checkpoint(checkpoint or "", tasks) if is_logged else contextlib.nullcontext() as log,
        progress_bar(progress, len(tasks.tol), "guesses") as bar,
    ):
        table = None
        if sweep and not simulates and has_neighbours(tasks):
            table = sweep_table(system, sweep, tasks)
        return solve_all(
            tasks, structure, bar.update, log, simulates=simulates, implicit=implicit, sweep=table
        )


@nans_allowed()
def solve_all(
    tasks: OrbitTask,
    structure: UserStructure,
    report: Callable[[int], object] = lambda count: None,
    log: Checkpoint | None = None,
    *,
    simulates: bool = False,
    for_search: bool = False,
    implicit: Implicit | None = None,
    sweep: np.ndarray | None = None,
) -> OrbitSet:
    """Solve every entry, a chunk at a time, and `report` how many more are done.

    With `for_search`, this is one of a large search's many small batches.
    With `implicit`, stiff entries go to the implicit scheme. With a `sweep_table`, they may
    start from their neighbours.
    """
    count, done = len(tasks.tol), 0
    results, one_at_a_time = (
        Results(count, report),
        functools.cache(lambda: needs_host(tasks, implicit)),
    )

    def solve(
        chosen: np.ndarray,
        changed: Callable[[OrbitTask], OrbitTask] = lambda tasks: tasks,
        *,
        are_few: bool = False,
        are_stiff: bool = False,
    ) -> Solved:
        stiff = implicit and functools.cache(lambda: changed(implicit()))
        own = stiff() if stiff and are_stiff else changed(tasks)
        if simulates or one_at_a_time():
            return one_by_one(own, structure, chosen, stiff, simulates=simulates)
        together = lambda tasks, pending: _in_stages(tasks, pending, for_search)
        if are_few:
            together = functools.partial(apart, together)
        return suitably(together, own, structure, chosen, stiff)

    neighbours = None if sweep is None else Neighbours(tasks, sweep, solve, results)
    for chunk in log.resume() if log else ():
        results.store(np.arange(done, done := done + len(chunk["result"])), chunk)
    if log and jax.process_count() > 1:
        multihost_utils.assert_equal(done, "The hosts must share the checkpoint's file system.")
    # With a checkpoint, chunks start small and grow for as long as little would be lost.
    size = min(4 * block_for(tasks) * workers(), _LARGEST_CHUNK) if log else _LARGEST_CHUNK
    while done < count:
        began, pending = time.monotonic(), np.arange(done, min(done + size, count))
        if neighbours:
            neighbours.solve_chunk(pending)
        else:
            for solved in solve(pending):
                results.store(*solved)
        if log:
            log.append(take(results.columns, slice(done, done + len(pending))))
        done += len(pending)
        if time.monotonic() - began < _CHUNK_SECONDS and jax.process_count() == 1:
            size = min(2 * size, _LARGEST_CHUNK)
    if implicit and IMPLICIT in results.columns:
        # A set has one scheme, and only the implicit one can follow all of its orbits.
        tasks = implicit()
    return OrbitSet(_assemble(tasks, structure, results.columns or _no_results(tasks)))


def _no_results(tasks: OrbitTask) -> Columns:
    """Columns of no entries, shaped like those of a guess that is refused at once."""
    task = jax.tree.map(lambda column: np.zeros(column.shape[1:], column.dtype), tasks)
    task = dataclasses.replace(
        task, source=BareState(real(np.zeros(task.layout.size))), period=real(0)
    )
    return take(solve_on_host(task), slice(0))


def _assemble(tasks: OrbitTask, structure: UserStructure, columns: Columns) -> Orbit:
    return from_columns(
        columns,
        tasks.field,
        tasks.symmetry,
        tasks.formulation.propagator,
        tasks.design(),
        structure,
    )
