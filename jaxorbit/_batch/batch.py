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
from jaxorbit._batch.batch_input import make_tasks
from jaxorbit._batch.checkpoint import Checkpoint, open_checkpoint
from jaxorbit._batch.methods import Implicit, needs_host, one_by_one, suitably
from jaxorbit._batch.stages import block_for, solve_on_host
from jaxorbit._batch.stages import in_stages as _in_stages
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState, with_spares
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

    Each entry is what `find_orbit` gives alone. Under `jit` or `grad` this is a plain `vmap`, which
    does not notice stiffness. States of over 512 components are solved one after another.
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
        return solve_all(tasks, structure, bar.update, log, simulates=simulates, implicit=implicit)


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
) -> OrbitSet:
    """Solve every entry, a chunk at a time, and `report` how many more are done.

    With `for_search`, this is one of a large search's many small batches.
    With `implicit`, stiff entries go to the implicit scheme.
    """
    count, done = len(tasks.tol), 0
    results: Columns = {}

    def store(indices: slice | np.ndarray, columns: Columns) -> None:
        for name, values in columns.items():
            if name not in results:
                results[name] = np.zeros((count, *values.shape[1:]), values.dtype)
            if name.startswith("node") and values.shape[1] != results[name].shape[1]:
                # Those with fewer nodes get spare ones.
                both = with_spares([v.swapaxes(0, 1) for v in (results[name], values)])
                results[name], values = (v.swapaxes(0, 1) for v in both)
            results[name][indices] = values
        report(len(columns["result"]))

    for chunk in log.resume() if log else ():
        store(slice(done, done + len(chunk["result"])), chunk)
        done += len(chunk["result"])
    if log and jax.process_count() > 1:
        multihost_utils.assert_equal(done, "The hosts must share the checkpoint's file system.")
    # With a checkpoint, chunks start small and grow for as long as little would be lost.
    size = min(4 * block_for(tasks) * workers(), _LARGEST_CHUNK) if log else _LARGEST_CHUNK
    while done < count:
        began, pending = time.monotonic(), np.arange(done, min(done + size, count))
        together = lambda tasks, pending: _in_stages(tasks, pending, for_search)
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
