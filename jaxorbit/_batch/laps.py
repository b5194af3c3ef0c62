"""Entries of a sweep that have gone round their orbit several times."""

import numpy as np

from jaxorbit._backend.blocks import take
from jaxorbit._batch.results import are_found
from jaxorbit._problems.orbit.minimal_period import first_lap
from jaxorbit._problems.orbit.sets.columns import IMPLICIT, Columns, curve_from
from jaxorbit._problems.orbit.stiffness import stiff_propagator
from jaxorbit._problems.orbit.task import OrbitTask


def with_single_laps(tasks: OrbitTask, indices: np.ndarray, columns: Columns) -> Columns:
    """The `columns` of these entries, with each orbit traversed once."""
    formulation = tasks.formulation
    if formulation.period != "free" or tasks.symmetry is not None or tasks.constraints is not None:
        return columns
    own = {name: np.array(columns[name]) for name in ("period", "nodes", "node_times")}
    for row in np.flatnonzero(are_found(columns)).tolist():
        one, field = take(columns, row), take(tasks.field, int(indices[row]))
        propagator = stiff_propagator(field) if one.get(IMPLICIT) else formulation.propagator
        lap = first_lap(curve_from(one, field, None, propagator), np.True_, one["error"])
        own["period"][row], own["nodes"][row] = lap.period, lap.nodes
        own["node_times"][row] = lap.times
    return {**columns, **own}
