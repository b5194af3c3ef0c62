"""Orbits as named arrays: the form in which batches, checkpoints and files hold them."""

import dataclasses
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.orbit import DesignConditions, Orbit
from jaxorbit._problems.orbit.shooting.problem import Formulation
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.propagator import Propagator

Columns = dict[str, Array]
_F = TypeVar("_F", bound=Function)
# Marks the orbits that took the implicit scheme unasked. It exists only once there is one.
IMPLICIT = "went_implicit"


def to_columns(
    curve: Curve, residual: Array, error: Array, iterations: Array, result: Array
) -> Columns:
    columns = {
        "period": curve.period,
        "nodes": curve.nodes,
        "node_times": curve.times,
        "residual": residual,
        "error": error,
        "iterations": iterations,
        "result": result,
    }
    columns |= {f"mesh_{name}": value for name, value in curve.accuracy._asdict().items()}
    columns |= {f"system_{index}": leaf for index, leaf in enumerate(curve.field.leaves)}
    if curve.symmetry is not None:
        columns |= {f"symmetry_{index}": leaf for index, leaf in enumerate(curve.symmetry.leaves)}
    return columns


def columns_of(orbit: Orbit) -> Columns:
    return to_columns(orbit._curve, orbit.residual, orbit.error, orbit.iterations, orbit._result)


def varying(formulation: Formulation, columns: Columns) -> Columns:
    """Without the parameters that the solve leaves as they were."""
    freed = {f"system_{slot.leaf}" for slot in formulation.free_system}
    return {k: v for k, v in columns.items() if k in freed or not k.startswith("system_")}


def curve_from(
    columns: Mapping[str, Array], field: Dynamics, symmetry: Function | None, propagator: Propagator
) -> Curve:
    """A parameter with no column keeps its value in `field` or `symmetry`."""

    def updated(function: _F, prefix: str) -> _F:
        leaves = (columns.get(f"{prefix}_{i}", leaf) for i, leaf in enumerate(function.leaves))
        return dataclasses.replace(function, leaves=tuple(leaves))

    # Earlier releases saved no refinements.
    columns = {"mesh_refinements": np.zeros(np.shape(columns["period"]), np.int32), **columns}
    return Curve(
        updated(field, "system"),
        None if symmetry is None else updated(symmetry, "symmetry"),
        columns["nodes"],
        columns["node_times"],
        columns["period"],
        Accuracy(*(columns[f"mesh_{name}"] for name in Accuracy._fields)),
        propagator,
    )


def from_columns(
    columns: Mapping[str, Array],
    field: Dynamics,
    symmetry: Function | None,
    propagator: Propagator,
    design: DesignConditions | None,
    structure: UserStructure,
) -> Orbit:
    curve = curve_from(columns, field, symmetry, propagator)
    x0 = structure.layout.unflatten(curve.nodes[..., 0, :])
    names = "residual", "error", "iterations", "result"
    residual, error, iterations, result = (columns[name] for name in names)
    return Orbit(x0, residual, error, iterations, result, curve, design, structure)
