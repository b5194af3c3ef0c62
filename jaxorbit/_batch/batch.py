"""`find_orbits`: many solves, with the slow ones set aside so that they hold up no others."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._backend.blocks import (
    Price,
    batch_account,
    block_size,
    map_blocks,
    map_on_host,
    nans_allowed,
    prepare_entries,
    repeat,
    take,
    workers,
)
from .._backend.platforms import beside, on_cpu
from .._backend.progress import progress_bar
from .._backend.tiers import in_working_precision
from .._flow.bundle import vectorises
from .._flow.curve import Curve
from .._flow.stepper import STIFF_METHOD
from .._model.arrays import on_host
from .._model.precision import integer, real
from .._model.results import RESULTS
from .._model.state import is_traced
from .._orbit.guess import BareState
from .._orbit.orbit import Orbit, UserStructure
from .._orbit.run import COMPILED_STEPS, run, solve_task
from .._orbit.task import OrbitTask
from .batch_input import make_tasks
from .checkpoint import Checkpoint, open_checkpoint
from .columns import IMPLICIT, Columns, from_columns, to_columns, varying
from .methods import Implicit, Solved, needs_host, one_by_one, suitably
from .orbit_set import OrbitSet

# Lanes that run side by side wait for the slowest. So each entry first gets few iterations, and
# those that need more start again among their like.
_ITERATION_BUDGETS = (8, 32)
# Compiling the solve takes as long as several hundred easy solves on the host.
# A call with enough `entries` gets lanes at once, since they quarter the time of even work.
_PRICE = Price(entries=2048, seconds=8, entries_for_lanes=20_000)
_LARGEST_CHUNK = 2**16
_CHUNK_SECONDS = 1.0


def find_orbits(
    system: Callable,
    guesses: Any,
    periods: Any = None,
    *,
    sweep: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> OrbitSet:
    """Solve from many guesses, on every core and device. A failed entry never raises.

    Args:
        system: As for `find_orbit`.
        guesses: States along a leading axis, a list of guesses, an `OrbitSet`, or one guess.
        periods: One for each entry, one for all, or None as in `find_orbit`.
        sweep: For each named parameter, one value for each entry.
        checkpoint: A file that finished work is appended to. Calling again resumes from it.
            A second run is refused while the first is writing.
        progress: Whether to show a bar. If None, long work shows one in a terminal or notebook.
        **options: The keyword arguments of `find_orbit`.

    Each entry is what `find_orbit` gives alone. Under `jit` or `grad` this is a plain `vmap`, which
    does not notice stiffness. States of over 512 components are solved one after another.
    With `jax.distributed`, every process makes the same call and gets the whole result.
    """
    tasks, structure = make_tasks(system, guesses, periods, sweep, options)
    implicit: Implicit | None = None
    if options.get("solver") is None and options.get("steps") is None:
        stiff_options = options | {"solver": STIFF_METHOD.solver}
        implicit = functools.cache(
            lambda: make_tasks(system, guesses, periods, sweep, stiff_options)[0]
        )
        if isinstance(tasks.source, Curve) and tasks.source.method == STIFF_METHOD:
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
        return solve_all(tasks, structure, bar.update, log, simulates=simulates, implicit=implicit)


def _solve_entry(arguments: tuple[OrbitTask, tuple]) -> Columns:
    task = arguments[0]
    _, *verdict, curve = solve_task.function(task)
    return varying(task, to_columns(curve, *verdict))


def _block(tasks: OrbitTask) -> int:
    numbers = 64 * tasks.capacity * tasks.layout.size**2
    return block_size(vectorises(tasks.field, tasks.formulation.method), numbers)


def prepare_solves(tasks: OrbitTask) -> None:
    """Start compiling what `solve_all` needs for tasks like these, if more are to come."""
    prepare_entries(_solve_entry, tasks, _block(tasks), _PRICE)


def _in_stages(tasks: OrbitTask, pending: np.ndarray, more_to_come: bool = False) -> Solved:
    """The final result of each pending entry, as it comes."""
    count, block, allowed = len(tasks.tol), _block(tasks), int(tasks.max_iterations[0])
    account = batch_account(_solve_entry, tasks)
    if count >= _PRICE.entries and not more_to_come:
        account.entries += _PRICE.entries_for_lanes
    price = _PRICE.at_once() if more_to_come else _PRICE
    pending = yield from map_on_host(_solve_entry, tasks, pending, price)
    if block == 1:
        yield from map_blocks(_solve_entry, tasks, pending, 1)
        return
    budgets = [budget for budget in _ITERATION_BUDGETS if budget < allowed]
    if (smaller := _PRICE.block(block, account)) < block:
        block, budgets = smaller, []
    periods = tasks.source.period if isinstance(tasks.source, Curve) else tasks.period
    # Long periods first: neighbours then take similar numbers of steps, and threads end together.
    pending = pending if periods is None else pending[np.argsort(-periods[pending], kind="stable")]
    lane_steps = np.minimum(tasks.max_steps[0], COMPILED_STEPS if on_cpu() else tasks.max_steps[0])
    long: list[np.ndarray] = [pending[:0]]
    for budget in [*budgets, allowed]:
        limited = dataclasses.replace(
            tasks,
            max_iterations=repeat(integer(budget), count),
            max_steps=repeat(lane_steps, count),
        )
        slow: list[np.ndarray] = [pending[:0]]
        for indices, columns in map_blocks(_solve_entry, limited, pending, block):
            failed = columns["result"] != RESULTS.successful
            is_long = (columns["result"] == RESULTS.max_steps_reached) & (
                lane_steps < tasks.max_steps[0]
            )
            is_slow = failed & ~is_long & (columns["iterations"] >= budget) & (budget < allowed)
            long.append(indices[is_long])
            slow.append(indices[is_slow])
            final = np.flatnonzero(~is_long & ~is_slow)
            yield indices[final], take(columns, final)
        pending = np.concatenate(slow)
    for index in np.concatenate(long):
        with on_host():
            columns = in_working_precision(_solve_entry((take(tasks, index), ())))
        yield index[None], {name: values[None] for name, values in columns.items()}


@nans_allowed()
def solve_all(
    tasks: OrbitTask,
    structure: UserStructure,
    report: Callable[[int], Any] = lambda count: None,
    log: Checkpoint | None = None,
    *,
    simulates: bool = False,
    more_to_come: bool = False,
    implicit: Implicit | None = None,
) -> OrbitSet:
    """Solve every entry, a chunk at a time, and `report` how many more are done.

    With `more_to_come`, this is one of many small batches, for which compiling will pay.
    With `implicit`, stiff entries go to the implicit scheme.
    """
    count, done = len(tasks.tol), 0
    results: Columns = {}

    def store(indices: Any, columns: Columns) -> None:
        for name, values in columns.items():
            if name not in results:
                results[name] = np.zeros((count, *values.shape[1:]), values.dtype)
            results[name][indices] = values
        report(len(columns["result"]))

    for chunk in log.resume() if log else ():
        store(slice(done, done + len(chunk["result"])), chunk)
        done += len(chunk["result"])
    if log and jax.process_count() > 1:
        multihost_utils.assert_equal(done, "The hosts must share the checkpoint's file system.")
    # With a checkpoint, chunks start small and grow for as long as little would be lost.
    size = min(4 * _block(tasks) * workers(), _LARGEST_CHUNK) if log else _LARGEST_CHUNK
    while done < count:
        began, pending = time.monotonic(), np.arange(done, min(done + size, count))
        together = lambda tasks, pending: _in_stages(tasks, pending, more_to_come)
        if simulates or needs_host(tasks, implicit):
            pieces = one_by_one(tasks, structure, pending, implicit, simulates=simulates)
        else:
            pieces = suitably(together, tasks, structure, pending, implicit)
        for solved in pieces:
            store(*solved)
        if log:
            log.append(take(results, slice(done, done + len(pending))))
        done += len(pending)
        if time.monotonic() - began < _CHUNK_SECONDS and jax.process_count() == 1:
            size = min(2 * size, _LARGEST_CHUNK)
    if implicit and IMPLICIT in results:
        # A set has one scheme, and only the implicit one can follow all of its orbits.
        tasks = implicit()
    return OrbitSet(_assemble(tasks, structure, results or _no_results(tasks)))


def _no_results(tasks: OrbitTask) -> Columns:
    """Columns of no entries, shaped like those of a guess that is refused at once."""
    task = jax.tree.map(lambda column: np.zeros(column.shape[1:], column.dtype), tasks)
    task = dataclasses.replace(
        task, source=BareState(real(np.zeros(task.layout.size))), period=real(0)
    )
    with on_host():
        columns = in_working_precision(_solve_entry((task, ())))
    return {name: values[None][:0] for name, values in columns.items()}


def _assemble(tasks: OrbitTask, structure: UserStructure, columns: Columns) -> Orbit:
    return from_columns(
        columns, tasks.field, tasks.symmetry, tasks.formulation.method, tasks.design(), structure
    )
