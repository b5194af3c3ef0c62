"""Functions that are given by their values at equally spaced points."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxorbit._models.expression import TIME, Expression, Operand, apply, number, substitute
from jaxorbit._models.refusal import Refusal
from jaxorbit._models.xppaut.lines import Statement, shown, text_of
from jaxorbit._models.xppaut.syntax import number_in

_MOST_POINTS = 200_000


class Grid(NamedTuple):
    size: int
    low: float
    high: float

    @classmethod
    def checked(cls, size: float, low: float, high: float, line: int) -> "Grid":
        if not (2 <= size <= _MOST_POINTS and size.is_integer() and 0 < high - low < np.inf):
            remedy = f"Give it 2 to {_MOST_POINTS:,} points, from a lower end to a higher one."
            raise Refusal(f"a table of {size:g} points from {low:g} to {high:g}", line, remedy)
        return cls(int(size), low, high)

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.size - 1)


class _Values(tuple):
    """Hashed once, since every call of a table is looked up by them."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


class NumberTable:
    """Linear between its points, and beyond its ends as in the last interval."""

    cost = 1

    def __init__(self, grid: Grid, values: list[float]) -> None:
        self.grid, self.values = grid, values
        points = np.linspace(grid.low, grid.high, grid.size).tolist()
        self._data = _Values(points), _Values(values)

    def __call__(self, x: Expression) -> Expression:
        grid, values = self.grid, self.values
        if x.value is not None and grid.low <= x.value <= grid.high:
            k = min(int((x.value - grid.low) / grid.step), grid.size - 2)
            return values[k] + (values[k + 1] - values[k]) * ((x - grid.low) / grid.step - k)
        ends = ("min", grid.low, values[1] - values[0]), ("max", grid.high, values[-1] - values[-2])
        beyond = [rise / grid.step * apply(side, x - end, 0) for side, end, rise in ends if rise]
        return sum(beyond, apply("interpolate", x, data=self._data))

    def entry(self, k: int) -> Expression:
        return number(self.values[k])


class FormulaTable(NamedTuple):
    """The same for a `formula` of the time, whose values follow the parameters."""

    grid: Grid
    formula: Expression
    # The parts of the formula.
    cost: int

    def __call__(self, x: Expression) -> Expression:
        grid, place = self.grid, (x - self.grid.low) / self.grid.step
        k = apply("floor", apply("min", apply("max", place, 0.5), grid.size - 1.5))
        left, right = self.entry(k), self.entry(k + 1)
        return left + (right - left) * (place - k)

    def entry(self, k: Operand) -> Expression:
        return substitute(self.formula, {TIME: apply("add", self.grid.low, self.grid.step * k)})


def table_from_file(folder: Path, source: Statement) -> NumberTable:
    name, line = source
    try:
        path = (folder / name).resolve()
        if path.parent != folder.resolve() or not path.is_file():
            raise FileNotFoundError
        text = text_of(path, line)
    except Refusal:
        raise
    except (OSError, ValueError, RuntimeError):
        remedy = "Put it in the model's own folder, and give its bare name."
        raise Refusal(
            f"the table {shown(name)}, which is no file beside it,", line, remedy
        ) from None
    # XPPAUT reads one number from each line.
    words = [row.split(None, 1)[0] for row in text.split("\n") if row.strip()]
    form = "Its lines must give the count, the lower end, the higher end, and so many values."
    try:
        size, low, high = (number_in(word, line) for word in words[:3])
        grid = Grid.checked(size, low, high, line)
        values = [number_in(word, line) for word in words[3 : 3 + grid.size]]
        if len(values) == grid.size:
            return NumberTable(grid, values)
    except ValueError:
        pass
    raise Refusal(f"the table {shown(name)}, which cannot be read,", line, form)
