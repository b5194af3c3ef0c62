"""Telling apart the branches that leave a point at which a symmetry makes several modes critical."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

_Solution = TypeVar("_Solution")
# The search ends after so many tries in vain, or twice as many as there were before them.
_FEWEST_IN_VAIN = 16
_MOST_MODES = 64
_PARALLEL = 0.995


def are_parallel(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(abs(np.vdot(one, other)) > _PARALLEL * np.linalg.norm(one) * np.linalg.norm(other))


def each_mode_once(tries: Iterable[tuple[_Solution, np.ndarray] | None]) -> Iterator[_Solution]:
    """From solves with random starts, each with its mode or None. A mode's sign or phase is no matter."""
    known: list[np.ndarray] = []
    last = 0
    for count, found in enumerate(tries):
        if found and not any(are_parallel(found[1], mode) for mode in known):
            known.append(found[1])
            last = count
            yield found[0]
        if count - last >= max(2 * last, _FEWEST_IN_VAIN) or len(known) == _MOST_MODES:
            return
