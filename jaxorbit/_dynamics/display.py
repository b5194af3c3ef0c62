"""Short tables, for a terminal and for Jupyter."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.parameters import named_leaves

_MAX_ROWS = 12
_MAX_PARAMETERS = 8


class Table(NamedTuple):
    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    note: str = ""

    def as_text(self) -> str:
        rows = [self.header, *self.rows] if self.header and self.rows else self.rows
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, *([self.note] if self.note else [])])

    def as_html(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            cells = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in row)
            return f"<tr>{''.join(cells)}</tr>"

        head = line("th", self.header) if self.header and self.rows else ""
        body = "".join(line("td", row) for row in self.rows)
        note = f"<p>{html.escape(self.note)}</p>" if self.note else ""
        return f"<div><b>{html.escape(self.title)}</b><table>{head}{body}</table>{note}</div>"


class Tabulated:
    """Prints as the table that `_table` gives."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _safe_table(self) -> Table:
        leaves = jax.tree.leaves(self)
        # JAX rebuilds pytrees around tracers and placeholders, and prints them in its errors.
        concrete = all(
            v is self or isinstance(v, np.ndarray | np.generic | jax.Array) for v in leaves
        )
        if is_traced(leaves) or not concrete:
            return Table(f"{type(self).__name__}(traced)", [])
        return self._table()

    def __repr__(self) -> str:
        return self._safe_table().as_text()

    def _repr_html_(self) -> str:
        return self._safe_table().as_html()


def shown_rows(count: int) -> list[int | None]:
    """The rows to print of a long table; None stands for those left out."""
    if count <= _MAX_ROWS:
        return list(range(count))
    return [*range(_MAX_ROWS - 4), None, *range(count - 3, count)]


def vector(values: ArrayLike, names: Sequence[str | None] = (None,) * 6) -> str:
    values = np.ravel(values)
    shown = [f"{name}={v:.8g}" if name else f"{v:.8g}" for name, v in zip(names, values[:6])]
    shown += ["..."] * (len(values) > 6)
    return f"[{', '.join(shown)}]"


def describe_system(system: PyTree) -> str:
    name = getattr(system, "__name__", type(system).__name__)
    scalars = [
        f"{key}={float(leaf):.10g}"
        for key, (_, leaf) in named_leaves(system).items()
        if np.ndim(leaf) == 0
    ]
    shown = scalars[:_MAX_PARAMETERS] + ["..."] * (len(scalars) > _MAX_PARAMETERS)
    return f"{name}({', '.join(shown)})" if shown else name
