"""What the names and calls in a formula mean."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxorbit._models.expression import (
    TIME,
    ZERO,
    Expression,
    apply,
    evaluate,
    names_in,
    number,
    rewrite,
    symbol,
    walk,
)
from jaxorbit._models.operations import OPERATIONS
from jaxorbit._models.refusal import MOST_NESTING, Refusal
from jaxorbit._models.xppaut.lines import Statement, shown
from jaxorbit._models.xppaut.networks import Network
from jaxorbit._models.xppaut.source import Source
from jaxorbit._models.xppaut.syntax import Formula, Term
from jaxorbit._models.xppaut.tables import FormulaTable, Grid, NumberTable, table_from_file

_SAME = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign ceil erf erfc max min mod"
_FUNCTIONS = {name: name for name in _SAME.split()}
_FUNCTIONS |= {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_FUNCTIONS |= {"ln": "log", "flr": "floor", "lgamma": "gammaln"}
_REFUSED = {
    **dict.fromkeys(
        ["ran", "normal", "poisson"], ("noise", "Leave it out for the deterministic model.")
    ),
    **dict.fromkeys(
        ["besselj", "bessely", "besseli"], ("a Bessel function", "Give it as a table.")
    ),
}
_INDEX = "i'"
# Levels of nesting that a definition counts as if it takes many of Python's frames.
_HEAVY = 4

Bindings = Mapping[str, Expression]


class Scope:
    """Functions, sums and tables are written out. Each other name becomes its symbol."""

    def __init__(
        self,
        source: Source,
        folder: Path,
        delayed: Callable[[Expression, Expression, int], Expression],
    ) -> None:
        self._delayed = delayed
        self.source, self.folder, self.budget = source, folder, source.budget
        targets = {name for one in source.globals for name, _ in one.assignments}
        # A parameter that a `global` sets is part of the state.
        self.states = [
            *source.rates,
            *(v for v in source.values if v in targets & source.parameters),
        ]
        self.moving = {TIME, *map(self.symbol, self.states)}
        # Parameters that decide which terms there are, and so cannot be changed.
        self.structural: set[str] = set()
        rows = [*source.rates, *source.fixed], list(source.values)
        self._places = {self.symbol(v): (row, k) for row in rows for k, v in enumerate(row)}
        self._definitions = source.fixed | source.derived
        self._written: dict[Expression, Expression] = {}
        self._defined: dict[str, Expression] = {}
        self._entries: dict[tuple[str, int], Expression] = {}
        self._costs: dict[str, int] = {}
        self._tables: dict[str, NumberTable | FormulaTable] = {}
        self._depth = 0

    def symbol(self, name: str) -> Expression:
        return symbol(self.source.declared[name].text)

    def formula(self, formula: Formula) -> Expression:
        self.budget.spend(
            self._cost(formula.terms, formula.line) - len(formula.terms), formula.line
        )
        return self._evaluate(formula.terms, {}, formula.line)

    def _enter(self, line: int, levels: int = 1) -> None:
        self._depth += levels
        if self._depth > MOST_NESTING:
            what = f"definitions that are circular, or over {MOST_NESTING} deep,"
            raise Refusal(what, line, "That is the limit.")

    def _cost(self, terms: Sequence[Term], line: int) -> int:
        """The terms with the functions written out, counted before any is."""
        self._enter(line)
        total = len(terms)
        for term in terms:
            if term.kind == "call" and term.text in self.source.functions:
                if term.text not in self._costs:
                    self._costs[term.text] = self._cost(*self.source.functions[term.text].body)
                total += self._costs[term.text]
        self._depth -= 1
        return total

    def _evaluate(self, terms: Sequence[Term], bound: Bindings, line: int) -> Expression:
        self._enter(line)
        stack: list[Expression] = []
        for kind, text, count, body in terms:
            values = [stack.pop() for _ in range(count)][::-1]
            if kind == "number":
                stack.append(number(float(text)))
            elif kind == "name":
                stack.append(bound.get(text) or self._name(text, line))
            elif kind == "operation":
                stack.append(apply(text, *values))
            elif kind == "call":
                stack.append(self.call(text, values, line, bound.get(_INDEX)))
            else:
                stack.append(self._sum(body, *values, bound=bound, line=line))
        self._depth -= 1
        return stack[0]

    def _name(self, name: str, line: int) -> Expression:
        if name in ("t", "pi"):
            return TIME if name == "t" else number(math.pi)
        if name not in self.source.declared:
            is_output = any(name == own.lower() for own, _ in self.source.outputs)
            remedy = "No formula can read an `aux`: write `name=formula`." * is_output
            raise Refusal(f"the unknown name {shown(name)}", line, remedy or "Define it.")
        if self.symbol(name) not in self._places and name not in self._definitions:
            raise Refusal(f"the function {shown(name)} without arguments", line, "Give them.")
        return self.symbol(name)

    def _sum(
        self, body: Sequence[Term], *ends: Expression, bound: Bindings, line: int
    ) -> Expression:
        if _INDEX in bound:
            raise Refusal("a sum within a sum", line, "Make the inner one a fixed quantity.")
        first, last = (self.integer(end, "a sum whose bounds change", line) for end in ends)
        self.budget.spend(max(last - first + 1, 0) * (self._cost(body, line) + 1), line)
        total = ZERO
        for index in range(first, last + 1):
            total += self._evaluate(body, {**bound, _INDEX: number(index)}, line)
        return total

    def call(
        self, name: str, values: Sequence[Expression], line: int, index: Expression | None = None
    ) -> Expression:
        function: Callable[..., Expression]
        if (own := self.source.functions.get(name)) is not None:
            if len(values) == (count := len(own.arguments)):
                bound = dict(zip(own.arguments, values)) | ({_INDEX: index} if index else {})
                return self._evaluate(own.body.terms, bound, own.body.line)
        elif name in self.source.tables:
            function, count = self.table(name).__call__, 1
            self.budget.spend(2 * self.table(name).cost + 8, line)
        elif name in self.source.networks:
            function, count = functools.partial(self._row, self.source.networks[name], line=line), 1
        elif name == "heav":
            function, count = lambda x: apply("ge", x, 0), 1
        elif name in ("shift", "mod"):
            function, count = functools.partial(getattr(self, f"_{name}"), line=line), 2
        elif name == "delay":
            function, count = lambda x, delay: self._delayed(x, delay, line), 2
        elif name == "del_shft":
            function, count = (
                lambda x, k, delay: self._delayed(self._shift(x, k, line=line), delay, line),
                3,
            )
        elif name in _FUNCTIONS:
            function = functools.partial(apply, _FUNCTIONS[name])
            count = OPERATIONS[_FUNCTIONS[name]].arity
        elif name in _REFUSED:
            raise Refusal(f"{_REFUSED[name][0]} (`{name}`)", line, _REFUSED[name][1])
        else:
            remedy = "Define it, or write `*` for a product."
            raise Refusal(f"the unknown function {shown(name)}", line, remedy)
        if len(values) != count:
            raise Refusal(
                f"a call of {shown(name)} with {len(values)} arguments", line, f"It takes {count}."
            )
        return function(*values)

    def _mod(self, x: Expression, y: Expression, *, line: int) -> Expression:
        if (self.value(y, line) or 0) < 0:
            raise Refusal("`mod` by a negative number", line, "Use a positive one.")
        return apply("mod", x, y)

    def _shift(self, first: Expression, offset: Expression, *, line: int) -> Expression:
        """Variables follow one another in their order, and then the fixed quantities."""
        row, place = self._places.get(first, ([], 0))
        place += self.integer(offset, "a `shift` by an amount that changes", line)
        if not 0 <= place < len(row):
            raise Refusal(
                "a `shift` that leads to no variable", line, "Check its name and its range."
            )
        return self.symbol(row[place])

    def _entry(self, name: str, place: int, line: int) -> Expression:
        if name not in self.source.tables or place >= (table := self.table(name)).grid.size:
            raise Refusal(
                f"a `special` sum whose table {shown(name)} is short or missing",
                line,
                "Correct it.",
            )
        if (name, place) not in self._entries:
            self.budget.spend(table.cost, line)
            self._entries[name, place] = table.entry(place)
        return self._entries[name, place]

    def _row(self, network: Network, index: Expression, *, line: int) -> Expression:
        row = self.integer(index, "a `special` sum whose row changes", line)
        if not 0 <= row < network.rows:
            raise Refusal(f"row {row} of a `special` sum of {network.rows}", line, "Count from 0.")
        self.budget.spend(4 * network.width, line)
        total, first = ZERO, self._name(network.first, line)
        for weight, place in network.terms(row):
            if place is None:
                entry = self._entry(network.indices, weight, line)
                place = self.integer(entry, "a `special` sum whose indices change", line)
            if place >= 0:
                term = self._shift(first, number(place), line=line)
                total += self._entry(network.weights, weight, line) * term
        return total

    def table(self, name: str) -> NumberTable | FormulaTable:
        if name in self._tables:
            return self._tables[name]
        given = self.source.tables[name]
        if isinstance(given, Statement):
            table: NumberTable | FormulaTable = table_from_file(self.folder, given)
            self.budget.spend(table.grid.size // 4, given.line)
            return self._tables.setdefault(name, table)
        self._enter(line := given.formula.line, _HEAVY)
        grid, own = Grid.checked(*given[:3], line), self.formula(given.formula)
        if not self.moving.isdisjoint(
            walk([self.written(symbol(v), line) for v in names_in([own])])
        ):
            raise Refusal("a table that reads a variable", line, "Write it as a function.")
        table = FormulaTable(grid, own, len(walk([own])))
        if not names_in([own]):
            self.budget.spend(grid.size // 4 + grid.size * table.cost // 256, line)
            points = np.linspace(grid.low, grid.high, grid.size)
            table = NumberTable(grid, (evaluate([own], lambda _: points)[0] + 0 * points).tolist())
        self._depth -= _HEAVY
        return self._tables.setdefault(name, table)

    def definition(self, name: str) -> Expression:
        """The formula of a fixed quantity or a derived parameter."""
        if name not in self._defined:
            self._defined[name] = self.formula(self._definitions[name])
        return self._defined[name]

    def _unwritten(self, formula: Expression) -> list[Expression]:
        symbols = (v for v in walk([formula], self._written) if v.operation == "symbol")
        return [v for v in symbols if str(v.data).lower() in self._definitions]

    def written(self, formula: Expression, line: int) -> Expression:
        """With its fixed quantities written out, and those derived parameters that follow theirs."""
        self._enter(line, _HEAVY)
        pending, begun = self._unwritten(formula), set()
        while pending:
            if (node := pending[-1]) in self._written:
                pending.pop()
            elif needs := self._unwritten(own := self.definition(name := str(node.data).lower())):
                if node in begun:
                    place = self.source.declared[name].line
                    raise Refusal(
                        f"a circular definition of {node.data!r}", place, "Break the circle."
                    )
                begun.add(node)
                pending += needs
            else:
                (own,) = rewrite([own], self._written)
                is_frozen = name in self.source.derived and self._reads_motion(own, line)
                self._written[node] = node if is_frozen else own
        self._depth -= _HEAVY
        return rewrite([formula], self._written)[0]

    def _reads_motion(self, written: Expression, line: int) -> bool:
        """Whether it reads the time or a variable that has an equation."""
        self.budget.spend(len(parts := walk([written])) // 8, line)
        is_variable = lambda v: v.operation == "symbol" and v.data.lower() in self.source.rates
        return TIME in parts or any(map(is_variable, parts))

    def value(self, formula: Expression, line: int) -> float | None:
        """At the file's parameters; None if it changes with the motion."""
        if formula.value is not None:
            return formula.value
        self.budget.spend(len(parts := walk([own := self.written(formula, line)])), line)
        if not self.moving.isdisjoint(parts):
            return None
        given = self.source.values
        known = {symbol(v): number(given[v.lower()]) for v in names_in([own]) if v.lower() in given}
        return rewrite([own], known)[0].value

    def integer(self, formula: Expression, construct: str, line: int) -> int:
        """Its whole part. The parameters that it reads become constants."""
        if (value := self.value(formula, line)) is None or not math.isfinite(value):
            raise Refusal(construct, line, "Use finite numbers and parameters only.")
        if formula.value is None:
            self.structural.update(v.lower() for v in names_in([self.written(formula, line)]))
        return int(value)
