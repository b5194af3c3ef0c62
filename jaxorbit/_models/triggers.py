"""Events that fire when a condition turns true, as SBML has them, turned into resets.

A trigger can change only where a comparison or a rounding within it does. Each such surface
becomes a reset, whose `to` carries out all that happens at that instant: the events whose triggers
turn true there, and those that they set off in turn.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxorbit._models.cascade import Cascade, State, Triggered
from jaxorbit._models.expression import (
    FALSE,
    TIME,
    TRUE,
    ZERO,
    Expression,
    apply,
    chain,
    number,
    rewrite,
    walk,
    where,
)
from jaxorbit._models.formulas import Jump
from jaxorbit._models.refusal import Budget, Refusal

_EQUALITIES = ("eq", "ne")
_COMPARISONS = ("lt", "le", "gt", "ge", *_EQUALITIES)
_ROUNDINGS = ("floor", "ceil", "trunc")
# Crossings are simultaneous if they are closer than this time, plus this share of the time itself.
_INSTANT, _RELATIVE_INSTANT = 1e-11, 1e-10


class _Surface(NamedTuple):
    when: Expression
    # Each comparison that changes there, and 1 or -1 for whether its left side rises with `when`.
    comparisons: dict[Expression, int]


def _surfaces(event: Triggered, rates: State) -> Iterator[tuple[Expression, Expression]]:
    """The `when` of each part of the trigger that can jump, with that part; inner ones first."""
    moving = {TIME, *(state for state, rate in rates.items() if rate is not ZERO)}
    for node in walk([event.trigger]):
        if moving.isdisjoint(node.operands):
            continue
        if node.operation in _COMPARISONS:
            yield node.operands[0] - node.operands[1], node
            continue
        if node.operation in (*_ROUNDINGS, "rem"):
            if any(v in moving and v in rates for v in walk([node])):
                remedy = "Compare the state itself with a threshold."
                raise Refusal("a trigger that rounds a changing state", event.line, remedy)
            turns = apply("div", *node.operands) if node.operation == "rem" else node.operands[0]
            yield apply("sin", math.pi * turns), node
        if node.operation not in _ROUNDINGS:
            moving.add(node)


def _distinct_surfaces(events: Sequence[Triggered], rates: State) -> list[_Surface]:
    found: dict[Expression, _Surface] = {}
    for when, node in (pair for event in events for pair in _surfaces(event, rates)):
        sign = 1
        if node.operation in _COMPARISONS and node.operands[1] - node.operands[0] in found:
            when, sign = node.operands[1] - node.operands[0], -1
        surface = found.setdefault(when, _Surface(when, {}))
        if node.operation in _COMPARISONS:
            surface.comparisons[node] = sign
    return list(found.values())


def _groups(events: Sequence[Triggered], rates: State) -> list[list[Triggered]]:
    """Events that can affect one another, or that share a surface, go together."""
    written = {state for event in events for state in event.values}
    groups: list[tuple[set[Expression], list[int]]] = []
    for index, event in enumerate(events):
        parts = [event.trigger, *event.values, *(v for pair in event.values.values() for v in pair)]
        # A trigger that rests on its surface leaves it at the rates that other events may change.
        parts += [rates[v] for v in walk([event.trigger]) if v in rates]
        keys = written.intersection(walk(parts)) | {when for when, _ in _surfaces(event, rates)}
        joined = [group for group in groups if not keys.isdisjoint(group[0])]
        groups = [group for group in groups if keys.isdisjoint(group[0])]
        members = sorted([index, *(k for _, indices in joined for k in indices)])
        groups.append((keys.union(*(own for own, _ in joined)), members))
    return [[events[index] for index in members] for _, members in groups]


class _Instant:
    """The triggers of some events, just before, at and just after a time and a state."""

    def __init__(
        self, events: Sequence[Triggered], rates: State, time: Expression, budget: Budget
    ) -> None:
        self.triggers, self.rates, self.time = [e.trigger for e in events], rates, time
        self.budget, parts = budget, walk(self.triggers)
        self.read = [node for node in parts if node in rates]
        # An autonomous model must not come to read the time.
        is_timed = TIME in parts
        self.step = _INSTANT + _RELATIVE_INSTANT * (apply("abs", time) if is_timed else ZERO)

    def rewritten(self, roots: Sequence[Expression], given: State) -> list[Expression]:
        done = {TIME: self.time} | given
        roots = rewrite(roots, done)
        self.budget.spend(len(done))
        return roots

    def moved(self, state: State, steps: float) -> State:
        """The time, and the states that the triggers read, so many instants later."""
        rates, step = self.rewritten([self.rates[v] for v in self.read], state), steps * self.step
        moved = {
            v: state[v] if r is ZERO else state[v] + step * r for v, r in zip(self.read, rates)
        }
        return moved | {TIME: self.time + step}

    def equalities(self, surfaces: Sequence[_Surface], state: State) -> State:
        """An equality of moving values holds if the motion from here points back at its surface."""
        found = {}
        for when, comparisons in surfaces:
            for node in (node for node in comparisons if node.operation in _EQUALITIES):
                near, far = (self.rewritten([when], self.moved(state, k))[0] for k in (1, 2))
                holds = apply("le", apply("abs", near), 2 * apply("abs", far - near))
                found[node] = holds if node.operation == "eq" else ~holds
        return found

    def crosses(self, when: Expression, direction: int, state: State) -> Expression:
        before, after = (self.rewritten([when], self.moved(state, k))[0] for k in (-1, 1))
        if not direction:
            return apply("lt", before * after, 0)
        return apply("lt", direction * before, 0) & apply("gt", direction * after, 0)


def _sides(surface: _Surface, side: int, is_on_it: bool = False) -> State:
    """The comparisons where `when` has the sign of `side`."""
    return {
        node: apply(
            node.operation, sign * side * (not is_on_it or node.operation not in _EQUALITIES), 0
        )
        for node, sign in surface.comparisons.items()
    }


def _crossing(
    instant: _Instant, surfaces: Sequence[_Surface], own: _Surface, direction: int, state: State
) -> tuple[list[Expression], list[Expression]]:
    """Whether each trigger turns true as `own` is crossed, and its value then.

    The side of `own` is known. That of any other surface, which may be crossed at the same instant,
    is read a little before and after.
    """
    behind, ahead = instant.moved(state, -1), instant.moved(state, 1)
    on_it = instant.equalities(surfaces, state) | _sides(own, direction, True)
    phases = behind | _sides(own, -direction), ahead | on_it, ahead | _sides(own, direction)
    before, at, after = (instant.rewritten(instant.triggers, phase) for phase in phases)
    rises = lambda a, b: FALSE if a is b else ~a & b
    return [rises(b, n) | rises(n, a) for b, n, a in zip(before, at, after)], at


def _reader(
    instant: _Instant, own: _Surface, direction: int, start: State
) -> Callable[[State, bool], list[Expression]]:
    """Reads the triggers at the state that an event has left, or a little later."""

    def read(state: State, is_later: bool) -> list[Expression]:
        given = instant.moved(state, 1) if is_later else state | {TIME: instant.time + instant.step}
        (old,), (new,) = (instant.rewritten([own.when], v) for v in (start, state))
        stays = TRUE
        if old is not new:
            # Division halves an amount and its volume, and so keeps their ratio only to rounding.
            (soon,) = instant.rewritten([own.when], instant.moved(start, 1))
            stays = apply("le", apply("abs", new - old), apply("abs", soon - old))
        if is_later:
            # Many instants on, so that rounding does not hide which way it goes.
            (later,) = instant.rewritten([own.when], instant.moved(state, 1e4))
            (unturned,) = instant.rewritten([own.when], instant.moved(start, 1e4))
            turns = FALSE if later is unturned else apply("lt", direction * (later - new), 0)
            back, on = _sides(own, -direction), _sides(own, direction)
            sides = {node: where(turns, back[node], on[node]) for node in on}
        else:
            sides = _sides(own, direction, True)
        # On the surface, rounding would decide.
        free = instant.rewritten(list(sides), given)
        held = {node: where(stays, sides[node], v) for node, v in zip(sides, free)}
        return instant.rewritten(instant.triggers, given | held)

    return read


def _date(surface: _Surface) -> tuple[Expression, int] | None:
    """If it compares the time with a number: that number, and the direction of the crossing."""
    if surface.when.operation == "sub" and surface.comparisons:
        for direction in (1, -1):
            time, date = surface.when.operands[::direction]
            if time is TIME and date.value is not None:
                return date, direction
    return None


def jumps_of(
    events: Sequence[Triggered], rates: State, sizes: State, budget: Budget
) -> Iterator[Jump]:
    """`rates` has every state. `sizes` has those that are concentrations, with their volumes."""
    state = {name: name for name in rates}
    for group in _groups(events, rates):
        anytime, surfaces = _Instant(group, rates, TIME, budget), _distinct_surfaces(group, rates)
        parts = [set(walk([event.trigger])) for event in group]
        is_first = TRUE
        for own in surfaces:
            taken, instant, directions = [], anytime, (1, -1) if own.comparisons else (0,)
            if date := _date(own):
                # With the time known, little is left of a long schedule.
                instant, directions = _Instant(group, rates, date[0], budget), (date[1],)
            for direction in directions:
                rises, values = _crossing(instant, surfaces, own, direction, state)
                is_own = (not direction or not part.isdisjoint(own.comparisons) for part in parts)
                if all(rise is FALSE for rise, counts in zip(rises, is_own) if counts):
                    continue
                read = _reader(instant, own, direction, state)
                to = Cascade(group, sizes, state, instant.rewritten, read).run(rises, values)
                (provided,) = instant.rewritten([is_first & chain("or", rises, FALSE)], {})
                if provided is not FALSE:
                    yield Jump(own.when, tuple(to.values()), provided, direction)
                taken.append(anytime.crosses(own.when, direction, state))
            # Of surfaces that are crossed together, the first does the work of all.
            is_first &= ~chain("or", taken, FALSE)


def after_start(
    events: Sequence[Triggered],
    rates: State,
    sizes: State,
    budget: Budget,
    initial: Mapping[Expression, Expression],
    time: float,
) -> State:
    """The `initial` state after the events that fire at once."""
    state = dict(initial)
    for group in _groups(events, rates):
        instant = _Instant(group, rates, number(time), budget)

        def read(state: State, is_later: bool, instant: _Instant = instant) -> list[Expression]:
            given = instant.moved(state, 1) if is_later else state
            return instant.rewritten(instant.triggers, given)

        values = read(state, False)
        rises = [FALSE if event.starts_true else value for event, value in zip(group, values)]
        state = Cascade(group, sizes, state, instant.rewritten, read).run(rises, values)
    return state
