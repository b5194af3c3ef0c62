"""What each statement declares. Names are keys in lower case, since XPPAUT ignores case."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxorbit._models.refusal import Budget, Refusal
from jaxorbit._models.xppaut.lines import Statement, shown
from jaxorbit._models.xppaut.networks import Network, read_network
from jaxorbit._models.xppaut.syntax import KEYWORDS, NAME, Formula, number_in, parse

_ONLY = "Write it as differential equations."
_COPY = "Write its contents into this file."
_REFUSED = {
    "wiener": ("noise (`wiener`)", "Leave it out for the deterministic model."),
    "markov": ("noise (a `markov` chain)", "Leave it out for the deterministic model."),
    "volterra": ("an integral equation (`volterra`)", _ONLY),
    "export": ("a compiled library (`export`)", _COPY),
    "options": ("a file of `options`", _COPY),
}
# Each goes by this beginning, and by whatever continues it as the full word does, or nearly.
_KEYWORDS = {"p": "parameters", "n": "numbers", "i": "initial", "au": "auxiliary", "g": "global"}
_KEYWORDS |= {"t": "table", "sp": "special", "se": "set", "on": "only", "b": "boundary"}
_KEYWORDS |= {"bd": "bdry", "bn": "bndry", "w": "wiener", "m": "markov", "v": "volterra"}
_KEYWORDS |= {"so": "solve", "ex": "export", "op": "options"}
# These steer XPPAUT's own output and solvers, and say nothing of the equations.
_IGNORED = ("set", "only", "boundary", "bdry", "bndry")

_RATE = re.compile(rf"({NAME})'|d({NAME})/dt|({NAME})\(t\+1\)", re.I)
_CALL = re.compile(rf"({NAME})\((0|{NAME}(?:,{NAME})*+)\)")
_GLOBAL = re.compile(r"([-+]?[01])\s++(\{[^{}]*+\}|[^{}]++)\s*+\{([^{}]*+)\}")
_TABLE = re.compile(rf"(?:%\s*+({NAME})|({NAME})\s*+%)\s*+(\S++)\s++(\S++)\s++(\S++)\s++(.+)")


class Function(NamedTuple):
    arguments: tuple[str, ...]
    body: Formula


class Global(NamedTuple):
    sign: int
    condition: Formula
    assignments: list[tuple[str, Formula]]


class TableFormula(NamedTuple):
    size: float
    low: float
    high: float
    formula: Formula


def _keyword(word: str) -> str | None:
    short = word[:2] if word[:2] in _KEYWORDS else word[:1]
    return full if (full := _KEYWORDS.get(short, "")).startswith(word[:3]) else None


def _pairs(text: str, default: str = "0") -> Iterator[tuple[str, str]]:
    """From a list such as `a=1, b=2 c`. A name alone has the `default`."""
    for item in "=".join(part.strip() for part in text.split("=")).replace(",", " ").split():
        name, equals, value = item.partition("=")
        yield name, value if equals else default


class Source:
    """A file's declarations, each kind in its order."""

    def __init__(self, statements: list[Statement], budget: Budget) -> None:
        self.budget, self.has_next_values = budget, False
        # How each name is spelled where it is declared, and on which line.
        self.declared: dict[str, Statement] = {}
        self.values: dict[str, float] = {}
        self.parameters: set[str] = set()
        self.rates: dict[str, Formula] = {}
        self.initial: dict[str, Formula] = {}
        self.histories: dict[str, Formula] = {}
        # The algebraic equations, and a guess of each variable that they are solved for.
        self.equations: list[Formula] = []
        self.guesses: dict[str, Formula] = {}
        self.fixed: dict[str, Formula] = {}
        self.derived: dict[str, Formula] = {}
        self.functions: dict[str, Function] = {}
        self.tables: dict[str, TableFormula | Statement] = {}
        self.networks: dict[str, Network] = {}
        self.outputs: list[tuple[str, Formula]] = []
        self.globals: list[Global] = []
        self.options: list[tuple[str, Statement]] = []
        for text, self.line in statements:
            self._read(text)
        if len(self.equations) != len(self.guesses):
            construct = (
                f"{len(self.equations)} algebraic equations for {len(self.guesses)} variables"
            )
            line = [*self.equations, *self.guesses.values()][0].line
            raise Refusal(construct, line, "Write one `solv name=guess` for each `0=`.")
        self.rates |= zip(self.guesses, self.equations)
        self.initial = self.guesses | self.initial

    def _parse(self, text: str) -> Formula:
        return parse(text, self.line, self.budget)

    def _declare(self, name: str) -> str:
        if not re.fullmatch(NAME, name) or name.lower() in KEYWORDS:
            raise Refusal(
                f"the name {shown(name)}, which cannot be declared,", self.line, "Rename it."
            )
        if (first := self.declared.get(name.lower())) is not None:
            remedy = f"The first is on line {first.line}, and letter case does not count."
            raise Refusal(f"a second definition of {shown(name)}", self.line, remedy)
        self.declared[name.lower()] = Statement(name, self.line)
        return name.lower()

    def _unreadable(self, text: str, remedy: str = "Correct it, or make it a comment.") -> Refusal:
        return Refusal(f"the unknown statement {shown(text)}", self.line, remedy)

    def _read(self, text: str) -> None:
        word, rest = [*text.split(None, 1), ""][:2]
        keyword = _keyword(word.lower()) if word.isalpha() and rest[:1] not in "='" else None
        if text.startswith("@"):
            self.options += [(k.lower(), Statement(v, self.line)) for k, v in _pairs(text[1:], "")]
        elif keyword is None or (rest.startswith("(") and "=" in rest):
            self._definition(text)
        elif keyword in _REFUSED:
            raise Refusal(_REFUSED[keyword][0], self.line, _REFUSED[keyword][1])
        elif keyword not in _IGNORED:
            self._declaration(keyword, rest)

    def _definition(self, text: str) -> None:
        left, equals, right = text.partition("=")
        if not equals or re.search(r"\w\s++\w", left):
            raise self._unreadable(text)
        left = "".join(left.split())
        if left == "0":
            self.equations.append(self._parse(right))
        elif rate := _RATE.fullmatch(left):
            self.rates[self._declare(rate[1] or rate[2] or rate[3])] = self._parse(right)
            self.has_next_values |= bool(rate[3])
        elif (call := _CALL.fullmatch(left)) and call[2] == "0":
            self.initial[call[1].lower()] = self.histories[call[1].lower()] = self._parse(right)
        elif call:
            arguments = tuple(call[2].lower().split(","))
            if len(set(arguments)) < len(arguments):
                raise Refusal("a function with two arguments of one name", self.line, "Rename one.")
            self.functions[self._declare(call[1])] = Function(arguments, self._parse(right))
        elif re.fullmatch(f"!?{NAME}", left):
            kind = self.derived if left.startswith("!") else self.fixed
            kind[self._declare(left.removeprefix("!"))] = self._parse(right)
        else:
            raise self._unreadable(text)

    def _declaration(self, keyword: str, rest: str) -> None:
        if keyword in ("parameters", "numbers"):
            for name, value in _pairs(rest):
                self.values[self._declare(name)] = number_in(value, self.line)
                self.parameters |= {name.lower()} if keyword == "parameters" else set()
        elif keyword == "initial":
            for name, value in _pairs(rest):
                self.initial[name.lower()] = self._parse(repr(number_in(value, self.line)))
        elif keyword == "global":
            self._global(rest)
        elif keyword == "table":
            self._table(rest)
        else:
            name, equals, right = (part.strip() for part in rest.partition("="))
            if not (name and (equals or keyword == "solve")):
                raise self._unreadable(rest, "Write `name=formula` after the keyword.")
            if keyword == "solve":
                self.guesses[self._declare(name)] = self._parse(right if equals else "0")
            elif keyword == "special":
                self.networks[self._declare(name)] = read_network(
                    Statement(right.lower(), self.line)
                )
            else:
                self.outputs.append((name, self._parse(right)))

    def _global(self, rest: str) -> None:
        parts = _GLOBAL.fullmatch(rest)
        pairs = [one.partition("=") for one in parts[3].split(";") if one.strip()] if parts else []
        if parts is None or not pairs or not all(equals for _, equals, _ in pairs):
            raise self._unreadable(rest, "Write `global sign condition {name=formula;...}`.")
        assignments = [(name.strip().lower(), self._parse(right)) for name, _, right in pairs]
        self.globals.append(Global(int(parts[1]), self._parse(parts[2].strip("{}")), assignments))

    def _table(self, rest: str) -> None:
        if parts := _TABLE.fullmatch(rest):
            size, low, high = (number_in(text, self.line) for text in parts.group(3, 4, 5))
            table = TableFormula(size, low, high, self._parse(parts[6]))
            self.tables[self._declare(parts[1] or parts[2])] = table
        elif len(words := rest.split()) == 2:
            self.tables[self._declare(words[0])] = Statement(words[1], self.line)
        else:
            raise self._unreadable(
                rest, "Write `table name file`, or `table name % n low high f(t)`."
            )
