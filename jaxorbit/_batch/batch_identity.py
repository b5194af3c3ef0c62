"""What the results of a batch depend on: its numbers, its options, and how its functions act."""

import hashlib

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import take
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.precision import real
from jaxorbit._batch import path_probes
from jaxorbit._batch.probes import probe
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.pointwise import forcing_period
from jaxorbit._problems.orbit.sets.columns import Columns
from jaxorbit._problems.orbit.task import OrbitTask, first_states
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.runge_kutta.scheme import solver_name


def identity_of(tasks: OrbitTask) -> Columns:
    """The part that every format of checkpoint holds."""
    formulation, source = tasks.formulation, tasks.source
    guesses = (source.nodes, source.times, source.period) if isinstance(source, Curve) else source
    symmetry_leaves = () if tasks.symmetry is None else tasks.symmetry.leaves
    numbers = (guesses, tasks.period, tasks.tol, tasks.field.leaves, symmetry_leaves)
    digest = hashlib.sha256()
    for column in jax.tree.leaves(numbers):
        # Most are one value repeated, which can be large.
        repeated = column.strides[0] == 0 or bool(np.all(column == column[:1]))
        digest.update(repr(column.shape).encode())
        digest.update(np.ascontiguousarray(column[:1] if repeated else column).tobytes())
    options = (
        formulation.fixed,
        formulation.period,
        [tuple(slot) for slot in formulation.free_system + formulation.free_symmetry],
        formulation.closure_points,
        None if formulation.splits_segments else tasks.capacity,
        formulation.propagator.steps,
        type(formulation.propagator.solver).__name__,
        int(tasks.max_iterations[0]),
    )
    digest.update(repr(options).encode())
    task = take(tasks, 0)
    x = np.nan_to_num(first_states(task.source))
    identity = {
        "digest": np.array(digest.hexdigest()),
        "probes": probe(task.field, task.symmetry, x),
    }
    if task.constraints is not None:
        one = real(1)
        accuracy = Accuracy(1e-12 * one, 1e-9 * one, abs(x) + 1, real(np.zeros(len(x))) > 0)
        nodes, times = np.tile(x, (task.capacity, 1)), np.minimum(np.arange(task.capacity + 1), one)
        values = task.constraints(
            task.field, task.symmetry, nodes, times.astype(x.dtype), one / 64, accuracy
        )
        identity["constraint_probes"] = np.stack([values, np.ones_like(values)])
    return {name: np.asarray(value) for name, value in identity.items()}


def whole_solver(tasks: OrbitTask) -> Columns:
    return {"solver": np.array(solver_name(tasks.formulation.propagator.solver))}


def probes_round_guesses(tasks: OrbitTask) -> Columns:
    """No path is known yet, so a cloud about each guess stands for it."""
    functions, size = (tasks.field, tasks.symmetry), tasks.field.size
    entries = path_probes.chosen_entries(functions, np.arange(len(tasks.tol)), size)
    states, periods = [], []
    for index in entries:
        task = take(tasks, index)
        xs = task.source.nodes if isinstance(task.source, Curve) else task.source[-1]
        xs = np.nan_to_num(xs, posinf=0, neginf=0).reshape(-1, size)
        xs = xs[np.arange(path_probes.SAMPLES) * len(xs) // path_probes.SAMPLES]
        states.append(xs + (abs(xs).max() or 1) * path_probes.scattered(*xs.shape) ** 3)
        cycle = forcing_period(task.field) if task.field.is_forced else 1
        periods.append(cycle if task.period is None else task.period)
    return path_probes.probes_along(functions, entries, states, periods)


@Kernel
def _constraint_values(constraints: Function, *parts: PyTree) -> Array:
    return constraints(*parts)


def constraint_probes(tasks: OrbitTask, curves: Curve, entries: np.ndarray) -> np.ndarray:
    """The constraints on curves beside those of `entries`, where they are not zero."""
    rows = []
    for index in entries:
        constraints, curve = take((tasks.constraints, curves), int(index))
        nodes, period = real(1.001 * curve.nodes), real(1.001 * curve.period)
        functions = map(path_probes.nudged, (curve.field, curve.symmetry))
        with on_host():
            parts = *functions, nodes, curve.times, period, curve.accuracy
            rows.append(_constraint_values(constraints, *parts))
    # The last row sets the scale of the comparison, which must allow for an integration's error.
    return real([*rows, 1e3 * (1 + abs(np.nan_to_num(rows)).max(0))])
