"""The checkpoint of a batch: an append-only log, so that a kill can only tear its last record."""

import contextlib
import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NoReturn

import jax
import numpy as np

from jaxorbit._backend.atomic import writable_path
from jaxorbit._backend.blocks import take
from jaxorbit._backend.locking import sole_writer
from jaxorbit._batch import path_probes
from jaxorbit._batch.batch_identity import (
    constraint_probes,
    identity_of,
    probes_round_guesses,
    whole_solver,
)
from jaxorbit._batch.declared import Declared, declared_by, difference
from jaxorbit._batch.probes import agree
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.sets.columns import IMPLICIT, Columns, curve_from
from jaxorbit._problems.orbit.task import OrbitTask, first_states
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.ode import stiff_propagator

_MAGIC = b"jaxorbit checkpoint "
_VERSION = 2
_LENGTH_BYTES = 8
_PROBED_ENTRIES = 8
_NOT_RESULTS = ("start", "digest", "constraint_probes", *path_probes.NAMES)
_ANOTHER_PROBLEM = "is the checkpoint of another problem (system, guesses, sweep or options)"
_IN_USE = "is being written by another run. Wait for that one to end, or pass another path."


def _encode(columns: Columns) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **columns)
    return buffer.tell().to_bytes(_LENGTH_BYTES, "little") + buffer.getvalue()


def _read_record(file: BinaryIO, end: int) -> Columns | None:
    """The next record, or None if it is missing or torn."""
    length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
    if not 0 < length <= end - file.tell():
        return None
    try:
        with np.load(io.BytesIO(file.read(length)), allow_pickle=False) as archive:
            return dict(archive)
    except (zipfile.BadZipFile, ValueError, EOFError, OSError):
        return None


@by_kind("field")
def nodes_in_record(tasks: OrbitTask, record: Columns) -> int:
    """How many each of its orbits should have."""
    return tasks.capacity


def _has_one_row_each(record: Columns, tasks: OrbitTask) -> bool:
    """Whether each result has a row of the right width for each entry. NumPy would spread one."""
    size, room = tasks.field.size, nodes_in_record(tasks, record)
    rows = {"nodes": (room, size), "node_times": (room + 1,)}
    rows |= dict.fromkeys(("mesh_scale", "mesh_keeps_sign"), (size,))
    for role, function in ("system", tasks.field), ("symmetry", tasks.symmetry):
        leaves = function.leaves if function else ()
        rows |= {f"{role}_{index}": leaf.shape[1:] for index, leaf in enumerate(leaves)}
    count, names = record["result"].size, record.keys() - set(_NOT_RESULTS)
    return all(record[name].shape == (count, *rows.get(name, ())) for name in names)


@contextlib.contextmanager
def open_checkpoint(path: str | os.PathLike, tasks: OrbitTask) -> Iterator["Checkpoint"]:
    """The checkpoint at `path`, which no other run can write to until this one is done."""
    target, identity = writable_path(path), identity_of(tasks)
    is_read_only = target.exists() and not os.access(target, os.W_OK)
    with contextlib.ExitStack() as stack:
        file: BinaryIO = io.BytesIO()
        if jax.process_index() == 0 and not is_read_only:
            file = stack.enter_context(target.open("a+b"))
            if not stack.enter_context(sole_writer(file)):
                raise ValueError(f"{path} {_IN_USE}")
        elif target.exists():
            file = stack.enter_context(target.open("rb"))
        yield Checkpoint(Path(path), tasks, identity, file)


@dataclasses.dataclass
class Checkpoint:
    path: Path
    tasks: OrbitTask
    identity: Columns
    file: BinaryIO
    # How many entries the file holds, and in how many bytes.
    done: int = 0
    length: int = 0

    def resume(self) -> Iterator[Columns]:
        """The finished chunks in order. Leaves the file ready for `append`."""
        end = self.file.seek(0, os.SEEK_END)
        if end == 0:
            if jax.process_index() == 0:
                header = self.identity | whole_solver(self.tasks) | probes_round_guesses(self.tasks)
                header["declared"] = np.array(json.dumps(self._declared()))
                self._write(_MAGIC + b"%d\n" % _VERSION + _encode(header))
            return
        self.file.seek(0)
        version = self._check_header(self.file.readline(64), _read_record(self.file, end))
        self.length = self.file.tell()
        while (record := _read_record(self.file, end)) and self._comes_next(record, version):
            chunk = {name: v for name, v in record.items() if name not in _NOT_RESULTS}
            self._check_record(record, *self._next_entries(chunk))
            self.done, self.length = self.done + len(chunk["result"]), self.file.tell()
            yield chunk
        if self.length < end and jax.process_index() == 0 and self.file.writable():
            self.file.truncate(self.length)

    def append(self, chunk: Columns) -> None:
        if jax.process_index() != 0:
            return
        tasks, curves = self._next_entries(chunk)
        found = chunk["result"] == RESULTS.successful
        record = chunk | {"start": np.array(self.done), "digest": self.identity["digest"]}
        record |= path_probes.probes_of(curves, found, _PROBED_ENTRIES)
        if tasks.constraints is not None and found.any():
            record["constraint_probes"] = constraint_probes(tasks, curves, record["probe_entries"])
        self._write(_encode(record))
        self.done += len(found)

    def _write(self, data: bytes) -> None:
        if not self.file.writable():
            raise PermissionError(f"{self.path} is read-only. Resume from a copy of it.")
        # Some network file systems have no locks.
        if self.file.seek(0, os.SEEK_END) != self.length:
            raise ValueError(f"{self.path} {_IN_USE}")
        self.length += self.file.write(data)
        self.file.flush()
        os.fsync(self.file.fileno())

    def _next_entries(self, chunk: Columns) -> tuple[OrbitTask, Curve]:
        tasks = take(self.tasks, slice(self.done, self.done + len(chunk["result"])))
        propagator = (
            stiff_propagator(tasks.field) if IMPLICIT in chunk else tasks.formulation.propagator
        )
        return tasks, curve_from(chunk, tasks.field, tasks.symmetry, propagator)

    def _declared(self) -> Declared:
        first = take(self.tasks, 0)
        return declared_by(first.field, first_states(first.source))

    def _comes_next(self, record: Columns, version: int) -> bool:
        if "result" not in record or self.done + len(record["result"]) > len(self.tasks.tol):
            return False
        if not _has_one_row_each(record, self.tasks):
            return False
        if "start" not in record:
            return version == 1
        return bool(record["start"] == self.done and record["digest"] == self.identity["digest"])

    def _check_record(self, record: Columns, tasks: OrbitTask, curves: Curve) -> None:
        if not path_probes.match(record, (curves.field, curves.symmetry)):
            self._refuse(_ANOTHER_PROBLEM)
        saved = record.get("constraint_probes")
        if saved is not None and not agree(
            saved, constraint_probes(tasks, curves, record["probe_entries"])
        ):
            self._refuse(_ANOTHER_PROBLEM)

    def _check_header(self, line: bytes, saved: Columns | None) -> int:
        """The format of the file, if it is of this problem."""
        version = line.removeprefix(_MAGIC).strip()
        if not line.startswith(_MAGIC) or not version.isdigit():
            self._refuse("is not a jaxorbit checkpoint")
        if int(version) > _VERSION:
            self._refuse(f"has format {int(version)}, which needs a newer jaxorbit")
        if saved is None:
            self._refuse("is cut short or damaged")
        expected = self.identity | (whole_solver(self.tasks) if int(version) > 1 else {})
        same = lambda old, new: old == new if new.dtype.kind == "U" else agree(old, new)
        if not (
            saved.keys() - {"declared", *path_probes.NAMES} == expected.keys()
            and all(same(saved[name], value) for name, value in expected.items())
            and path_probes.match(saved, (self.tasks.field, self.tasks.symmetry))
        ):
            self._refuse(_ANOTHER_PROBLEM)
        if "declared" in saved and (
            cause := difference(json.loads(str(saved["declared"])), self._declared())
        ):
            self._refuse(f"is the checkpoint of another problem, with {cause}")
        return int(version)

    def _refuse(self, cause: str) -> NoReturn:
        raise ValueError(f"{self.path} {cause}. It is unchanged: pass another path, or delete it.")
