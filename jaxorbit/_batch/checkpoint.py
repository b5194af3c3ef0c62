"""The checkpoint of a batch: an append-only log, so that a kill can only tear its last record."""

import dataclasses
import hashlib
import io
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import jax
import numpy as np

from .._backend.atomic import atomic_file
from .._backend.blocks import take
from .._flow.curve import Curve
from .._flow.mesh import Accuracy
from .._model.precision import real
from .._orbit.task import OrbitTask
from .columns import Columns
from .probes import agree, probe

_MAGIC = b"jaxorbit checkpoint "
_VERSION = 1
_LENGTH_BYTES = 8


def _identity(tasks: OrbitTask) -> Columns:
    """What a batch's results depend on: its numbers, its options, and how its functions act."""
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
        formulation.method.steps,
        type(formulation.method.solver).__name__,
        int(tasks.max_iterations[0]),
    )
    digest.update(repr(options).encode())
    task = take(tasks, 0)
    x = np.nan_to_num(task.source.nodes if isinstance(task.source, Curve) else task.source[-1])
    x = x.reshape(-1, task.field.size)[0]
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


@dataclasses.dataclass
class Checkpoint:
    path: Path
    tasks: OrbitTask

    def resume(self) -> Iterator[Columns]:
        """The finished chunks in order. Leaves the file ready for `append`."""
        identity = _identity(self.tasks)
        if not self.path.exists() or self.path.stat().st_size == 0:
            if jax.process_index() == 0:
                with atomic_file(self.path) as file:
                    file.write(_MAGIC + b"%d\n" % _VERSION + _encode(identity))
            return
        end = self.path.stat().st_size
        with self.path.open("rb") as file:
            self._check_header(file.readline(64), _read_record(file, end), identity)
            intact = file.tell()
            while (chunk := _read_record(file, end)) is not None:
                intact = file.tell()
                yield chunk
        if intact < end and jax.process_index() == 0:
            os.truncate(self.path, intact)

    def _check_header(self, line: bytes, saved: Columns | None, identity: Columns) -> None:
        version = line.removeprefix(_MAGIC).strip()
        if not line.startswith(_MAGIC) or not version.isdigit():
            cause = "is not a jaxorbit checkpoint"
        elif int(version) > _VERSION:
            cause = f"has format {int(version)}, which needs a newer jaxorbit"
        elif saved is None:
            cause = "is cut short or damaged"
        elif saved.keys() != identity.keys() or not all(
            value == identity[name] if name == "digest" else agree(value, identity[name])
            for name, value in saved.items()
        ):
            cause = "is the checkpoint of another problem (system, guesses, sweep or options)"
        else:
            return
        raise ValueError(f"{self.path} {cause}. It is unchanged: pass another path, or delete it.")

    def append(self, chunk: Columns) -> None:
        if jax.process_index() == 0:
            with self.path.open("ab") as file:
                file.write(_encode(chunk))
                file.flush()
                os.fsync(file.fileno())
