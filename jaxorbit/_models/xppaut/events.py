"""`global` statements as resets."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxorbit._models.expression import (
    FALSE,
    TIME,
    TRUE,
    Expression,
    apply,
    rewrite,
    walk,
    where,
)
from jaxorbit._models.refusal import Refusal
from jaxorbit._models.xppaut.lines import shown
from jaxorbit._models.xppaut.scope import Scope
from jaxorbit._models.xppaut.source import Global

# A formula for each state that has changed.
Changes = dict[Expression, Expression]

_JUMPS = frozenset(["lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "mod", "arctan2"])
# A condition that is as near to zero is crossed by the motion itself, at the same instant.
_ON_SURFACE = 1e-12


class Event(NamedTuple):
    when: Expression
    direction: int
    # From the state just before, by this statement alone.
    changes: Changes
    line: int


def _at(scope: Scope, formulas: list[Expression], changes: Changes, line: int) -> list[Expression]:
    formulas = rewrite(formulas, done := dict(changes))
    scope.budget.spend(len(done), line)
    return formulas


def _changes(scope: Scope, statement: Global) -> Changes:
    """Each assignment sees the variables as the one before it left them, but the fixed quantities
    and the parameters as they were."""
    variables: Changes = {}
    parameters: Changes = {}
    for name, formula in statement.assignments:
        # That one only asks XPPAUT for a row of output.
        if name == "out_put":
            continue
        if name not in scope.states:
            remedy = "Set only variables and parameters."
            raise Refusal(f"a `global` that sets {shown(name)}", formula.line, remedy)
        (value,) = _at(scope, [scope.formula(formula)], variables, formula.line)
        kind = variables if name in scope.source.rates else parameters
        kind[scope.symbol(name)] = scope.written(value, formula.line)
    return variables | parameters


def _clock(scope: Scope, when: Expression, sign: int, line: int) -> tuple[Expression, int] | None:
    """For `mod(t, period) - c`, which rises through zero and jumps back: a condition that rises."""
    if when.operation != "sub":
        return None
    phase, level = when.operands
    if level.operation == "mod":
        phase, level, sign = level, phase, -sign
    if phase.operation != "mod":
        return None
    (time, period), offsets = phase.operands, phase.operands[0].operands
    is_shifted = time.operation in ("add", "sub") and offsets[0] is TIME
    if time is not TIME and not (is_shifted and scope.value(offsets[1], line) is not None):
        return None
    if not 0 < (scope.value(level, line) or 0) < (scope.value(period, line) or 0):
        return None
    return phase - level if sign > 0 else apply("mod", time + period / 2, period) - period / 2, 1


def _condition(scope: Scope, when: Expression, sign: int, line: int) -> tuple[Expression, int]:
    if (clock := _clock(scope, when, sign, line)) is not None:
        return clock
    moving = set(scope.moving)
    for node in walk([when]):
        if not moving.isdisjoint(node.operands):
            moving.add(node)
            if node.operation in _JUMPS:
                remedy = (
                    "Write one that passes through zero, as `v-1`, `sin(t)` or `mod(t,9)-1` do."
                )
                raise Refusal("a `global` whose condition jumps", line, remedy)
    return when, sign


def events_of(scope: Scope, start: float) -> tuple[list[Event], Changes]:
    """Those that fire at a crossing; and what `global 0 t` does to the initial values."""
    events: list[Event] = []
    first: Changes = {}
    for statement in scope.source.globals:
        line, changes = statement.condition.line, _changes(scope, statement)
        when = scope.written(scope.formula(statement.condition), line)
        if statement.sign:
            events.append(Event(*_condition(scope, when, statement.sign, line), changes, line))
        elif when is TIME - start:
            first |= dict(zip(changes, _at(scope, list(changes.values()), first, line)))
        else:
            remedy = (
                "It fires only on an exact zero. For crossings, write one with 1 and one with -1."
            )
            raise Refusal("a `global` of sign 0, other than `global 0 t`,", line, remedy)
    return events, first


def with_cascades(scope: Scope, events: list[Event]) -> Iterator[Event]:
    """Each with the changes of the others that it sets off, by a jump over their surfaces."""
    readers: dict[Expression, list[int]] = {}
    for index, event in enumerate(events):
        for node in scope.moving.intersection(walk([event.when])):
            readers.setdefault(node, []).append(index)
    for own, event in enumerate(events):
        state, fired, met = dict(event.changes), {own: TRUE}, set[int]()
        changed = set(state)
        # In each round at least one more fires, or none ever will.
        for rounds in range(len(events)):
            others = sorted({k for node in changed for k in readers.get(node, ())} - {own})
            if not others or rounds >= len(met := met.union(others)):
                break
            nows = _at(scope, [events[k].when for k in others], state, event.line)
            changed = set()
            for k, now in zip(others, nows):
                when, sign, changes, line = events[k]
                crosses = apply("lt", sign * when, -_ON_SURFACE) & apply("ge", sign * now, 0)
                if (fires := crosses & ~fired.get(k, FALSE)) is FALSE:
                    continue
                fired[k] = fired.get(k, FALSE) | fires
                values = _at(scope, list(changes.values()), state, line)
                state |= {v: where(fires, new, state.get(v, v)) for v, new in zip(changes, values)}
                changed.update(changes)
        yield event._replace(changes=state)
