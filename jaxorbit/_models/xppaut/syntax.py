"""From the text of a formula to its terms in postfix order. Nothing here recurses."""

import dataclasses
import math
import re
from typing import Literal, NamedTuple

from jaxorbit._models.refusal import MOST_NESTING, Budget, Refusal
from jaxorbit._models.xppaut.lines import shown

NAME = r"[A-Za-z_][A-Za-z0-9_]*+"
_UNSIGNED = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
_TOKEN = re.compile(rf"({_UNSIGNED})|(i'|{NAME})(\s*+\()?|(\*\*|[<>=!]=|\S)")

# As XPPAUT has them: a comparison binds as tightly as a power, and all group from the left.
_SUM, _PRODUCT, _POWER = 1, 2, 3
_BINARY = {"+": ("add", _SUM), "-": ("sub", _SUM), "|": ("or", _SUM)}
_BINARY |= {"*": ("mul", _PRODUCT), "/": ("div", _PRODUCT), "&": ("and", _PRODUCT)}
_BINARY |= {"^": ("pow", _POWER), "**": ("pow", _POWER), "==": ("eq", _POWER), "!=": ("ne", _POWER)}
_BINARY |= {"<": ("lt", _POWER), "<=": ("le", _POWER), ">": ("gt", _POWER), ">=": ("ge", _POWER)}
# The bracket that must follow each of these, and how many values each holds.
_FOLLOWED_BY = {"if": "then", "then": "else", "sum": "of"}
_COUNTS = {"": 1, "if": 1, "then": 1, "else": 1, "sum": 2, "of": 1}
KEYWORDS = frozenset([*_COUNTS, "not", "shift", "t", "pi"])


class Term(NamedTuple):
    """It takes `arity` values and leaves one. A sum takes its bounds, and repeats its `body`."""

    kind: Literal["number", "name", "operation", "call", "sum"]
    text: str
    arity: int = 0
    body: tuple["Term", ...] = ()


class Formula(NamedTuple):
    terms: tuple[Term, ...]
    line: int


@dataclasses.dataclass
class _Bracket:
    name: str
    # Where its terms begin; its values so far; and the operators that wait, by their precedence.
    start: int
    count: int = 1
    waiting: list[tuple[int, Term]] = dataclasses.field(default_factory=list)


def number_in(text: str, line: int) -> float:
    if not re.fullmatch(rf"[-+]?{_UNSIGNED}", text) or math.isinf(float(text)):
        remedy = "Write a plain number. For a formula of parameters, write `!name=formula`."
        raise Refusal(f"{shown(text)} in place of a number", line, remedy)
    return float(text)


class _Parser:
    """Dijkstra's shunting yard."""

    def __init__(self, line: int) -> None:
        self.line, self.brackets = line, [_Bracket("", 0)]
        self.terms: list[Term] = []
        # A keyword, "value" or "operator".
        self.expected = "value"

    def _release(self, precedence: int) -> None:
        waiting = self.brackets[-1].waiting
        while waiting and waiting[-1][0] >= precedence:
            self.terms.append(waiting.pop()[1])

    def _open(self, name: str) -> None:
        if len(self.brackets) > MOST_NESTING:
            raise Refusal(f"brackets over {MOST_NESTING} deep", self.line, "That is the limit.")
        self.brackets.append(_Bracket(name, len(self.terms)))
        self.expected = "value"

    def _prefix(self, operation: str) -> None:
        """After a power or a comparison, as in `x^-1`, it takes only the next value."""
        waiting = self.brackets[-1].waiting
        precedence = _POWER if waiting and waiting[-1][0] == _POWER else _PRODUCT
        waiting.append((precedence, Term("operation", operation, 1)))

    def _close(self) -> bool:
        self._release(0)
        bracket = self.brackets.pop()
        name, start, count = bracket.name, bracket.start, bracket.count
        self.expected = _FOLLOWED_BY.get(name, "operator")
        if name == "else":
            self.terms.append(Term("operation", "where", 3))
        elif name == "of":
            self.terms[start:] = [Term("sum", "", 2, tuple(self.terms[start:]))]
        elif name not in _COUNTS:
            self.terms.append(Term("call", name, count))
        return count == _COUNTS.get(name, count)

    def _value(self, digits: str, name: str, opens: str, sign: str) -> bool:
        if name == "not" or sign == "-":
            self._prefix(name or "neg")
        if sign == "(" or opens:
            self._open("" if name == "not" else name)
        elif digits or name not in ("", "not"):
            text = repr(number_in(digits, self.line)) if digits else name
            self.terms.append(Term("number" if digits else "name", text))
            self.expected = "operator"
        return name not in _FOLLOWED_BY.values() and sign in ("", "(", "-", "+")

    def _operator(self, sign: str) -> bool:
        if sign in _BINARY:
            operation, precedence = _BINARY[sign]
            self._release(precedence)
            self.brackets[-1].waiting.append((precedence, Term("operation", operation, 2)))
        elif sign not in (",", ")") or len(self.brackets) == 1:
            return False
        elif sign == ")":
            return self._close()
        else:
            self._release(0)
            self.brackets[-1].count += 1
        self.expected = "value"
        return True

    def take(self, digits: str, name: str, opens: str, sign: str) -> bool:
        """Whether this token may come here."""
        if self.expected == "value":
            return self._value(digits, name, opens, sign)
        if self.expected == "operator":
            return self._operator(sign)
        is_expected = bool(opens) and name == self.expected
        self._open(name)
        return is_expected

    def finish(self) -> bool:
        self._release(0)
        return self.expected == "operator" and len(self.brackets) == 1


def parse(text: str, line: int, budget: Budget) -> Formula:
    """Names are in lower case."""
    parser, text = _Parser(line), text.strip().lower()
    budget.spend(len(re.findall(r"[-+*/^&|<>(,]", text)) + 1, line)
    for token in _TOKEN.finditer(text):
        if not parser.take(*token.groups("")):
            place = shown(text[token.start() :])
            raise Refusal(f"a mistake in a formula, at {place},", line, "Correct it.")
    if not parser.finish():
        raise Refusal(f"the unfinished formula {shown(text)}", line, "Check its brackets.")
    return Formula(tuple(parser.terms), line)
