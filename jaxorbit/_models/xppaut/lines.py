"""From a file's text to its statements: lines joined, comments dropped, arrays written out."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxorbit._models.refusal import Refusal

# Of a file or a table; and of all the statements, with their arrays written out.
MOST_CHARACTERS, MOST_STATEMENTS = 2_000_000, 50_000

_RANGE = re.compile(r"\[\s*+(?:j\s*+=\s*+(?=0))?(-?\d{1,9})\s*+\.\.\s*+(-?\d{1,9})\s*+\]", re.I)
_BRACKET = re.compile(r"\[([^][]*+)\]")
_INDEX = re.compile(r"j|j([-+*])(\d{1,9})|(-?\d{1,9})")
_END = re.compile(r"d(?:o|one?)?|done\s++[^=('].*", re.I)
# It holds a `#` that starts no comment, and brackets that are no index.
_INTEGRAL = re.compile(r"\bint\s*+[{\[]", re.I)


class Statement(NamedTuple):
    text: str
    line: int


def text_of(path: Path, line: int | None = None) -> str:
    if path.stat().st_size > MOST_CHARACTERS:
        raise Refusal(f"a text of over {MOST_CHARACTERS:,} bytes", line, "That is the limit.")
    return path.read_text("utf-8-sig", "replace")


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def _joined(text: str) -> Iterator[Statement]:
    parts: list[str] = []
    for number, line in enumerate(f"{text}\n".split("\n"), 1):
        parts.append((line := line.rstrip()).removesuffix("\\"))
        if not line.endswith("\\"):
            if whole := "".join(parts).strip():
                yield Statement(whole, number - len(parts) + 1)
            parts = []


def _uncommented(text: str) -> Iterator[Statement]:
    for whole, line in _joined(text):
        if re.match(r"#include\s+\S+$", whole, re.I):
            raise Refusal("an `#include`", line, "Copy the other file's lines into this one.")
        # Quotes start a comment that XPPAUT shows in a window.
        code = "" if whole.startswith(('"', "''")) else whole.partition("#")[0].rstrip()
        if _INTEGRAL.search(code):
            raise Refusal("an integral", line, "Only ODEs and difference equations are read.")
        if _END.fullmatch(code):
            return
        if code:
            yield Statement(code, line)


def _with_index(statement: Statement, j: int | None) -> Statement:
    """The number goes in as text, so `x[j-1]` is a name, and `[j-1]` alone a number."""

    def index(bracket: re.Match) -> str:
        if (form := _INDEX.fullmatch("".join(bracket[1].lower().split()))) and form[3]:
            return str(int(form[3]))
        if form is None or j is None:
            remedy = "After a range such as `[1..9]`, write `[j]`, `[j+1]`, `[j-1]` or `[j*2]`."
            raise Refusal(f"the index {shown(bracket[0])}", statement.line, remedy)
        other = int(form[2] or 0)
        return str({"-": j - other, "*": j * other}.get(form[1], j + other))

    return statement._replace(text=_BRACKET.sub(index, statement.text))


def _indices(span: re.Match) -> range:
    first, last = int(span[1]), int(span[2])
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def _groups(text: str) -> Iterator[tuple[list[Statement], range | list[None]]]:
    """Statements that are repeated together, and the values of their index."""
    statements = _uncommented(text)
    for code, line in statements:
        if code.startswith("%"):
            if not (span := _RANGE.fullmatch(code[1:].strip())):
                raise Refusal("a `%` that opens no block", line, "Write `%[1..9]`.")
            block = []
            while not (inner := next(statements, Statement("%%", line))).text.startswith("%"):
                block.append(inner)
            if inner.text != "%":
                raise Refusal("a block that is not closed", line, "End it with a `%` alone.")
            yield block, _indices(span) if block else []
        elif span := _RANGE.search(code):
            yield (
                [Statement(f"{code[: span.start()]}[j]{code[span.end() :]}", line)],
                _indices(span),
            )
        else:
            yield [Statement(code, line)], [None]


def lines_with_ranges(text: str) -> set[int]:
    """Those that are arrays by themselves, and not within a block."""
    return {line for code, line in _uncommented(text) if code[0] != "%" and _RANGE.search(code)}


def statements_of(text: str) -> list[Statement]:
    groups, count, characters = [], 0, 0
    for block, indices in _groups(text):
        count += len(indices) * len(block)
        characters += len(indices) * sum(len(one.text) for one in block)
        if count > MOST_STATEMENTS or characters > MOST_CHARACTERS:
            size = f"over {MOST_STATEMENTS:,} statements or {MOST_CHARACTERS:,} characters"
            raise Refusal(size, block[0].line, "That is the limit, with arrays written out.")
        groups.append((block, indices))
    return [_with_index(one, j) for block, indices in groups for j in indices for one in block]
