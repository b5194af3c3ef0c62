"""Columns of equal length, and CSV files of them."""

import csv
import io
import os
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxorbit._backend.atomic import atomic_file
from jaxorbit._dynamics.components import Components
from jaxorbit._problems.common.bifurcation import Bifurcation

Columns = dict[str, np.ndarray]


def write_csv(path: str | os.PathLike, columns: Sequence[tuple[str, ArrayLike | list]]) -> None:
    # A spreadsheet would run a text that starts like a formula.
    as_text = lambda v: f"'{v}" if isinstance(v, str) and v.lstrip()[:1] in tuple("=+-@") else v
    cells = ([*map(as_text, [name, *np.asarray(values).tolist()])] for name, values in columns)
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        csv.writer(text).writerows(zip(*cells))
        text.detach()


def table_of(
    parameters: Columns,
    periods: np.ndarray,
    extremes: Sequence[np.ndarray],
    components: Components,
    stable: np.ndarray,
    kinds: np.ndarray,
) -> Columns:
    """That of one branch. The `extremes` are the lowest and the highest flat state at each point."""
    labels = [components.label(index) for index in range(components.size)]
    # Two keys of a state may be spelled alike, as "a.b" and the "b" within "a" are.
    if len(set(labels)) < len(labels):
        labels = [f"x[{index}]" for index in range(components.size)]
    measures = {"period": np.array(periods)}
    for label, low, high in zip(labels, *(np.array(part).T for part in extremes)):
        measures |= {f"min {label}": low, f"max {label}": high}
    measures |= {"stable": np.array(stable), "bifurcation": kinds}
    is_taken = lambda name: name in measures or name == "branch"
    named = {"parameters." * is_taken(name) + name: np.array(v) for name, v in parameters.items()}
    return {"branch": np.zeros(len(stable), int)} | named | measures


def kinds_at(count: int, events: Sequence[tuple[int, str]]) -> np.ndarray:
    """For each of so many rows, the kinds of the `events` in it, or an empty text."""
    return np.array([" ".join(kind for row, kind in events if row == i) for i in range(count)])


def bifurcation_column(
    values: np.ndarray, states: np.ndarray, points: list[Bifurcation]
) -> np.ndarray:
    """A branch may pass one value of its parameter many times, so the states help to tell the rows."""
    rows = np.column_stack([values, states])
    sizes = np.ptp(rows, axis=0) + abs(rows).max(0) + np.finfo(rows.dtype).tiny
    offsets = lambda point: (rows - np.append(point.value, point._solution._state)) / sizes
    return kinds_at(len(rows), [(int(abs(offsets(p)).sum(1).argmin()), p.kind) for p in points])


def joined(tables: Sequence[Columns]) -> Columns:
    """One below the other, each with its number as the `branch`. What one lacks is NaN there."""
    tables = [table | {"branch": table["branch"] + index} for index, table in enumerate(tables)]
    names = dict.fromkeys(name for table in tables for name in table)
    column = lambda table, name: table.get(name, np.full(len(table["branch"]), np.nan))
    return {name: np.concatenate([column(table, name) for table in tables]) for name in names}


class WithTable:
    """A result whose points are the rows of a table."""

    def _columns(self) -> Columns:
        raise NotImplementedError

    def table(self) -> dict[str, np.ndarray]:
        """One row for each point, as a dict of columns that `pandas.DataFrame` takes.

        Returns:
            In this order: "branch", its place in a diagram or else 0; each parameter that varies, by
            its name; "period", which is NaN for an equilibrium; "min x" and "max x" for each
            component x; "stable"; and "bifurcation", the `kind` of one at that point or else "". A
            parameter that is called like another column gets "parameters." in front.

        Example:
            >>> rest = jo.find_equilibrium(jo.systems.VanDerPol(), [0, 0])
            >>> list(jo.continue_equilibrium(rest, "mu", (1, 2)).table())[:5]
            ['branch', 'mu', 'period', 'min x[0]', 'max x[0]']
        """
        return self._columns()

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `table()`, with numbers that read back exactly.

        Args:
            path: The file. An existing one is replaced atomically.

        Raises:
            OSError: If `path` cannot be written, as when its folder is missing.
        """
        write_csv(path, list(self._columns().items()))
