"""The shapes that a file's arrays must have.

A header lists them all, unless it is an early one. Most also follow from each other.
"""

from collections.abc import Mapping

import numpy as np

from jaxorbit._batch import path_probes
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._problems.bifurcation.critical import extras
from jaxorbit._problems.bifurcation.curve import BifurcationCurve, SpecialPoint
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.sets.columns import Columns
from jaxorbit._propagation.curve import node_count

Shapes = dict[str, tuple[int, ...]]


class WrongShape(ValueError):
    pass


def shapes_of(arrays: Columns) -> Shapes:
    return {name: np.shape(array) for name, array in arrays.items()}


def require_shapes(arrays: Mapping[str, object], shapes: Shapes, prefix: str = "") -> None:
    for name, shape in shapes.items():
        if (found := np.shape(arrays[name])) != tuple(shape):  # type: ignore[call-overload]
            raise WrongShape(f"`{prefix}{name}` has the shape {found}, not {tuple(shape)}")


def _shared(columns: Columns, description: dict, count: int, size: int) -> Shapes:
    """Of the parameters and the probes. The system given decides the rest of their shapes."""
    owners = [role for role in ("system", "symmetry") if description[role]]
    names = [f"{role}_{i}" for role in owners for i in range(len(description[role]["parameters"]))]
    shapes = {name: (count, *columns[name].shape[1:]) for name in names}
    if any(name in columns for name in path_probes.NAMES):
        paths = len(columns["probe_entries"])
        shapes |= {"probe_entries": (paths,), "probe_periods": (paths,)}
        shapes["probe_states"] = (paths, path_probes.SAMPLES, size)
        shapes["probe_values"] = (paths + 1, *columns["probe_values"].shape[1:])
    return shapes


def of_orbits(columns: Columns, description: dict, size: int) -> Shapes:
    count, segments = description["count"], columns["nodes"].shape[1]
    numbers = "period residual error iterations result mesh_tolerance mesh_probe_tolerance"
    return (
        {"nodes": (count, segments, size), "node_times": (count, segments + 1)}
        | dict.fromkeys(numbers.split(), (count,))
        | dict.fromkeys(("x0", "mesh_scale", "mesh_keeps_sign"), (count, size))
        | _shared(columns, description, count, size)
    )


def of_equilibrium(columns: Columns, description: dict, field: Dynamics) -> Shapes:
    size, most = field.size, field.dimension
    eigenvalues = most if max(size, most) <= DENSE_LIMIT else len(columns["eigenvalues"])
    shapes: Shapes = {"x": (size,), "eigenvalues": (eigenvalues,), "stable": (), "result": ()}
    return shapes | _shared(columns, description, 1, size)


def _size(point: Bifurcation) -> int:
    return point._solution._structure.layout.size


def _of_bifurcation(point: Bifurcation) -> Shapes:
    size = _size(point)
    shapes: Shapes = dict.fromkeys(("value", "span", "supercritical", "pair"), ())
    if point.orbit is None:
        return shapes | {"sizes": (size,), "direction": (size + 1,)}
    if point.orbit._design is None and point._direction is not None:
        # Whole nodes, the period unless it is the forcing's, and the parameter.
        scalars = 1 + point.orbit._curve.field.is_autonomous
        shapes["direction"] = (node_count(point.orbit._curve) * size + scalars,)
    return shapes


def _of_connection(point: Bifurcation) -> Shapes:
    count, size = len(point._connection.times), _size(point)
    shapes: Shapes = {
        "times": (count,),
        "nodes": (count, size),
        "target": (size,),
        "scale": (size,),
    }
    shapes |= dict.fromkeys(("tolerance", "error"), ())
    return {f"connection.{name}": shape for name, shape in shapes.items()}


def _of_curve(curve: BifurcationCurve) -> Shapes:
    count, scales = len(curve), _size(curve._source) + 1 + extras(curve.kind)
    is_local = curve._source.orbit is None and curve._source._connection is None
    width = scales + 1 if is_local else curve._trace.vectors.shape[-1]
    shapes: Shapes = {"values": (count, 2), "trace.scales": (count, scales)}
    return shapes | dict.fromkeys(("trace.vectors", "trace.directions"), (count, width))


def require_sound(record: object, prefix: str) -> None:
    """Check the arrays that `record` holds itself, against its orbits or equilibria."""
    fields = {name.removeprefix("_"): value for name, value in vars(record).items()}
    shapes: Shapes = {}
    if isinstance(record, Branch):
        shapes = dict.fromkeys(("values", "stable"), (len(record.orbits),))
    elif isinstance(record, EquilibriumBranch):
        count, size = len(record), record._start._structure.layout.size
        shapes = dict.fromkeys(("values", "stable"), (count,)) | {"directions": (count, size + 1)}
        shapes |= dict.fromkeys(("states", "scales"), (count, size))
    elif isinstance(record, Bifurcation):
        shapes = {k: v for k, v in _of_bifurcation(record).items() if fields[k] is not None}
        if record._connection is not None:
            fields |= {f"connection.{name}": v for name, v in vars(record._connection).items()}
            shapes |= _of_connection(record)
    elif isinstance(record, BifurcationCurve):
        fields |= {f"trace.{name}": value for name, value in vars(record._trace).items()}
        shapes = _of_curve(record)
    elif isinstance(record, SpecialPoint):
        shapes = {"values": (2,)}
    require_shapes(fields, shapes, prefix)
