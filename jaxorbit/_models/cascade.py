"""The events of one instant, carried out in formulas: each may set off or cancel others."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxorbit._models.expression import FALSE, Expression, chain, walk, where

# A formula for each state.
State = dict[Expression, Expression]
# Each round goes through all the events in their order.
_MOST_ROUNDS = 8


class Triggered(NamedTuple):
    """An event that fires when its `trigger` turns true.

    Attributes:
        trigger: A truth value.
        values: For each state that it sets, a value, and a factor that is read as it is set.
        starts_true: Whether the trigger counts as true before the start.
        is_persistent: Whether it fires even if another event has made its trigger false again.
        reads_early: Whether its values are those from when it was triggered, before other events.
        line: Where the file has it.
    """

    trigger: Expression
    values: dict[Expression, tuple[Expression, Expression]]
    starts_true: bool
    is_persistent: bool
    reads_early: bool
    line: int | None


class Cascade:
    """`at(formulas, state)` evaluates, and `read(state, is_later)` gives all the triggers."""

    def __init__(
        self,
        events: Sequence[Triggered],
        sizes: State,
        state: State,
        at: Callable[[Sequence[Expression], State], list[Expression]],
        read: Callable[[State, bool], list[Expression]],
    ) -> None:
        self.events, self.sizes, self.state, self.at, self.read = events, sizes, state, at, read
        self.inputs = [set(walk([event.trigger])) for event in events]
        self.pending = [FALSE] * len(events)
        self.saved: list[list[Expression]] = [[] for _ in events]
        self.triggers: list[Expression] = []
        self.is_lost = FALSE

    def _values(self, index: int) -> list[Expression]:
        return self.at([value for value, _ in self.events[index].values.values()], self.state)

    def _trigger(self, index: int, rises: Expression) -> None:
        if rises is FALSE:
            return
        values, was_pending = self._values(index), self.pending[index]
        if was_pending is not FALSE:
            values = [where(rises, new, old) for new, old in zip(values, self.saved[index])]
        # It would have to wait in the queue twice.
        self.is_lost |= was_pending & rises
        self.saved[index], self.pending[index] = values, was_pending | rises

    def _update(self, index: int, value: Expression) -> None:
        if value is not self.triggers[index]:
            if not self.events[index].is_persistent:
                self.pending[index] &= value
            self._trigger(index, ~self.triggers[index] & value)
            self.triggers[index] = value

    def _fire(self, index: int) -> None:
        event, fires, old = self.events[index], self.pending[index], self.state
        self.pending[index] = FALSE
        values = self.saved[index] if event.reads_early else self._values(index)
        factors = self.at([factor for _, factor in event.values.values()], old)
        new = old | {name: v * factor for name, v, factor in zip(event.values, values, factors)}
        # The amount stays when a volume changes.
        volumes = list(self.sizes.values())
        for name, before, after in zip(self.sizes, self.at(volumes, old), self.at(volumes, new)):
            new[name] = new[name] if before is after else new[name] * before / after
        changed = {
            name: where(fires, v, old[name]) for name, v in new.items() if v is not old[name]
        }
        self.state = old | changed
        affected = [k for k, inputs in enumerate(self.inputs) if not inputs.isdisjoint(changed)]
        triggers = self.read(self.state, False) if affected else []
        for other in affected:
            self._update(other, triggers[other])

    def _round(self) -> None:
        for index in range(len(self.events)):
            if self.pending[index] is not FALSE:
                self._fire(index)

    def run(self, rises: Sequence[Expression], triggers: Sequence[Expression]) -> State:
        """The state after the events whose trigger `rises`; NaN if they do not come to an end."""
        start, self.triggers = self.state, list(triggers)
        for index, rise in enumerate(rises):
            self._trigger(index, rise)
        for _ in range(min(len(self.events), _MOST_ROUNDS)):
            self._round()
        # A trigger that is left on its surface turns true as the motion goes on, with no crossing.
        for index, value in enumerate(self.read(self.state, True)):
            self._trigger(
                index, FALSE if value is self.triggers[index] else ~self.triggers[index] & value
            )
            self.triggers[index] |= value
        self._round()
        is_lost = chain("or", self.pending, self.is_lost)
        return {
            k: v if v is start[k] else where(is_lost, math.nan, v) for k, v in self.state.items()
        }
