"""`save` and `load`. The format is described in docs/files.md."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.atomic import atomic_file
from .._backend.blocks import is_repeated, nans_allowed, repeat, take
from .._batch import path_probes
from .._batch.batch_input import spread_over
from .._batch.columns import Columns, columns_of, from_columns
from .._batch.orbit_set import OrbitSet, SearchReport
from .._batch.probes import agree, probe
from .._continuation.branch import Bifurcation, Branch
from .._model.function import (
    Skeleton,
    leaf_names,
    number_positions,
    split,
    trace_symmetry,
    trace_system,
)
from .._model.precision import real_dtype
from .._model.shipped import with_all_fields
from .._model.state import is_traced
from .._orbit.orbit import DesignConditions, Orbit, UserStructure
from . import descriptions as _descriptions

_FORMAT, _VERSION = "jaxorbit", 1


class _Mismatch(Exception):
    """The file is sound, but cannot be opened as asked."""


@nans_allowed()
def _probes(orbits: Orbit, index: int) -> np.ndarray:
    curve = take(orbits._curve, index)
    return np.asarray(probe(curve.field, curve.symmetry, np.nan_to_num(curve.nodes[0])))


def _pack(orbits: Orbit, prefix: str) -> tuple[dict, Columns]:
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
        "method": _descriptions.describe_method(orbits._curve.method),
        "design": design and _descriptions.describe_formulation(design.formulation),
        "constrained": constrained,
    }
    return description, {prefix + name: array for name, array in arrays.items()}


def save(path: str | os.PathLike, result: Orbit | OrbitSet | Branch) -> None:
    """Write `result` to `path` as an `.npz` archive, under exactly that name.

    The file holds numbers and text only. It replaces an existing one atomically.
    """
    if not isinstance(result, Orbit | OrbitSet | Branch):
        raise TypeError(
            f"`save(path, result)` takes an Orbit, OrbitSet or Branch, not {type(result).__name__}."
        )
    if is_traced(result):
        raise ValueError("`save` needs concrete values. Call it outside `jit`, `vmap` and `grad`.")
    as_batch = lambda orbit: jax.tree.map(lambda leaf: np.asarray(leaf)[None].copy(), orbit)
    header: dict = {"format": _FORMAT, "version": _VERSION, "kind": type(result).__name__}
    if isinstance(result, Orbit) and np.ndim(result.period):
        raise ValueError(
            "This Orbit is a batch from `vmap`. Save the OrbitSet from `find_orbits` instead."
        )
    if isinstance(result, Orbit):
        header["orbits"], arrays = _pack(as_batch(result), "")
    elif isinstance(result, OrbitSet):
        header["orbits"], arrays = _pack(result._orbits, "")
        header["report"] = result.report and dataclasses.asdict(result.report)
    else:
        header["orbits"], arrays = _pack(result.orbits._orbits, "")
        arrays |= {"values": result.values, "stable": result.stable}
        header |= {"parameter": result.parameter, "stop_reasons": result.stop_reasons}
        header |= {"span": result._span, "tol": result._tol, "bifurcations": []}
        for index, point in enumerate(result.bifurcations):
            description, own = _pack(as_batch(point.orbit), f"bifurcation_{index}_")
            header["bifurcations"].append(
                {"kind": point.kind, "value": point.value, "orbit": description}
            )
            arrays |= own | {f"bifurcation_{index}_direction": point._direction}
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def _with_saved_numbers(
    given: Any, description: dict, columns: Columns, role: str
) -> tuple[Skeleton, tuple]:
    """The structure of `given`, with the first entry's saved numbers in it."""
    saved = description["parameters"]
    if given is None:
        raise _Mismatch(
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
        raise _Mismatch(
            f"it was saved with the {role} {description['name']}, whose parameters are {saved}, but "
            f"the {role} given has {own}, or other shapes. Pass the {role} that it was saved with"
        )
    return skeleton, tuple(np.zeros(column.shape[1:], column.dtype) for column in stored)


def _unpack(
    description: dict, arrays: Columns, prefix: str, system: Any, symmetry: Any, state: Any
) -> Orbit:
    count = description["count"]
    columns = {
        name.removeprefix(prefix): v for name, v in arrays.items() if name.startswith(prefix)
    }
    columns |= {name: repeat(columns[name], count) for name in description["shared"]}
    if columns["nodes"].dtype != real_dtype():
        raise _Mismatch(
            f"it holds {columns['nodes'].dtype} and JAX is set to {real_dtype()}. Set the "
            f"environment variable JAX_ENABLE_X64 to {int(real_dtype() == np.float32)}"
        )
    try:
        layout = _descriptions.layout_from(description["state"], state)
    except KeyError:
        raise
    except LookupError as error:
        raise _Mismatch(str(error)) from None
    system = _descriptions.built_in_from(description["system"]) if system is None else system
    parts = _with_saved_numbers(system, description["system"], columns, "system")
    symmetry_parts = description["symmetry"] and _with_saved_numbers(
        symmetry, description["symmetry"], columns, "symmetry"
    )
    try:
        field = trace_system(*parts, layout)
        mapping = symmetry_parts and trace_symmetry(*symmetry_parts, layout)
    except (ValueError, TypeError) as error:
        raise _Mismatch(f"the system given does not fit it. {str(error).rstrip('.')}") from error

    method = _descriptions.method_from(description["method"])
    design = description["design"] and DesignConditions(
        None,
        _descriptions.formulation_from(description["design"], method),
        description["constrained"],
    )
    structure = UserStructure(layout, parts[0], symmetry_parts and symmetry_parts[0])
    field, mapping = spread_over((field, mapping), count, has_axis=False)
    orbits = from_columns(columns, field, mapping, method, design, structure)
    if any(len(leaf) != count for leaf in jax.tree.leaves(orbits)):
        raise ValueError("its arrays differ in length")
    probed = description["probed"]
    if probed is not None and not (
        agree(columns["probes"], _probes(orbits, probed))
        and path_probes.match(columns, (orbits._curve.field, orbits._curve.symmetry))
    ):
        raise _Mismatch(
            f"it was saved with the system {description['system']['name']}, and the system or "
            "symmetry given has other equations or constants. Pass the one that it was saved with"
        )
    return orbits


def _read(path: str | os.PathLike) -> tuple[dict, Columns]:
    with open(os.path.expanduser(path), "rb") as file:
        start = file.read(len(b"jaxorbit checkpoint"))
        if start == b"jaxorbit checkpoint":
            raise _Mismatch("it is a checkpoint. Resume it with `find_orbits(..., checkpoint=)`")
        if start and not b"PK\x03\x04".startswith(start[:4]):
            raise _Mismatch("it is not a file written by `jaxorbit.save`")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            text = archive["header"] if "header" in archive else np.zeros(0)
            is_ours = text.dtype.kind == "U" and f'"format": "{_FORMAT}"' in str(text)
            if not is_ours:
                raise _Mismatch("it is not a file written by `jaxorbit.save`")
            header = json.loads(str(text))
            if header["version"] > _VERSION:
                raise _Mismatch(
                    f"it has format {header['version']}, and this jaxorbit reads up to format "
                    f"{_VERSION}. Upgrade to a newer jaxorbit"
                )
            return header, dict(archive)


def load(
    path: str | os.PathLike,
    system: Callable | None = None,
    *,
    symmetry: Callable | None = None,
    state: Any = None,
) -> Any:
    """Read an `Orbit`, `OrbitSet` or `Branch` that `save` wrote. No code in a file is ever run.

    Args:
        path: The file.
        system: The system, unless it is one of `jaxorbit.systems`. Its parameters take their
            saved values, and its equations are checked against the file.
        symmetry: Likewise, if the orbit has one.
        state: Any state, if states are instances of a class of your own.
    """
    try:
        header, arrays = _read(path)
        unpack = lambda description, prefix: _unpack(
            description, arrays, prefix, system, symmetry, state
        )
        orbits = unpack(header["orbits"], "")
        if header["kind"] == "Orbit":
            return take(orbits, 0)
        if header["kind"] == "OrbitSet":
            return OrbitSet(orbits, header["report"] and SearchReport(**header["report"]))
        parameter, span = header["parameter"], header["span"]
        bifurcations = [
            Bifurcation(
                point["kind"],
                parameter,
                point["value"],
                take(unpack(point["orbit"], f"bifurcation_{index}_"), 0),
                arrays[f"bifurcation_{index}_direction"],
                span,
            )
            for index, point in enumerate(header["bifurcations"])
        ]
        reasons = tuple(header["stop_reasons"])
        return Branch(
            parameter,
            arrays["values"],
            OrbitSet(orbits),
            arrays["stable"],
            bifurcations,
            reasons,
            span,
            header["tol"],
        )
    except _Mismatch as error:
        raise ValueError(f"Cannot load {path}: {error}.") from error.__cause__
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        IndexError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"Cannot load {path}: it is cut short or damaged ({error!r}). Restore it from a copy."
        ) from error
