"""From the arguments of `find_orbits` to one task for each entry."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.blocks import repeat, take
from jaxorbit._backend.precision import real_dtype
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.state import Layout, Trajectory, as_state
from jaxorbit._dynamics.total_search import conserved_totals, totals_of_batch
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState, Source, read_guess, stack_orbits
from jaxorbit._problems.orbit.options import as_tuple
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._problems.orbit.task import OrbitTask, first_states, keeps_totals, make_task
from jaxorbit._propagation.curve import Curve

_TRAJECTORY_SAMPLES = 64


def _thinned(trajectory: Trajectory) -> Trajectory:
    """A fixed number of samples, the last two among them, so that trajectories can be stacked."""
    layout, samples = read_guess(trajectory)
    ts, xs = jax.tree.leaves(samples)
    if len(ts) < _TRAJECTORY_SAMPLES:
        raise ValueError(
            f"Trajectories of different lengths need at least {_TRAJECTORY_SAMPLES} samples each, "
            f"but one has {len(ts)}. Sample them more finely, or all equally."
        )
    kept = np.append(np.linspace(0, len(ts) - 2, _TRAJECTORY_SAMPLES - 1).astype(int), len(ts) - 1)
    return Trajectory(ts[kept], layout.unflatten(xs[kept]))


def _stacked(guesses: PyTree) -> tuple[PyTree, bool | None]:
    """The guesses as one pytree, and whether it has a leading axis; None if that is open."""
    if isinstance(guesses, OrbitSet):
        return guesses._orbits, True
    if isinstance(guesses, Orbit):
        return guesses, np.ndim(guesses.period) > 0
    if isinstance(guesses, Trajectory):
        return guesses, np.ndim(guesses.ts) > 1
    if type(guesses) in (list, tuple) and guesses and not np.isscalar(guesses[0]):
        if all(isinstance(guess, Orbit) for guess in guesses):
            return stack_orbits(guesses), True
        if all(isinstance(guess, Trajectory) for guess in guesses):
            if len({len(guess.ts) for guess in guesses}) > 1:
                guesses = list(map(_thinned, guesses))
            stack = lambda *leaves: namespace(leaves).stack(leaves)
            return jax.tree.map(stack, *map(as_state, guesses)), True
        if type(guesses) is list:
            try:
                states = map(as_state, guesses)
                guesses = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *states)
            except ValueError as error:
                raise ValueError(
                    "The guesses differ in size or structure. Make them alike."
                ) from error
    state = as_state(guesses)
    shapes = [leaf.shape for leaf in jax.tree.leaves(state)]
    is_vector = not isinstance(state, dict | tuple) and len(shapes) == 1 and len(shapes[0]) == 1
    if is_vector or () in shapes or len({shape[0] for shape in shapes}) != 1:
        return state, False
    return state, None


def _entry_count(lengths: Mapping[str, int]) -> int:
    counts = {length for length in lengths.values() if length != 1}
    if len(counts) > 1:
        described = ", ".join(f"{length} {name}" for name, length in lengths.items())
        raise ValueError(f"Got {described}. Give each entry its own value, or one for all.")
    return counts.pop() if counts else 1


def spread_over(tree: PyTree, count: int, *, has_axis: bool) -> PyTree:
    def column(leaf: Array) -> Array:
        if has_axis and len(leaf) == count:
            return leaf if is_traced(leaf) else np.asarray(leaf)
        leaf = leaf[0] if has_axis else leaf
        return (
            jnp.broadcast_to(leaf, (count, *leaf.shape)) if is_traced(leaf) else repeat(leaf, count)
        )

    return jax.tree.map(column, tree)


def _swept_values(sweep: Mapping[str, ArrayLike] | None) -> dict[str, Array]:
    if sweep is not None and not isinstance(sweep, Mapping):
        raise TypeError('`sweep` maps parameter names to their values, as in `{"c": values}`.')
    # Copies, since the result keeps them and the caller may write to theirs.
    values = {k: namespace(v).array(v, real_dtype()) for k, v in (sweep or {}).items()}
    return {name: v[None] if v.ndim == 0 else v for name, v in values.items()}


def sweep_table(system: Callable, sweep: Mapping[str, ArrayLike], tasks: OrbitTask) -> np.ndarray:
    """The swept numbers of each entry as a row. A last row has those that the first guess is for:
    an orbit's own, or else the system's."""
    swept, count = _swept_values(sweep), len(tasks.tol)
    _, leaves, picked = _parameters.select(system, list(swept))
    if isinstance(source := take(tasks.source, 0), Curve):
        is_alike = list(map(np.shape, source.field.leaves)) == list(map(np.shape, leaves))
        leaves = source.field.leaves if is_alike else leaves
    own = [
        np.ravel(leaves[s.leaf])[slice(None) if s.element is None else s.element] for (s,) in picked
    ]
    rows = [spread_over(v, count, has_axis=True).reshape(count, -1) for v in swept.values()]
    return np.vstack([np.hstack(rows), np.hstack(own)])


def make_tasks(
    system: Callable,
    guesses: PyTree,
    periods: ArrayLike | None,
    sweep: Mapping[str, ArrayLike] | None,
    options: dict,
) -> tuple[OrbitTask, UserStructure]:
    """A task each of whose leaves has a leading axis of entries."""
    swept = _swept_values(sweep)
    lengths = {f"values of {name!r}": len(values) for name, values in swept.items()}
    if periods is not None:
        periods = namespace(periods).array(periods, real_dtype())
        if periods.ndim > 1:
            raise ValueError(
                f"`periods` must be one number or a vector, not shape {periods.shape}."
            )
        periods = periods.reshape(-1)
        lengths["periods"] = len(periods)
    # Integers that are swept or freed become floats in one go, which settles the slots.
    picks = [
        p
        for p in as_tuple(options.get("free"))
        if str(p).split(".")[0] not in ("period", "symmetry")
    ]
    skeleton, leaves, picked = _parameters.select(
        system, [*swept, *(p for p in picks if isinstance(p, str) or callable(p))]
    )
    system = skeleton.build(leaves)

    guesses, is_batch = _stacked(guesses)

    def single_task(has_axis: bool) -> tuple[OrbitTask, UserStructure, Source, int]:
        layout, source = read_guess(guesses, int(has_axis))
        given = len(jax.tree.leaves(source)[0]) if has_axis else 1
        count = _entry_count({"guesses": given, **lengths})
        source = spread_over(source, count, has_axis=has_axis)
        return *_task_for(system, layout, source, periods, options), source, count

    try:
        task, structure, source, count = single_task(is_batch is not False)
    except ValueError as error:
        if is_batch is not None:
            raise
        # The leading axis may belong to the state itself.
        try:
            task, structure, source, count = single_task(False)
        except ValueError:
            raise error from None

    tasks = spread_over(
        dataclasses.replace(task, source=BareState(task.tol), period=None), count, has_axis=False
    )
    columns = list(tasks.field.leaves)
    for (name, values), slots in zip(swept.items(), picked):
        leaf, element = slots[0]
        shape = columns[leaf].shape[1:] if element is None else ()
        if len(slots) > 1 or values.shape[1:] != shape:
            raise ValueError(
                f"`sweep` needs one value of shape {shape} per entry for {name!r}, and that name "
                f"must pick a single field. Got an array of shape {values.shape}."
            )
        values = spread_over(values, count, has_axis=True)
        if element is not None:
            old = columns[leaf]
            chosen = np.arange(old[0].size).reshape(old.shape[1:]) == element
            values = namespace((values, old)).where(
                chosen, values.reshape(-1, *[1] * chosen.ndim), old
            )
        columns[leaf] = values
    field = dataclasses.replace(tasks.field, leaves=tuple(columns))
    periods = spread_over(periods, count, has_axis=True)
    tasks = dataclasses.replace(tasks, field=field, source=source, period=periods)
    return _with_totals(tasks, is_swept=bool(swept)), structure


def _with_totals(tasks: OrbitTask, *, is_swept: bool) -> OrbitTask:
    fields, formulation, states = tasks.field, tasks.formulation, first_states(tasks.source, 1)
    if not (len(states) and keeps_totals(formulation, fields, tasks.constraints, tasks.symmetry)):
        return tasks
    if is_swept or not fields.features.is_plain:
        totals = totals_of_batch(fields, states)
    else:
        totals = conserved_totals(*take((fields, states), 0))
    return dataclasses.replace(tasks, formulation=dataclasses.replace(formulation, totals=totals))


def _task_for(
    system: Callable, layout: Layout, source: Source, periods: Array | None, options: dict
) -> tuple[OrbitTask, UserStructure]:
    if "throw" in options:
        if options["throw"]:
            raise ValueError("`find_orbits` never raises for a failed entry: look at `success`.")
        options = {name: value for name, value in options.items() if name != "throw"}
    try:
        return make_task(system, layout, source, periods, False, **options)
    except TypeError as error:
        raise TypeError(str(error).replace("make_task()", "find_orbits()")) from error.__cause__
