"""What a reader says of a model, in any order and whatever its format."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxorbit._models.cascade import Triggered
from jaxorbit._models.delays import on_states, reads_past
from jaxorbit._models.expression import (
    TIME,
    TRUE,
    Expression,
    apply,
    names_in,
    number,
    rewrite,
    symbol,
    walk,
    where,
)
from jaxorbit._models.formulas import Formulas, Jump
from jaxorbit._models.refusal import Budget, Refusal
from jaxorbit._models.triggers import after_start, jumps_of


class _State(NamedTuple):
    label: str
    rate: Expression
    initial: Expression


class _Event(NamedTuple):
    when: Expression
    direction: int
    steps: Sequence[Mapping[str, Expression]]
    line: int | None


class Description:
    """Formulas refer to what is added here by `symbol(name)`, and to the time by `TIME`.

    Attributes:
        title: What the model prints as.
        is_map: Whether the states have next values in place of rates.
        start: The time at which initial values hold.
        parameters: Their values by name.
        angles: The period of each state that is an angle, by name.
        volumes: Of states that are concentrations, and keep their amount if a trigger changes that.
        histories: Of each state before the start, by name. Without one it is its initial formula.
        budget: What is left of the limit on operations.
    """

    def __init__(self, title: str) -> None:
        self.title, self.is_map, self.start = title, False, 0.0
        self.parameters: dict[str, float] = {}
        self.angles: dict[str, float] = {}
        self.volumes: dict[str, Expression] = {}
        self.histories: dict[str, Expression] = {}
        self.budget = Budget()
        # Those of the delays.
        self._delay_lines: list[int] = []
        self._lines: dict[str, int | None] = {}
        self._states: dict[str, _State] = {}
        self._algebraic: list[str] = []
        self._quantities: dict[str, Expression] = {}
        self._constants: dict[str, Expression] = {}
        self._first_values: dict[str, Expression] = {}
        self._events: list[_Event] = []
        self._triggered: list[Triggered] = []

    @property
    def has_delays(self) -> bool:
        return bool(self._delay_lines)

    def defines(self, name: str) -> bool:
        return name in self._lines

    def _declare(self, name: str, line: int | None) -> None:
        if name in self._lines:
            raise Refusal(f"a second definition of {name!r}", line, "Rename one of them.")
        self._lines[name] = line

    def add_parameter(self, name: str, value: float, line: int | None) -> None:
        self._declare(name, line)
        self.parameters[name] = value

    def add_state(
        self, name: str, rate: Expression, initial: Expression, line: int | None, label: str = ""
    ) -> None:
        """`initial` may read anything, as it is at the start. `label` names the component."""
        self._declare(name, line)
        self._states[name] = _State(label or name, rate, initial)

    def add_algebraic(
        self, name: str, residual: Expression, guess: Expression, line: int | None
    ) -> None:
        """A state that keeps its `residual` at zero."""
        self.add_state(name, residual, guess, line)
        self._algebraic.append(name)

    def add_quantity(
        self, name: str, formula: Expression, line: int | None, initial: Expression | None = None
    ) -> None:
        """It equals its formula at all times. `initial` is its first value, if a state's needs that."""
        self._declare(name, line)
        self._first_values[name] = initial or formula
        self._quantities[name] = formula

    def add_constant(self, name: str, formula: Expression, line: int | None) -> None:
        """It keeps the value that its formula has at the start."""
        self._declare(name, line)
        self._constants[name] = formula

    def add_event(
        self,
        when: Expression,
        direction: int,
        steps: Sequence[Mapping[str, Expression]],
        line: int | None,
    ) -> None:
        """As a `Reset`. Each step gives states new values at once, from what the last one left."""
        self._events.append(_Event(when, direction, steps, line))

    def add_triggered(self, event: Triggered) -> None:
        self._triggered.append(event)

    def delayed(self, formula: Expression, delay: Expression, line: int) -> Expression:
        """What `formula` was that long before."""
        self._delay_lines.append(line)
        return apply("delay", formula, delay)

    def written_out(
        self, body: Expression, arguments: Mapping[str, Expression], line: int | None
    ) -> Expression:
        """A call of a function, whose `body` reads its `arguments` as symbols."""
        done = {symbol(name): value for name, value in arguments.items()}
        (result,) = rewrite([body], done)
        self.budget.spend(len(done), line)
        return result

    def _names_in(self, formulas: Sequence[Expression], line: int | None) -> list[str]:
        parts = walk(formulas)
        self.budget.spend(len(parts), line)
        for name in (names := names_in(formulas)):
            if name not in self._lines:
                raise Refusal(f"the unknown name {name!r}", line, "Define it.")
        return names

    def _define(self, definitions: Mapping[str, Expression], done: dict) -> None:
        """Put each of the `definitions` into `done`, after those that it reads."""
        needs = {
            name: [v for v in self._names_in([formula], self._lines[name]) if v in definitions]
            for name, formula in definitions.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            construct = f"a circular definition ({' needs '.join(cycle[:12])})"
            raise Refusal(construct, self._lines[cycle[0]], "Break the circle.") from None
        for name in order:
            (done[symbol(name)],) = rewrite([definitions[name]], done)

    def _require_no_time(self, now: dict[Expression, Expression]) -> None:
        seen: set[Expression] = set()
        for name, state in self._states.items():
            seen.update(walk(rewrite([state.rate], now), seen))
            if TIME in seen:
                raise Refusal(
                    "a difference equation that reads the time", self._lines[name], _COUNT_STEPS
                )

    def _require_no_guess(
        self, first: Mapping[Expression, Expression], events: list[Triggered]
    ) -> None:
        """What is computed at the start cannot wait for the algebraic equations to be solved."""
        is_explicit = lambda name: name not in self._algebraic
        own = {name: state.initial for name, state in self._states.items() if is_explicit(name)}
        unsolved = {TIME: first[TIME]} | {symbol(name): symbol(name) for name in self._algebraic}
        self._define(self._first_values | self._constants | own, unsolved)
        for name in (*own, *self._constants):
            for read in set(names_in([unsolved[symbol(name)]])).intersection(self._algebraic):
                construct = (
                    f"an initial value that needs {read!r}, which an algebraic equation determines,"
                )
                raise Refusal(construct, self._lines[name], "Give it a number.")
        values = {symbol(name): number(value) for name, value in self.parameters.items()}
        misses = rewrite(
            rewrite([self._states[name].rate for name in self._algebraic], dict(first)), values
        )
        for event in events if any(not abs(miss.value or 0) < 1e-12 for miss in misses) else []:
            for read in set(names_in([event.trigger])).intersection(self._algebraic):
                construct = (
                    f"a trigger that reads {read!r}, whose initial value breaks an algebraic rule,"
                )
                raise Refusal(construct, event.line, "Give it the value that the rule has.")

    def _jump(self, event: _Event, now: dict[Expression, Expression]) -> Jump:
        states = [symbol(name) for name in self._states]
        after = dict(zip(states, states))
        self._names_in([event.when, *(v for s in event.steps for v in s.values())], event.line)
        for step in event.steps:
            for name in step.keys() - self._states.keys():
                raise Refusal(f"an event that sets {name!r}, which is no state", event.line)
            done = dict(after)
            after |= zip(map(symbol, step), rewrite(rewrite(list(step.values()), now), done))
            self.budget.spend(len(done), event.line)
        return Jump(rewrite([event.when], now)[0], tuple(after.values()), TRUE, event.direction)

    def _resolved(self, event: Triggered, now: dict[Expression, Expression]) -> Triggered:
        self._names_in([event.trigger, *(v for v, _ in event.values.values())], event.line)
        for name in {state.data for state in event.values} - self._states.keys():
            raise Refusal(f"an event that sets {name!r}, which is no state", event.line)
        values = {state: tuple(rewrite(pair, now)) for state, pair in event.values.items()}
        return event._replace(trigger=rewrite([event.trigger], now)[0], values=values)  # type: ignore[arg-type]

    def _early(self, definitions: Mapping[str, Expression]) -> dict[Expression, Expression]:
        """Each name up to the start, as a formula in the time and the parameters."""
        self._define(definitions, done := dict[Expression, Expression]())
        names = [*map(symbol, definitions)]
        return dict(zip(names, on_states([done[name] for name in names], (), self.budget)))

    def _history(self, early: Mapping[Expression, Expression]) -> tuple[Expression | None, ...]:
        def of(name: str) -> Expression | None:
            self._names_in([own := self.histories.get(name, symbol(name))], self._lines[name])
            (formula,) = on_states(rewrite([own], dict(early)), (), self.budget)
            return (
                None if formula is early[symbol(name)] and TIME not in walk([formula]) else formula
            )

        return tuple(map(of, self._states)) if self._delay_lines else ()

    def _require_plain_delays(
        self, rates: list[Expression], now: dict[Expression, Expression]
    ) -> None:
        events = [
            v
            for one in self._events
            for v in (one.when, *(v for s in one.steps for v in s.values()))
        ]
        events += [
            v
            for one in self._triggered
            for v in (one.trigger, *(v for v, _ in one.values.values()))
        ]
        unsuited = {
            "among difference equations": (
                self.is_map,
                "Keep the earlier values as further states.",
            ),
            "and an algebraic equation": (self._algebraic, "Solve that by hand."),
            "and an event": (
                events and reads_past(rates + rewrite(events, now)),
                "Write the event as a switch of a rate.",
            ),
        }
        for company, (is_there, remedy) in unsuited.items():
            if is_there:
                raise Refusal(f"a delay {company}", self._delay_lines[0], remedy)

    def formulas(self) -> Formulas:
        """With every name written out. Unknown names and circular definitions are refused."""
        initial = {name: state.initial for name, state in self._states.items()}
        first = {TIME: number(self.start)}
        definitions = self._first_values | self._constants | initial
        early = self._early(definitions) if self._delay_lines else {}
        first |= zip(early, rewrite([*early.values()], dict(first)))
        self._define({} if early else definitions, first)
        now = {symbol(name): first[symbol(name)] for name in self._constants}
        # Before the start, even a constant follows its formula.
        timed_constants = (name for name in now if early and TIME in walk([early[name]]))
        now |= {
            v: where(apply("lt", TIME, self.start), early[v], first[v]) for v in timed_constants
        }
        self._define(self._quantities, now)
        for name, state in self._states.items():
            self._names_in([state.rate], self._lines[name])
        if self.is_map:
            self._require_no_time(now)
        if self.is_map and self._events:
            raise Refusal("an event among difference equations", self._events[0].line, _USE_IF)
        states = tuple(map(symbol, self._states))
        rates = dict(zip(states, rewrite([state.rate for state in self._states.values()], now)))
        named = rewrite([symbol(name) for name in self._lines], now)
        if self._delay_lines:
            self._require_plain_delays([*rates.values()], now)
            rates = dict(zip(states, on_states([*rates.values()], rates, self.budget)))
            named = on_states(named, rates, self.budget)
        volumes = dict(zip(map(symbol, self.volumes), rewrite(list(self.volumes.values()), now)))
        events = [self._resolved(event, now) for event in self._triggered]
        if self._algebraic:
            if self.is_map:
                construct = "an algebraic equation among difference equations"
                raise Refusal(construct, self._lines[self._algebraic[0]], "Solve it by hand.")
            self._require_no_guess(first, events)
        given = rates, volumes, self.budget
        start = after_start(events, *given, {state: first[state] for state in states}, self.start)
        timed = [event.trigger for event in events if TIME in walk([event.trigger])]
        untimed = [event for event in events if timed and event.trigger not in timed]
        return Formulas(
            self.title,
            tuple(state.label for state in self._states.values()),
            states,
            tuple(rates.values()),
            tuple(start.values()),
            tuple(zip(self._lines, named)),
            (*(self._jump(event, now) for event in self._events), *jumps_of(events, *given)),
            tuple((symbol(name), period) for name, period in self.angles.items()),
            tuple(timed) if untimed else (),
            tuple(jumps_of(untimed, *given)),
            algebraic=tuple(map(symbol, self._algebraic)),
            history=self._history(early),
            start=self.start,
        )


_COUNT_STEPS = "Count the steps in a state of their own."
_USE_IF = "Write the jump into the equations."
