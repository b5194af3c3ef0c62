"""Formulas that read the past.

A reader writes the operation "delay" of any formula. Once its names are written out, that becomes the
formula at the earlier time, in which the operation "past" reads single states.
"""

from collections.abc import Callable, Collection, Iterable, Sequence

from jaxtyping import Array

from jaxorbit._models.expression import TIME, Expression, apply, evaluate, walk
from jaxorbit._models.refusal import Budget


def reads_past(roots: Iterable[Expression]) -> bool:
    return any(node.operation in ("delay", "past") for node in walk(roots))


def _with_operands(node: Expression, done: dict[Expression, Expression]) -> Expression:
    if not node.operands:
        return node
    return apply(node.operation, *(done[v] for v in node.operands), data=node.data)


def _earlier(
    root: Expression, delay: Expression, states: Collection[Expression], budget: Budget
) -> Expression:
    done = {TIME: TIME - delay}
    budget.spend(len(parts := walk([root], done)))
    for node in parts:
        if node.operation == "past":
            done[node] = apply("past", node.operands[0], delay + done[node.operands[1]])
        else:
            done[node] = (
                apply("past", node, delay) if node in states else _with_operands(node, done)
            )
    return done[root]


def on_states(
    roots: Sequence[Expression], states: Collection[Expression], budget: Budget
) -> list[Expression]:
    """The `roots`, with each delay taken down to these `states` and the time."""
    done: dict[Expression, Expression] = {}
    for node in walk(roots):
        if node.operation == "delay":
            formula, delay = (done[v] for v in node.operands)
            done[node] = _earlier(formula, delay, states, budget)
        else:
            done[node] = _with_operands(node, done)
    return [done[root] for root in roots]


def evaluate_with_past(
    roots: Sequence[Expression],
    read: Callable[[Expression], Array],
    places: dict[Expression, int],
    past: Callable[[Array], Array],
) -> list[Array]:
    """`past` gives the whole state at a delay, and is called once for each formula of one."""
    states: dict[Expression, Array] = {}

    def delayed(node: Expression, delay: Array) -> Array:
        state, formula = node.operands
        if formula not in states:
            states[formula] = past(delay)
        return states[formula][..., places[state]]

    return evaluate(roots, read, delayed)
