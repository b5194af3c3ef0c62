"""A model's formulas, written in its parameters, its states and the time alone."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax

from jaxorbit._dynamics.references import Immutable
from jaxorbit._models.arrays import ArrayProgram, array_program
from jaxorbit._models.expression import TIME, Expression, as_rows, from_rows, walk
from jaxorbit._models.forcing import Forcing


class Jump(NamedTuple):
    """The formulas of a `Reset`. `to` has one for each state."""

    when: Expression
    to: tuple[Expression, ...]
    provided: Expression
    direction: int


@dataclasses.dataclass(frozen=True)
class Formulas(Immutable):
    """All of a model but its parameters' values.

    Attributes:
        title: What the model prints as.
        labels: The name of each component.
        states: The symbol of each.
        rates: The rate of each, or in a map its next value.
        initial: The value of each at the start, which reads only parameters.
        quantities: Each name that has a value, with its formula.
        jumps: The resets.
        angles: The states that are angles, with their periods.
        timed_triggers: Of SBML's events, those that read the time, if there are others.
        untimed_jumps: The resets of those others alone, for when the first no longer change.
        forcing: If the user has declared its period.
        algebraic: The states whose "rate" is held at zero by an equation that determines them.
        history: If any formula reads the past: each state before the start, as a formula in the
            time and the parameters; or None where it stays as it starts.
        start: The time at which the initial values hold.
    """

    title: str
    labels: tuple[str, ...]
    states: tuple[Expression, ...]
    rates: tuple[Expression, ...]
    initial: tuple[Expression, ...]
    quantities: tuple[tuple[str, Expression], ...]
    jumps: tuple[Jump, ...]
    angles: tuple[tuple[Expression, float], ...]
    timed_triggers: tuple[Expression, ...] = ()
    untimed_jumps: tuple[Jump, ...] = ()
    forcing: Forcing | None = None
    algebraic: tuple[Expression, ...] = ()
    history: tuple[Expression | None, ...] = ()
    start: float = 0.0

    @functools.cached_property
    def _fields(self) -> tuple:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._fields)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Callable, tuple]:
        # One table for all, since the formulas share most of their parts.
        leaves = [v for v in jax.tree.leaves(self._fields) if isinstance(v, Expression)]
        places = {node: _Place(place) for place, node in enumerate(leaves)}
        return _unpickled, (jax.tree.map(lambda v: places.get(v, v), self._fields), as_rows(leaves))

    @functools.cached_property
    def by_name(self) -> dict[str, Expression]:
        return dict(self.quantities)

    @functools.cached_property
    def places(self) -> dict[Expression, int]:
        return {state: place for place, state in enumerate(self.states)}

    @functools.cached_property
    def rates_by_arrays(self) -> ArrayProgram | None:
        return array_program(self.rates, self.places)

    def motion(self, places: Sequence[int] | None = None) -> list[Expression]:
        """All that decides how the components at these `places` move; by default, all of them."""
        places = range(len(self.states)) if places is None else places
        parts = [self.rates[place] for place in places]
        for jump in self.jumps:
            changes = [jump.to[k] for k in places if jump.to[k] is not self.states[k]]
            parts += [jump.when, jump.provided, *changes] if changes else []
        return parts

    @functools.cached_property
    def is_timed(self) -> bool:
        return TIME in walk(self.motion())

    def without(self, names: Collection[str]) -> "Formulas":
        """The quantities that read those components go too. `names` may also hold quantities."""
        kept = [place for place, label in enumerate(self.labels) if label not in names]
        named = self.by_name | dict(zip(self.labels, self.states))
        gone = {named[name]: name for name in names}
        if read := [part for part in walk(self.motion(kept)) if part in gone]:
            reader = next(k for k in kept if read[0] in walk(self.motion([k])))
            raise ValueError(
                f"The model cannot do without {gone[read[0]]!r}, since {self.labels[reader]!r} depends "
                "on it. Keep it, or name both."
            )
        lost = set(gone)
        for node in walk(self.by_name.values()):
            if not lost.isdisjoint(node.operands):
                lost.add(node)
        pick = lambda values: tuple(values[place] for place in kept)

        def remaining(jumps: Sequence[Jump]) -> tuple[Jump, ...]:
            cut = (jump._replace(to=pick(jump.to)) for jump in jumps)
            return tuple(jump for jump in cut if jump.to != pick(self.states))

        has_triggers = gone.keys().isdisjoint(walk(self.timed_triggers))
        return Formulas(
            self.title,
            pick(self.labels),
            pick(self.states),
            pick(self.rates),
            pick(self.initial),
            tuple(pair for pair in self.quantities if pair[1] not in lost),
            remaining(self.jumps),
            tuple(pair for pair in self.angles if pair[0] not in gone),
            self.timed_triggers if has_triggers else (),
            remaining(self.untimed_jumps),
            self.forcing,
            tuple(state for state in self.algebraic if state not in gone),
            self.history and pick(self.history),
            self.start,
        )


class _Place(int):
    """Stands for a formula in a pickle."""


def _unpickled(fields: tuple, rows: tuple) -> Formulas:
    nodes = from_rows(*rows)
    return Formulas(*jax.tree.map(lambda v: nodes[v] if isinstance(v, _Place) else v, fields))
