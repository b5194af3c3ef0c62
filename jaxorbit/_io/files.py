"""`save` and `load`. The format is described in docs/formats.md."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.atomic import atomic_file
from jaxorbit._backend.blocks import take
from jaxorbit._backend.values import require_concrete
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._io import records as _records
from jaxorbit._io.shapes import WrongShape, require_shapes, require_sound, shapes_of
from jaxorbit._io.solutions import Given, Mismatch, as_batch, pack_orbits, unpack_orbits
from jaxorbit._problems.bifurcation.curve import BifurcationCurve
from jaxorbit._problems.bifurcation.diagram import Diagram
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.columns import Columns
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet, SearchReport

Result = (
    Orbit
    | OrbitSet
    | Branch
    | Equilibrium
    | EquilibriumBranch
    | Bifurcation
    | BifurcationCurve
    | Diagram
    | Trajectory
    | list[Trajectory]
    | list[Bifurcation]
)

_FORMAT = "jaxorbit"
# The version in which each kind is written, and up to which it is read.
_VERSIONS = dict.fromkeys((Orbit, OrbitSet, Branch), 1) | dict.fromkeys(_records.RESULTS, 2)
_VERSIONS |= dict.fromkeys((Trajectory, list), 3)
# These are written in the next if they hold a connection, which an older release cannot read.
_WITH_CONNECTION = dict.fromkeys((Bifurcation, BifurcationCurve), 3)


def save(path: str | os.PathLike, result: Result) -> None:
    """Write `result` to `path` as an `.npz` archive, under exactly that name.

    The file holds numbers and text only. It replaces an existing one atomically.

    Args:
        path: The file.
        result: An `Orbit`, `OrbitSet`, `Branch`, `Equilibrium`, `EquilibriumBranch`, `Bifurcation`,
            `BifurcationCurve` or `Diagram`, of an ODE or of a `Map`; a `Trajectory`; or a list of
            trajectories or bifurcations, as from `manifold` or `limits`.

    Raises:
        TypeError: If `result` is none of those.
        ValueError: If it is traced, or a batch from `vmap`.
        OSError: If `path` cannot be written, as when its folder is missing.

    Example:
        >>> import tempfile
        >>> orbit = jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 6.7)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jo.save(f"{folder}/orbit.npz", orbit)
        ...     with np.load(f"{folder}/orbit.npz") as arrays:
        ...         print(arrays["period"].round(6))
        [6.663287]
    """
    items = result if type(result) is list else []
    if type(result) not in _VERSIONS or not set(map(type, items)) <= {Trajectory, Bifurcation}:
        raise TypeError(
            "`save(path, result)` takes an Orbit, OrbitSet or Branch, an Equilibrium or a branch of "
            "them, a Bifurcation, BifurcationCurve or Diagram, a Trajectory, or a list of trajectories "
            f"or bifurcations; not this {type(result).__name__}."
        )
    require_concrete(result, "save")
    header: dict = {
        "format": _FORMAT,
        "version": _VERSIONS[type(result)],
        "kind": type(result).__name__,
    }
    if isinstance(result, Orbit) and np.ndim(result.period):
        raise ValueError(
            "This Orbit is a batch from `vmap`. Save the OrbitSet from `find_orbits` instead."
        )
    if header["version"] >= 2:
        arrays: Columns = {}
        header["record"] = _records.encode(result, "", arrays)
        if any(name.endswith("connection.nodes") for name in arrays):
            header["version"] = (_VERSIONS | _WITH_CONNECTION)[type(result)]
    elif isinstance(result, Orbit):
        header["orbits"], arrays = pack_orbits(as_batch(result), "")
    elif isinstance(result, OrbitSet):
        header["orbits"], arrays = pack_orbits(result._orbits, "")
        header["report"] = result.report and dataclasses.asdict(result.report)
    elif isinstance(result, Branch):
        header["orbits"], arrays = pack_orbits(result.orbits._orbits, "")
        arrays |= {"values": result.values, "stable": result.stable}
        header |= {"parameter": result.parameter, "stop_reasons": result.stop_reasons}
        header |= {"span": result._span, "tol": result._tol, "bifurcations": []}
        header["unresolved"] = result.unresolved
        for index, point in enumerate(result.bifurcations):
            description, own = pack_orbits(as_batch(point.orbit), f"bifurcation_{index}_")
            header["bifurcations"].append(
                {"kind": point.kind, "value": point.value, "orbit": description}
            )
            arrays |= own | {f"bifurcation_{index}_direction": point._direction}
    header["shapes"] = shapes_of(arrays)
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def _read(path: str | os.PathLike) -> tuple[dict, Columns]:
    with open(os.path.expanduser(path), "rb") as file:
        start = file.read(len(b"jaxorbit checkpoint"))
        if start == b"jaxorbit checkpoint":
            raise Mismatch("it is a checkpoint. Resume it with `find_orbits(..., checkpoint=)`")
        if start and not b"PK\x03\x04".startswith(start[:4]):
            raise Mismatch("it is not a file written by `jaxorbit.save`")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            text = archive["header"] if "header" in archive else np.zeros(0)
            is_ours = text.dtype.kind == "U" and f'"format": "{_FORMAT}"' in str(text)
            if not is_ours:
                raise Mismatch("it is not a file written by `jaxorbit.save`")
            header = json.loads(str(text))
            known = {
                kind.__name__: version for kind, version in (_VERSIONS | _WITH_CONNECTION).items()
            }
            newest = known.get(header["kind"], max(known.values()))
            if header["version"] > newest:
                raise Mismatch(
                    f"it has format {header['version']}, and this jaxorbit reads its kind up to "
                    f"format {newest}. Upgrade to a newer jaxorbit"
                )
            return header, dict(archive)


def load(
    path: str | os.PathLike,
    system: Callable | None = None,
    *,
    symmetry: Callable | None = None,
    state: PyTree = None,
) -> Result:
    """Read a result that `save` wrote. No code in a file is ever run.

    Args:
        path: The file.
        system: The system or `Map`, unless it is one of `jaxorbit.systems`. Its parameters take
            their saved values, and its equations are checked against the file.
        symmetry: Likewise, if the orbit has one.
        state: Any state, if states are instances of a class of your own.

    Returns:
        The result, of the class that was saved, with every number as it was.

    Raises:
        ValueError: If `save` did not write the file, or it is damaged or of a newer format; or if a
            `system`, `symmetry` or `state` that it needs is missing or does not match it.
        OSError: If it cannot be opened.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jo.save(f"{folder}/orbit.npz", jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 6.7))
        ...     orbit = jo.load(f"{folder}/orbit.npz")
        >>> print(f"{orbit.system.mu:.1f} {orbit.period:.6f}")
        1.0 6.663287
    """
    try:
        header, arrays = _read(path)
        require_shapes(arrays, header.get("shapes", {}))
        given = Given(system, symmetry, state)
        if header["version"] >= 2:
            return _records.decode(header["record"], "", arrays, given)
        unpack = lambda description, prefix: unpack_orbits(description, arrays, prefix, given)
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
        for index, point in enumerate(bifurcations):
            require_sound(point, f"bifurcation_{index}_")
        reasons = tuple(header["stop_reasons"])
        branch = Branch(
            parameter,
            arrays["values"],
            OrbitSet(orbits),
            arrays["stable"],
            bifurcations,
            reasons,
            span,
            header["tol"],
            tuple(map(tuple, header.get("unresolved", ()))),
        )
        require_sound(branch, "")
        return branch
    except Mismatch as error:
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
        cause = str(error) if isinstance(error, WrongShape) else repr(error)
        raise ValueError(
            f"Cannot load {path}: it is cut short or damaged ({cause}). Restore it from a copy."
        ) from error
