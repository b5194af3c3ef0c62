"""Orbits and equilibria as a description and arrays, and back, with their systems checked."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import is_repeated, nans_allowed, repeat, take
from jaxorbit._backend.precision import real_dtype
from jaxorbit._batch import path_probes
from jaxorbit._batch.batch_input import spread_over
from jaxorbit._batch.declared import Declared, declared_by, difference
from jaxorbit._batch.probes import agree, probe
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import (
    Function,
    Skeleton,
    leaf_names,
    number_positions,
    split,
    trace_symmetry,
)
from jaxorbit._dynamics.laws import sizes_of
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.shipped import with_all_fields
from jaxorbit._dynamics.state import Layout
from jaxorbit._dynamics.tracing import trace_system
from jaxorbit._io import descriptions as _descriptions
from jaxorbit._io import shapes as _shapes
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.orbit import DesignConditions, Orbit
from jaxorbit._problems.orbit.sets.columns import Columns, columns_of, from_columns


class Mismatch(Exception):
    """The file is sound, but cannot be opened as asked."""


class Given(NamedTuple):
    """What a file cannot hold, as the caller of `load` has passed it."""

    system: Callable | None
    symmetry: Callable | None
    state: PyTree


def as_batch(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None].copy(), tree)


@nans_allowed()
def _probes(orbits: Orbit, index: int) -> np.ndarray:
    curve = take(orbits._curve, index)
    return np.asarray(probe(curve.field, curve.symmetry, np.nan_to_num(curve.nodes[0])))


def _declared(orbits: Orbit, index: int | None) -> Declared:
    if index is None:
        return declared_by(orbits._curve.field, None)
    curve = take(orbits._curve, index)
    return declared_by(curve.field, curve.nodes[0])


def pack_orbits(orbits: Orbit, prefix: str) -> tuple[dict, Columns]:
    """A batch of orbits as a description and arrays."""
    orbits = jax.tree.map(np.asarray, orbits)
    structure, design, columns = orbits._structure, orbits._design, columns_of(orbits)
    shared = [name for name, column in columns.items() if is_repeated(column)]
    arrays = {name: column[0] if name in shared else column for name, column in columns.items()}
    arrays["x0"] = orbits._curve.nodes[:, 0]
    probed = int(np.argmax(orbits.success)) if len(orbits.period) else None
    if probed is not None:
        arrays["probes"] = _probes(orbits, probed)
        arrays |= path_probes.probes_of(orbits._curve, orbits.success)
    constrained = design is not None and (design.constraints is not None or design.lost_constraints)
    description = {
        "count": len(orbits.period),
        "shared": shared,
        "probed": probed,
        "state": _descriptions.describe_layout(structure.layout),
        "system": _descriptions.describe_owner(structure.system),
        "symmetry": structure.symmetry and _descriptions.describe_owner(structure.symmetry),
        "method": _descriptions.describe_method(orbits._curve.propagator),
        "design": design and _descriptions.describe_formulation(design.formulation),
        "constrained": constrained,
        "declared": _declared(orbits, probed),
    }
    return description, {prefix + name: array for name, array in arrays.items()}


def _with_saved_numbers(
    given: Callable | None, description: dict, columns: Columns, role: str
) -> tuple[Skeleton, tuple]:
    """The structure of `given`, with the first entry's saved numbers in it."""
    saved = description["parameters"]
    if given is None:
        raise Mismatch(
            f"its {role} is {description['name']}, which is not built in. Pass it as `{role}=`"
        )
    paths = leaf_names(given := with_all_fields(given))
    is_int = [type(leaf) is int for leaf in jax.tree.leaves(given)]
    skeleton, leaves = split(
        given, [i for i, path in enumerate(paths) if path in saved and is_int[i]]
    )
    own = [paths[position] for position in number_positions(skeleton)]
    stored = [columns[f"{role}_{index}"] for index in range(len(saved))]
    if own != saved or any(leaf.shape != column.shape[1:] for leaf, column in zip(leaves, stored)):
        raise Mismatch(
            f"it was saved with the {role} {description['name']}, whose parameters are {saved}, but "
            f"the {role} given has {own}, or other shapes. Pass the {role} that it was saved with"
        )
    return skeleton, tuple(np.zeros(column.shape[1:], column.dtype) for column in stored)


def saved_layout(description: dict, state: PyTree) -> Layout:
    try:
        return _descriptions.layout_from(description["state"], state)
    except KeyError:
        raise
    except LookupError as error:
        raise Mismatch(str(error)) from None


def _functions(
    description: dict, columns: Columns, dtype: np.dtype, given: Given
) -> tuple[Dynamics, Function | None, UserStructure]:
    """The field and the symmetry, with zeros for their parameters."""
    system, symmetry, state = given
    if dtype != real_dtype():
        raise Mismatch(
            f"it holds {dtype} and JAX is set to {real_dtype()}. Set the "
            f"environment variable JAX_ENABLE_X64 to {int(real_dtype() == np.float32)}"
        )
    layout = saved_layout(description, state)
    system = _descriptions.built_in_from(description["system"]) if system is None else system
    parts = _with_saved_numbers(system, description["system"], columns, "system")
    symmetry_parts = description["symmetry"] and _with_saved_numbers(
        symmetry, description["symmetry"], columns, "symmetry"
    )
    try:
        field = trace_system(*parts, layout)
        mapping = symmetry_parts and trace_symmetry(*symmetry_parts, layout)
    except (ValueError, TypeError) as error:
        raise Mismatch(f"the system given does not fit it. {str(error).rstrip('.')}") from error
    return field, mapping, UserStructure(layout, parts[0], symmetry_parts and symmetry_parts[0])


def _under(prefix: str, arrays: Columns) -> Columns:
    return {name.removeprefix(prefix): v for name, v in arrays.items() if name.startswith(prefix)}


def _other_equations(description: dict) -> Mismatch:
    return Mismatch(
        f"it was saved with the system {description['system']['name']}, and the system or "
        "symmetry given has other equations or constants, or other resets. Pass the one that it "
        "was saved with"
    )


def _require_declared(description: dict, columns: Columns, found: Declared) -> None:
    saved = description.get("declared")
    if saved is None and "probes" in columns and "probe_values" not in columns:
        # Such a file is older than resets.
        saved = found | {"resets": []}
    if saved is not None and (cause := difference(saved, found)):
        raise Mismatch(
            f"the system given has other equations. It was saved with {cause}. Pass the system "
            f"{description['system']['name']} as it was then"
        )


def unpack_orbits(description: dict, arrays: Columns, prefix: str, given: Given) -> Orbit:
    count, columns = description["count"], _under(prefix, arrays)
    columns |= {name: repeat(columns[name], count) for name in description["shared"]}
    field, mapping, structure = _functions(description, columns, columns["nodes"].dtype, given)
    shapes = _shapes.of_orbits(columns, description, structure.layout.size)
    _shapes.require_shapes(columns, shapes, prefix)
    kind = description.get("declared", {}).get("kind", [ODE.kind])
    if kind != [field.kind]:
        raise Mismatch(f"it was saved with another kind of system ({kind[0]}). Pass that system")
    propagator = _descriptions.method_from(description["method"], field)
    design = description["design"] and DesignConditions(
        None,
        _descriptions.formulation_from(description["design"], propagator),
        description["constrained"],
    )
    field, mapping = spread_over((field, mapping), count, has_axis=False)
    orbits = from_columns(columns, field, mapping, propagator, design, structure)
    probed = description["probed"]
    _require_declared(description, columns, _declared(orbits, probed))
    if probed is not None and not (
        agree(columns["probes"], _probes(orbits, probed))
        and path_probes.match(columns, (orbits._curve.field, orbits._curve.symmetry))
    ):
        raise _other_equations(description)
    return orbits


def pack_equilibrium(
    equilibrium: Equilibrium, prefix: str, visited: np.ndarray | None = None
) -> tuple[dict, Columns]:
    """The system is probed round the equilibrium, or round the states that a branch has `visited`."""
    equilibrium = jax.tree.map(np.asarray, equilibrium)
    structure, field, x = equilibrium._structure, as_batch(equilibrium._field), equilibrium._state
    arrays = {"x": x, "eigenvalues": equilibrium.eigenvalues, "stable": equilibrium.stable}
    arrays |= {"result": equilibrium._result}
    arrays |= {f"system_{index}": leaf for index, leaf in enumerate(field.leaves)}
    with on_host():
        path = x + 0.5 * sizes_of(x) * path_probes.scattered(path_probes.SAMPLES, len(x))
    if visited is not None:
        path[::2] = visited[np.linspace(0, len(visited) - 1, len(path[::2])).astype(int)]
    arrays |= path_probes.probes_along((field, None), [0], [path], [1.0])
    description = {
        "state": _descriptions.describe_layout(structure.layout),
        "system": _descriptions.describe_owner(structure.system),
        "symmetry": None,
        "declared": declared_by(equilibrium._field, x),
    }
    return description, {prefix + name: array for name, array in arrays.items()}


def unpack_equilibrium(
    description: dict, arrays: Columns, prefix: str, given: Given
) -> Equilibrium:
    columns = _under(prefix, arrays)
    field, _, structure = _functions(description, columns, columns["x"].dtype, given)
    shapes = _shapes.of_equilibrium(columns, description, field)
    _shapes.require_shapes(columns, shapes, prefix)
    leaves = tuple(columns[f"system_{index}"][0, ...] for index in range(len(field.leaves)))
    field = dataclasses.replace(field, leaves=leaves)
    _require_declared(description, columns, declared_by(field, columns["x"]))
    if not path_probes.match(columns, (as_batch(field), None)):
        raise _other_equations(description)
    values, stable, result = (columns[name] for name in ("eigenvalues", "stable", "result"))
    x = structure.layout.unflatten(columns["x"])
    return Equilibrium(x, values, stable, result, field, structure)
