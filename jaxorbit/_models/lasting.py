"""The formulas that are left when a stimulus is over, or is switched off."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxorbit._linalg.generic import generic_direction
from jaxorbit._models.expression import (
    FALSE,
    TIME,
    TRUE,
    ZERO,
    Expression,
    apply,
    evaluate,
    number,
    rewrite,
    symbol,
    walk,
    where,
)
from jaxorbit._models.forcing import OSCILLATING
from jaxorbit._models.formulas import Formulas, Jump
from jaxorbit._models.settings import final_settings

_NEVER = number(1e30)
# What is left must agree with the whole at these times, from some time on, and for the last decades.
_TIMES = 2.0 ** np.arange(-40.1, 40, 0.25)
_LAST_DECADES = 40
_AGREEMENT = 1e-12
# These have a limit that no small change of a parameter moves.
_STEPS = frozenset("lt le gt ge eq ne sign tanh erf erfc interpolate entry".split())  # noqa: SIM905
_FADING = frozenset(["exp", "div", "pow"])


class Lasting(NamedTuple):
    """`formulas` that hold from the time `start` on.

    With parameters at which the stimulus would go on, their first rate is NaN.
    """

    formulas: Formulas
    start: float


class _Limits:
    """What each part of some formulas comes to, at these values of the parameters."""

    def __init__(self, formulas: Formulas, parameters: Mapping[str, float]) -> None:
        self.formulas, self.holds = formulas, TRUE
        self.numbers = {symbol(name): number(value) for name, value in parameters.items()}
        self.at_never = {TIME: _NEVER}
        # Of the new parts, those that read the time, a state, and the time through an oscillation.
        self.timed, self.moving = {TIME}, set(formulas.states)
        self.wild: set[Expression] = set()
        # Parts that are zero whatever the state, with the factor that makes them so.
        self.zeros: dict[Expression, Expression] = {}
        # Functions of the time alone, with the limits that were put in their place.
        self.settled: dict[Expression, Expression] = {}
        self.late: dict[Expression, Expression] = {}
        self._add([*formulas.rates, *formulas.timed_triggers])

    def _add(self, roots: Sequence[Expression]) -> None:
        for node in walk(roots, self.late):
            operands = [self.late[operand] for operand in node.operands]
            self.late[node] = self._limit(
                apply(node.operation, *operands, data=node.data) if operands else node
            )

    def value(self, node: Expression) -> Expression:
        """A number, unless it reads a state."""
        return rewrite(rewrite([node], self.at_never), self.numbers)[0]

    def _assumed(self, node: Expression) -> Expression:
        """Its value, which the parameters must then keep."""
        self.holds &= apply("eq", rewrite([node], self.at_never)[0], value := self.value(node))
        return value

    def _is_fixed(self, node: Expression) -> bool:
        return node not in self.timed and node not in self.moving

    def _limit(self, node: Expression) -> Expression:
        name, operands = node.operation, node.operands
        for kind in (self.timed, self.moving, self.wild):
            if not kind.isdisjoint(operands):
                kind.add(node)
        factors = {"mul": operands, "div": operands[:1], "neg": operands}.get(name, ())
        if cause := next((self.zeros[v] for v in factors if v in self.zeros), None):
            self.zeros[node] = cause
        elif self._is_fixed(node) and self.value(node).value == 0:
            self.zeros[node] = node
        if node not in self.timed:
            return node
        if node in self.zeros:
            self._assumed(self.zeros[node])
            return self._limit(ZERO)
        if name in ("where", "and", "or"):
            count = 1 if name == "where" else 2
            flags = [self._assumed(TRUE & v) if self._is_fixed(v) else v for v in operands[:count]]
            if (chosen := apply(name, *flags, *operands[count:])) is not node:
                return self._limit(chosen)
        if name in OSCILLATING:
            self.wild.add(node)
        if name == "div" and operands[0] not in self.timed and self.runs_away(operands[1]):
            self._assumed(apply("gt", apply("abs", operands[1]), _NEVER * _NEVER))
            self.settled[1 / operands[1]] = ZERO
            return self._limit(ZERO)
        if node in self.wild or node in self.moving:
            return node
        if name in ("min", "max"):
            is_first = self._limit(apply("lt" if name == "min" else "gt", *operands))
            return where(is_first, *operands)
        if name in _STEPS or (name in _FADING and self.value(node) is ZERO):
            self.settled[node] = self._assumed(node)
            return self._limit(self.settled[node])
        return node

    def is_of_time_alone(self, node: Expression) -> bool:
        return node in self.timed and node not in self.wild and node not in self.moving

    def runs_away(self, node: Expression) -> bool:
        return self.is_of_time_alone(node) and abs(self.value(node).value or 0) == np.inf

    def lasting_jumps(self) -> list[Jump]:
        formulas, jumps = self.formulas, []
        # Events that can affect one another share their resets, so those that are over must go first.
        ends = [self.late[trigger].value is not None for trigger in formulas.timed_triggers]
        for jump in formulas.untimed_jumps if ends and all(ends) else formulas.jumps:
            self._add([jump.when, jump.provided, *jump.to])
            when, provided = self.late[jump.when], self.late[jump.provided]
            if self.is_of_time_alone(when):
                # It changes sign only so often.
                self._limit(apply("gt", when, 0))
            elif provided is not FALSE:
                to = tuple(self.late[part] for part in jump.to)
                jumps.append(Jump(when, to, provided, jump.direction))
        return jumps

    def end(self) -> float | None:
        """From when on the limits are reached, if they are."""
        formulas, places = self.formulas, self.formulas.places
        first = np.array([self.value(v).value for v in formulas.initial], float)
        x = np.nan_to_num(first) + 0.01 * abs(generic_direction(len(first)))

        def read(leaf: Expression) -> np.ndarray | np.float64:
            if leaf is TIME:
                return _TIMES
            return x[places[leaf]] if leaf in places else np.float64(self.numbers[leaf].value)

        pairs = [*self.settled.items(), *((rate, self.late[rate]) for rate in formulas.rates)]
        # A bump is also flat before it comes. Its argument has then not yet passed zero.
        inner = (v for v in walk(self.settled) if v.operation in ("add", "sub") and v in self.timed)
        pairs += [(side := apply("sign", v), self.value(side)) for v in inner]
        whole, left = (evaluate(side, read) for side in zip(*pairs))
        differs = np.zeros(len(_TIMES), bool)
        for a, b in zip(whole, left):
            differs |= ~np.isclose(a, b, _AGREEMENT, _AGREEMENT, equal_nan=True)
        if differs[-_LAST_DECADES:].any():
            return None
        return float(_TIMES[np.flatnonzero(differs)[-1] + 1]) if differs.any() else 0.0


def lasting(formulas: Formulas, parameters: Mapping[str, float]) -> Lasting | None:
    """What is left, if the formulas read the time, and that does so only as a declared forcing."""
    if not formulas.is_timed:
        return None
    limits = _Limits(formulas, parameters)
    jumps, (first, *others) = limits.lasting_jumps(), (limits.late[v] for v in formulas.rates)
    parts = [first, *others, *(v for jump in jumps for v in (jump.when, jump.provided, *jump.to))]
    is_forced = formulas.forcing is not None
    if is_forced and not limits.settled and len(jumps) == len(formulas.jumps):
        return None
    if (TIME in walk(parts)) != is_forced or (end := limits.end()) is None:
        return None
    # A guess may hold such a component at its value from before, so it is drawn to its last one.
    final = final_settings(formulas, jumps, limits.value)
    first, *others = (
        (final[state] - state) / (end or 1) if state in final else rate
        for state, rate in zip(formulas.states, (first, *others))
    )
    rates = where(limits.holds, first, np.nan), *others
    left = dataclasses.replace(formulas, rates=rates, jumps=tuple(jumps), timed_triggers=())
    return Lasting(left, end)
