"""Formulas as graphs in which equal parts are one object. Nothing here recurses."""

import functools
import weakref
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.precision import real_dtype
from jaxorbit._models.operations import OPERATIONS, as_number, compute

_INTEGER_POWERS = frozenset(range(-64, 65))
_TRUTHS = frozenset(["lt", "le", "gt", "ge", "eq", "ne", "and", "or", "xor", "not"])

Operand: TypeAlias = "Expression | float"


def _method(name: str, order: int = 1) -> Callable[["Expression", Operand], "Expression"]:
    return lambda self, other: apply(name, *(self, other)[::order])


class Expression:
    """Made by `number`, `symbol` and `apply`, or by arithmetic. It compares by identity.

    Attributes:
        operation: "number", "symbol", "time", or a key of `OPERATIONS`.
        operands: The expressions that it acts on.
        data: A number's value, a symbol's name, or what else the operation needs.
    """

    __slots__ = ("__weakref__", "data", "operands", "operation")

    def __init__(self, operation: str, operands: tuple["Expression", ...], data: Hashable) -> None:
        self.operation, self.operands, self.data = operation, operands, data

    @property
    def value(self) -> float | None:
        """If it is a number."""
        return self.data if isinstance(self.data, float) else None

    def __reduce__(self) -> tuple[Callable, tuple]:
        return _unpickled, as_rows([self])

    __add__, __radd__ = _method("add"), _method("add", -1)
    __sub__, __rsub__ = _method("sub"), _method("sub", -1)
    __mul__, __rmul__ = _method("mul"), _method("mul", -1)
    __truediv__, __rtruediv__ = _method("div"), _method("div", -1)
    __pow__, __rpow__ = _method("pow"), _method("pow", -1)
    __and__, __or__ = _method("and"), _method("or")

    def __neg__(self) -> "Expression":
        return apply("neg", self)

    def __invert__(self) -> "Expression":
        return apply("not", self)


_made: "weakref.WeakValueDictionary[Hashable, Expression]" = weakref.WeakValueDictionary()


def _node(operation: str, operands: tuple[Expression, ...], data: Hashable) -> Expression:
    key = operation, *map(id, operands), data.hex() if isinstance(data, float) else data
    return _made.get(key) or _made.setdefault(key, Expression(operation, operands, data))


def number(value: float) -> Expression:
    return _node("number", (), float(value))


def symbol(name: str) -> Expression:
    return _node("symbol", (), name)


TIME = _node("time", (), None)
ZERO = FALSE = number(0)
ONE = TRUE = number(1)


def _truth(operand: Expression) -> Expression:
    return operand if operand.operation in _TRUTHS else apply("ne", operand, ZERO)


def _simpler(operation: str, operands: tuple[Expression, ...]) -> Expression | None:
    first, last = operands[0], operands[-1]
    if operation == "where":
        if first.value is not None or operands[1] is last:
            return operands[1] if first.value else last
    elif operation in ("and", "or"):
        for known, other in ((first, last), (last, first)):
            if known.value is not None:
                decides = bool(known.value) == (operation == "or")
                return _truth(known if decides else other)
    elif (operation in ("add", "sub") and last is ZERO) or (
        operation in ("mul", "div", "pow") and last is ONE
    ):
        return first
    elif (operation, first) in (("add", ZERO), ("mul", ONE)):
        return last
    elif operation == "pow" and last.value in _INTEGER_POWERS:
        return apply("integer_pow", first, data=int(last.value or 0))
    return None


def apply(operation: str, *given: Operand, data: Hashable = None) -> Expression:
    """Truth values and numbers stand for one another: true is 1, and all but 0 is true."""
    operands = tuple(v if isinstance(v, Expression) else number(v) for v in given)
    assert len(operands) == OPERATIONS[operation].arity
    if all(operand.value is not None for operand in operands):
        with np.errstate(all="ignore"):
            return number(compute(operation, [np.float64(v.value) for v in operands], data))
    return _simpler(operation, operands) or _node(operation, operands, data)


def chain(operation: str, operands: Iterable[Operand], start: Operand) -> Expression:
    """`start`, joined from the left with each of the `operands`."""
    first = start if isinstance(start, Expression) else number(start)
    return functools.reduce(functools.partial(apply, operation), operands, first)


def where(condition: Operand, chosen: Operand, otherwise: Operand) -> Expression:
    return apply("where", condition, chosen, otherwise)


def walk(roots: Iterable[Expression], known: Container[Expression] = ()) -> list[Expression]:
    """Each part of the `roots` once, after its operands, apart from what is `known`."""
    order: list[Expression] = []
    seen: set[Expression] = set()
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            order.append(node)
        elif node not in seen and node not in known:
            seen.add(node)
            pending.append((node, True))
            pending += [(operand, False) for operand in node.operands[::-1]]
    return order


def names_in(roots: Iterable[Expression]) -> list[str]:
    return [str(node.data) for node in walk(roots) if node.operation == "symbol"]


def rewrite(roots: Sequence[Expression], done: dict[Expression, Expression]) -> list[Expression]:
    """The `roots` with the replacements in `done`, which gains every part that is rewritten."""
    for node in walk(roots, done):
        operands = tuple(done[operand] for operand in node.operands)
        is_same = operands == node.operands
        done[node] = node if is_same else apply(node.operation, *operands, data=node.data)
    return [done[root] for root in roots]


def substitute(root: Expression, replacements: Mapping[Expression, Expression]) -> Expression:
    return rewrite([root], dict(replacements))[0]


def evaluate(
    roots: Sequence[Expression],
    read: Callable[[Expression], Array],
    delayed: Callable[[Expression, Array], Array] | None = None,
) -> list[Array]:
    """The numbers that the `roots` stand for. `read` gives the time and each symbol, and `delayed`
    each "past" at its delay."""
    values: dict[Expression, Array] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            if delayed and node.operation == "past":
                values[node] = delayed(node, as_number(values[node.operands[1]]))
            elif node.operands:
                values[node] = compute(
                    node.operation, [values[v] for v in node.operands], node.data
                )
            elif node.value is None:
                values[node] = read(node)
            else:
                values[node] = np.dtype(real_dtype()).type(node.value)
    return [as_number(values[root]) for root in roots]


def as_rows(roots: Sequence[Expression]) -> tuple[list[tuple], list[int]]:
    """A flat table for a pickle, and the row of each root."""
    rows = {node: row for row, node in enumerate(walk(roots))}
    table = [(node.operation, [rows[v] for v in node.operands], node.data) for node in rows]
    return table, [rows[root] for root in roots]


def from_rows(table: list[tuple], roots: list[int]) -> list[Expression]:
    nodes: list[Expression] = []
    for operation, operands, data in table:
        nodes.append(_node(operation, tuple(nodes[row] for row in operands), data))
    return [nodes[row] for row in roots]


def _unpickled(table: list[tuple], roots: list[int]) -> Expression:
    return from_rows(table, roots)[0]
