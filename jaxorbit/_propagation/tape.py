"""The derivative of a shot as an operator, for systems whose Jacobians are too large to form."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxorbit._backend.host import count_operations
from jaxorbit._backend.progress import heartbeat

# Compiling would not make this work quicker, so it must never seem to repay that.
NOMINAL_OPERATIONS = 10**8


class TapedStep(Protocol):
    def push(self, rows: np.ndarray, by: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
        """As `Tape.push`, for one step."""

    def pull(self, rows: np.ndarray, scale: np.ndarray, *, credits: bool) -> tuple:
        """As `Tape.pull`."""


class Product(NamedTuple):
    """A whole segment as one step, by its Jacobian. Its inputs cannot move."""

    matrix: np.ndarray

    def push(self, rows: np.ndarray, by: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
        assert by is None
        return rows @ self.matrix.T

    def pull(self, rows: np.ndarray, scale: np.ndarray, *, credits: bool) -> tuple:
        assert not credits
        return rows @ self.matrix, 0.0


class Tape(NamedTuple):
    """The steps of each segment. Tangents are rows, in the units of the state."""

    segments: list[list[TapedStep]]
    scale: np.ndarray

    def push(self, segment: int, rows: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        """The change of a segment's end, for each change of its start and, `by`, of the inputs."""
        for step in self.segments[segment]:
            rows = step.push(rows, by, self.scale)
        self._count(segment)
        return rows

    def pull(self, segment: int, rows: np.ndarray, *, credits: bool = False) -> tuple:
        """The transpose of `push`. Its part for the inputs is zero unless it `credits` them."""
        total = 0.0
        for step in reversed(self.segments[segment]):
            rows, by_inputs = step.pull(rows, self.scale, credits=credits)
            total = total + by_inputs
        self._count(segment)
        return rows, total

    def _count(self, segment: int) -> None:
        count_operations(len(self.segments[segment]) * NOMINAL_OPERATIONS)
        heartbeat()

    def jacobians(self, capacity: int, inputs: int) -> np.ndarray:
        """As a small system's shot gives them."""
        size = len(self.scale)
        blocks = np.zeros((capacity, size, size + inputs))
        for k in range(len(self.segments)):
            blocks[k, :, :size] = self.push(k, np.eye(size)).T
            blocks[k, :, size:] = self.push(k, np.zeros((inputs, size)), np.eye(inputs)).T
        return blocks
