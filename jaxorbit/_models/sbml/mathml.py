"""libSBML's trees of MathML as expressions."""

import itertools
import math
from collections.abc import Callable, Mapping

import libsbml

from jaxorbit._models.description import Description
from jaxorbit._models.expression import (
    FALSE,
    TIME,
    TRUE,
    Expression,
    apply,
    chain,
    number,
    substitute,
    symbol,
    where,
)
from jaxorbit._models.refusal import MOST_NESTING, Refusal

_Rule = Callable[..., Expression]


def _unary(name: str) -> _Rule:
    return lambda x: apply(name, x)


def _joined(name: str, start: Expression) -> _Rule:
    return lambda *operands: chain(name, operands, start)


def _extreme(name: str) -> _Rule:
    return lambda first, *others: chain(name, others, first)


def _ordered(name: str) -> _Rule:
    return lambda *v: chain("and", (apply(name, a, b) for a, b in itertools.pairwise(v)), TRUE)


def _piecewise(*parts: Expression) -> Expression:
    result = parts[-1] if len(parts) % 2 else number(math.nan)
    for value, condition in list(zip(parts[::2], parts[1::2]))[::-1]:
        result = where(condition, value, result)
    return result


def _root(first: Expression, second: Expression | None = None) -> Expression:
    degree, x = (number(2), first) if second is None else (first, second)
    if degree.value == 2:
        return apply("sqrt", x)
    # An odd root of a negative number is real.
    is_odd = apply("eq", apply("mod", degree, 2), 1)
    return where(is_odd, apply("sign", x) * apply("abs", x) ** (1 / degree), x ** (1 / degree))


def _log(first: Expression, second: Expression | None = None) -> Expression:
    base, x = (number(10), first) if second is None else (first, second)
    return apply("log10", x) if base.value == 10 else apply("log", x) / apply("log", base)


def _reciprocal(name: str) -> _Rule:
    return lambda x: 1 / apply(name, x)


def _of_reciprocal(name: str) -> _Rule:
    return lambda x: apply(name, 1 / x)


_CIRCULAR = {
    "sin": "csc",
    "cos": "sec",
    "tan": "cot",
    "sinh": "csch",
    "cosh": "sech",
    "tanh": "coth",
}
_FUNCTIONS: dict[str, _Rule] = {
    **{name: _unary(name) for name in ("abs", "exp", "floor", *_CIRCULAR)},
    **{f"arc{name}": _unary(f"arc{name}") for name in _CIRCULAR},
    **{other: _reciprocal(name) for name, other in _CIRCULAR.items()},
    **{f"arc{other}": _of_reciprocal(f"arc{name}") for name, other in _CIRCULAR.items()},
    "ceiling": _unary("ceil"),
    "ln": _unary("log"),
    "log": _log,
    "root": _root,
    "power": lambda a, b: a**b,
    "factorial": lambda n: apply("gamma", n + 1),
    "piecewise": _piecewise,
    "max": _extreme("max"),
    "min": _extreme("min"),
    "rem": lambda a, b: apply("rem", a, b),
    "quotient": lambda a, b: apply("trunc", a / b),
}
_OTHERS: dict[str, _Rule] = {
    "PLUS": _joined("add", number(0)),
    "TIMES": _joined("mul", number(1)),
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "DIVIDE": lambda a, b: a / b,
    "POWER": lambda a, b: a**b,
    "LOGICAL_AND": _joined("and", TRUE),
    "LOGICAL_OR": _joined("or", FALSE),
    "LOGICAL_XOR": _joined("xor", FALSE),
    "LOGICAL_NOT": _unary("not"),
    "LOGICAL_IMPLIES": lambda a, b: ~a | b,
    "RELATIONAL_EQ": _ordered("eq"),
    "RELATIONAL_NEQ": _ordered("ne"),
    "RELATIONAL_LT": _ordered("lt"),
    "RELATIONAL_LEQ": _ordered("le"),
    "RELATIONAL_GT": _ordered("gt"),
    "RELATIONAL_GEQ": _ordered("ge"),
    "CONSTANT_E": lambda: number(math.e),
    "CONSTANT_PI": lambda: number(math.pi),
    "CONSTANT_TRUE": lambda: TRUE,
    "CONSTANT_FALSE": lambda: FALSE,
    "NAME_TIME": lambda: TIME,
    # The value that SBML fixes.
    "NAME_AVOGADRO": lambda: number(6.02214179e23),
}
_RULES = {getattr(libsbml, f"AST_{name}"): rule for name, rule in _OTHERS.items()} | {
    getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): rule for name, rule in _FUNCTIONS.items()
}


def rate_name(name: object) -> str:
    return f"rateOf({name})"


class Translator:
    """Writes out the functions of one model as it comes upon their calls."""

    def __init__(self, model: libsbml.Model, description: Description) -> None:
        self.definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self.description = description
        self.bodies: dict[str, tuple[list[str], Expression]] = {}
        self.open_calls: list[str] = []

    def formula(
        self, element: libsbml.SBase, renamed: Mapping[str, str] | None = None
    ) -> Expression:
        """The math of `element`, in which the names in `renamed` are local."""
        formula = self._tree(element.getMath(), element.getLine())
        pairs = list((renamed or {}).items())
        pairs += [(rate_name(a), rate_name(b)) for a, b in pairs]
        return substitute(formula, {symbol(a): symbol(b) for a, b in pairs}) if pairs else formula

    def _tree(self, root: libsbml.ASTNode, line: int) -> Expression:
        nodes, pending = [], [root]
        while pending:
            node = pending.pop()
            nodes.append((node, count := node.getNumChildren()))
            pending += map(node.getChild, range(count))
        self.description.budget.spend(len(nodes), line)
        done: list[Expression] = []
        for node, count in reversed(nodes):
            start = len(done) - count
            done[start:] = [self._node(node, done[start:], line)]
        return done[0]

    def _node(self, node: libsbml.ASTNode, operands: list[Expression], line: int) -> Expression:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return symbol(node.getName())
        if node.isNumber():
            return number(_value(node))
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), operands, line)
        if kind == libsbml.AST_FUNCTION_DELAY:
            if len(operands) != 2:
                raise Refusal(f"a delay with {len(operands)} arguments", line, "It takes 2.")
            return self.description.delayed(operands[0], operands[1], line)
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            if [operand.operation for operand in operands] != ["symbol"]:
                raise Refusal("rateOf of something other than a name", line)
            return symbol(rate_name(operands[0].data))
        name = node.getName() or node.getOperatorName()
        if kind not in _RULES:
            raise Refusal(f"the function {name!r}", line, "It is not in SBML's core.")
        try:
            return _RULES[kind](*operands)
        except TypeError:
            raise Refusal(f"{name!r} with {len(operands)} arguments", line) from None

    def _call(self, name: str, operands: list[Expression], line: int) -> Expression:
        if name not in self.bodies:
            definition = self.definitions.get(name)
            if definition is None or definition.getBody() is None:
                raise Refusal(f"the undefined function {name!r}", line, "Define it.")
            if name in self.open_calls:
                raise Refusal(f"a function {name!r} that calls itself", definition.getLine())
            if len(self.open_calls) >= MOST_NESTING:
                raise Refusal(f"calls over {MOST_NESTING} deep", line, "That is the limit.")
            self.open_calls.append(name)
            places = range(definition.getNumArguments())
            names = [definition.getArgument(place).getName() for place in places]
            self.bodies[name] = names, self._tree(definition.getBody(), definition.getLine())
            self.open_calls.pop()
        names, body = self.bodies[name]
        if len(names) != len(operands):
            raise Refusal(
                f"{name!r} with {len(operands)} arguments", line, f"It takes {len(names)}."
            )
        arguments = dict(zip(names, operands))
        for own, given in zip(names, operands):
            is_name = given.operation == "symbol"
            arguments[rate_name(own)] = symbol(rate_name(given.data if is_name else "a formula"))
        return self.description.written_out(body, arguments, line)


def _value(node: libsbml.ASTNode) -> float:
    if node.getType() == libsbml.AST_REAL_E:
        # libSBML multiplies the two, which rounds differently from the same number written plainly.
        digits, _, exponent = repr(node.getMantissa()).partition("e")
        is_finite = math.isfinite(node.getMantissa())
        return float(f"{digits}e{int(exponent or 0) + node.getExponent()}" if is_finite else digits)
    return node.getValue()
