"""Format 2: a result as a tree of records, whose orbits and equilibria are stored as in format 1.

Only the classes listed here are ever built from a file.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxorbit._backend.blocks import take
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._io.shapes import require_sound
from jaxorbit._io.solutions import (
    Given,
    as_batch,
    pack_equilibrium,
    pack_orbits,
    unpack_equilibrium,
    unpack_orbits,
)
from jaxorbit._io.trajectories import pack_trajectory, unpack_trajectory
from jaxorbit._problems.bifurcation.curve import BifurcationCurve, SpecialPoint, Trace
from jaxorbit._problems.bifurcation.diagram import Diagram
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.connection.connection import Connection
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.columns import Columns
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet

RESULTS = (Equilibrium, EquilibriumBranch, Bifurcation, BifurcationCurve, Diagram)
_RECORDS = {
    kind.__name__: kind
    for kind in (
        Branch,
        EquilibriumBranch,
        Bifurcation,
        BifurcationCurve,
        SpecialPoint,
        Trace,
        Diagram,
        Connection,
    )
}


def _stored(kind: type) -> list[str]:
    """The fields that it is made from, without what it works out itself."""
    return [field.name for field in dataclasses.fields(kind) if field.init]


def _solution(
    value: Orbit | OrbitSet | Equilibrium,
    prefix: str,
    arrays: Columns,
    visited: np.ndarray | None = None,
) -> dict:
    if isinstance(value, OrbitSet):
        description, own = pack_orbits(value._orbits, prefix)
    elif np.ndim(value._result):
        raise ValueError("This result is a batch from `vmap`. Save its entries one by one.")
    elif isinstance(value, Orbit):
        description, own = pack_orbits(as_batch(value), prefix)
    else:
        description, own = pack_equilibrium(value, prefix, visited)
    arrays |= own
    return {type(value).__name__: description}


def encode(value: object, prefix: str, arrays: Columns) -> object:
    """`value` as JSON. Its arrays are added to `arrays`, each named by its path from `prefix` on."""
    if isinstance(value, Orbit | OrbitSet | Equilibrium):
        return _solution(value, prefix, arrays)
    if isinstance(value, Trajectory):
        return {"Trajectory": pack_trajectory(value, prefix, arrays)}
    if isinstance(value, np.ndarray | jax.Array):
        arrays[prefix.removesuffix(".")] = np.asarray(value)
        return {"array": None}
    if type(value) is list or type(value) is tuple:
        items = [encode(item, f"{prefix}{index}.", arrays) for index, item in enumerate(value)]
        return {type(value).__name__: items}
    if not dataclasses.is_dataclass(value):
        return value.item() if isinstance(value, np.generic) else value

    # The names in a file do not say which fields are private.
    fields = {name.removeprefix("_"): getattr(value, name) for name in _stored(type(value))}
    fields.pop("test", None)
    record: dict[str, object] = {}
    if isinstance(value, EquilibriumBranch):
        fields["states"] = value._vectors[:, :-1].astype(value._start._state.dtype)
        record["start"] = _solution(
            fields.pop("start"), f"{prefix}start.", arrays, fields["states"]
        )
    elif isinstance(value, Diagram):
        everything = [point for branch in value.branches for point in branch.bifurcations]
        fields["bifurcations"] = [everything.index(point) for point in value.bifurcations]
    record |= {name: encode(item, f"{prefix}{name}.", arrays) for name, item in fields.items()}
    return {type(value).__name__: record}


def decode(node: object, prefix: str, arrays: Columns, given: Given) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        return arrays[prefix.removesuffix(".")]
    if kind in ("list", "tuple"):
        items = [decode(item, f"{prefix}{i}.", arrays, given) for i, item in enumerate(content)]
        return items if kind == "list" else tuple(items)
    if kind == "Trajectory":
        return unpack_trajectory(content, arrays, prefix, given)
    if kind == "Equilibrium":
        return unpack_equilibrium(content, arrays, prefix, given)
    if kind in ("Orbit", "OrbitSet"):
        orbits = unpack_orbits(content, arrays, prefix, given)
        return take(orbits, 0) if kind == "Orbit" else OrbitSet(orbits)

    fields = {
        name: decode(item, f"{prefix}{name}.", arrays, given) for name, item in content.items()
    }
    if kind == "Diagram":
        everything = [point for branch in fields["branches"] for point in branch.bifurcations]
        fields["bifurcations"] = [everything[index] for index in fields["bifurcations"]]
    names = _stored(_RECORDS[kind])
    fields = {"unresolved": (), "connection": None} | fields | {"test": None}
    record = _RECORDS[kind](**{name: fields[name.removeprefix("_")] for name in names})
    require_sound(record, prefix)
    if isinstance(record, EquilibriumBranch):
        states = record._start._structure.layout.unflatten(record.states)
        return dataclasses.replace(record, states=states)
    return record
