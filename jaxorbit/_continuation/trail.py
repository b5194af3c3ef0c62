"""The points of a branch. Those of a compiled run stay stacked, since making an object of each would
take half as long as solving for it."""

import bisect
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


class Rows(Sequence):
    """Those of a pytree whose leaves share a leading axis. Each is made when it is asked for."""

    def __init__(self, columns: list, treedef: Any) -> None:
        self._columns, self._treedef = columns, treedef

    @classmethod
    def of(cls, stacked: PyTree) -> "Rows":
        return cls(*jax.tree_util.tree_flatten(stacked))

    @functools.cached_property
    def stacked(self) -> PyTree:
        return self._treedef.unflatten(self._columns)

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, index: Any) -> Any:
        chosen = [column[index] for column in self._columns]
        is_many = isinstance(index, slice)
        return Rows(chosen, self._treedef) if is_many else self._treedef.unflatten(chosen)

    def __iter__(self) -> Iterator:
        return map(self._treedef.unflatten, zip(*self._columns))


class Trail(Sequence):
    """Lists of points and `Rows` of them, one after another.

    A function that is given to a method must also work on points that are stacked.
    """

    def __init__(self, *parts: Sequence) -> None:
        self._parts: list[Any] = []
        # The place of each part's first point.
        self._starts: list[int] = []
        for part in parts:
            self.extend(part)

    def extend(self, points: Sequence) -> None:
        if isinstance(points, list) and self._parts and isinstance(self._parts[-1], list):
            self._parts[-1] += points
        elif len(points):
            self._starts.append(len(self))
            self._parts.append(points if isinstance(points, Rows) else list(points))

    def __len__(self) -> int:
        return self._starts[-1] + len(self._parts[-1]) if self._parts else 0

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        part = bisect.bisect(self._starts, place) - 1
        return self._parts[part][place - self._starts[part]]

    def __iter__(self) -> Iterator:
        return itertools.chain(*self._parts)

    def reversed_into(self, onward: "Trail") -> "Trail":
        """From the last point back to the first, which is also that of `onward`; then along that."""
        first, *others = self._parts
        return Trail(*(part[::-1] for part in others[::-1]), first[:0:-1], *onward._parts)

    def column(self, read: Callable[[Any], Any]) -> np.ndarray:
        """What `read` gives for each point."""
        of = lambda part: read(part.stacked) if isinstance(part, Rows) else [*map(read, part)]
        return np.concatenate([*map(of, self._parts)])

    def latest(self, test: Callable[[Any], Any]) -> Any:
        """The last point that passes `test`, or None."""
        for part in reversed(self._parts):
            if isinstance(part, Rows):
                part = [part[place] for place in np.flatnonzero(test(part.stacked))[-1:]]
            if (point := next(filter(test, reversed(part)), None)) is not None:
                return point
        return None
