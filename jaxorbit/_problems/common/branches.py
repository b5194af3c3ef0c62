"""What the results of all continuations do alike."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Array

from jaxorbit._dynamics.display import shown_rows
from jaxorbit._problems.common.bifurcation import Bifurcation


class _Branch(Protocol):
    @property
    def values(self) -> np.ndarray: ...

    @property
    def bifurcations(self) -> Sequence[Bifurcation]: ...

    @property
    def stop_reasons(self) -> tuple[str, str]: ...


def passages(values: np.ndarray, value: float, reasons: tuple[str, str]) -> list[tuple[int, bool]]:
    """Each point at or after which a branch has `value`, and whether it is right at it."""
    offsets = values - value
    on_point = offsets == 0
    # The last point of a closed loop is its first again.
    on_point[-1] &= reasons[1] != "closed_loop"
    crosses = np.append(offsets[:-1] * offsets[1:] < 0, False)
    return [(int(index), bool(on_point[index])) for index in np.flatnonzero(on_point | crosses)]


def branch_rows(branch: _Branch, at_ends: Array, measure: Callable) -> list[tuple[str, ...]]:
    """The ends and bifurcations of a branch, each with the parameter and one more number."""
    line = lambda what, value, number: (what, f"{value:.10g}", f"{float(number):.10g}")
    found = branch.bifurcations
    event: Callable = lambda i: line(found[i]._name, found[i].value, measure(found[i]))
    return [
        line(f"end: {branch.stop_reasons[0]}", branch.values[0], at_ends[0]),
        *(("...",) * 3 if i is None else event(i) for i in shown_rows(len(found))),
        line(f"end: {branch.stop_reasons[1]}", branch.values[-1], at_ends[-1]),
    ]
