"""`special` sums over an array of variables, with weights from a table."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxorbit._models.refusal import Refusal
from jaxorbit._models.xppaut.lines import Statement, shown

_COUNT, _WORD = r"([1-9][0-9]{0,8})", r"(\w+)"
_FORMS = {
    "conv": rf"([e0p])\w*,{_COUNT},{_COUNT},{_WORD}()",
    "sparse": rf"(){_COUNT},{_COUNT},{_WORD},{_WORD}",
    "mmult": rf"(){_COUNT},{_COUNT},{_WORD}()",
}


class Network(NamedTuple):
    """Each row sums weights times the variables that follow the `first`."""

    kind: str
    # Of a convolution: the first letter of "even", "0" or "periodic".
    boundary: str
    rows: int
    width: int
    weights: str
    indices: str
    first: str

    def terms(self, row: int) -> Iterator[tuple[int, int | None]]:
        """The place of each weight, and that of its variable if no table of `indices` gives it."""
        if self.kind != "conv":
            for k in range(self.width):
                yield row * self.width + k, k if self.kind == "mmult" else None
            return
        for k in range(2 * self.width + 1):
            place, size = row + k - self.width, self.rows
            if self.boundary == "p":
                place %= size
            elif self.boundary == "e" and abs(place) < 2 * size:
                place = abs(place) if abs(place) < size else abs(2 * size - 2 - abs(place))
            if 0 <= place < size:
                yield k, place


def read_network(statement: Statement) -> Network:
    kind, _, rest = "".join(statement.text.split()).partition("(")
    if kind.startswith("gill"):
        raise Refusal("noise (`gill`)", statement.line, "Write the reactions as ODEs.")
    if kind not in _FORMS:
        remedy = "Write it with `conv`, `sparse` or `mmult`, or with `sum` and `shift`."
        raise Refusal(f"the `special` sum {shown(kind)}", statement.line, remedy)
    if not (parts := re.fullmatch(rf"{_FORMS[kind]},{_WORD}\)", rest)):
        raise Refusal(f"wrong arguments of `{kind}`", statement.line, "See XPPAUT's manual.")
    boundary, first, second, *names = parts.groups()
    rows, width = (second, first) if kind == "mmult" else (first, second)
    return Network(kind, boundary, int(rows), int(width), *names)
