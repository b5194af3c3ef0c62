"""Several steps in one compiled call, since a call costs as much as the solve of a small system.

Vetting a step in Python costs as much again. So a run also reads the problem's tests, and hands over
the steps on which nothing happens as leaps.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxorbit._backend.control import blank_result, select, traced_once
from jaxorbit._backend.crossing import Merged, Records, call_compiled
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import integer
from jaxorbit._continuation.corrector import Trend
from jaxorbit._continuation.step import Position, Stride, Terrain, shortest_step, stride
from jaxorbit._continuation.trail import Rows

LONGEST_RUN = 512
# A step that the loop refuses takes all later ones with it, so only this many follow one that it may.
_AT_STAKE = 64


class Sight(NamedTuple):
    """What a problem's tests show of one step."""

    # Whether the loop would go on after it, with no event and the same discretisation.
    is_quiet: Any
    trend: Trend | None
    # For its `Stride`.
    signs: Any = None
    # From a light track: whether the loop is going to solve within the step, and from which guess.
    probe: tuple[Any, Any] | None = None


class Track(Terrain, Protocol):
    """A terrain that is a pytree, and all of which is written against `xp`."""

    @property
    def run_length(self) -> int:
        """The most steps in a run."""

    @property
    def is_light(self) -> bool:
        """Whether a solve costs far less than a call. A run then begins with a plain one, and does
        those that `look` foresees."""

    def standing_at(self, outcome: Any) -> "Track":
        """For the steps that start from this solution."""

    def look(self, before: Any, position: Position, taken: Stride) -> Sight:
        """At a step from the outcome `before`, which lies at `position`."""


class Leap(NamedTuple):
    """Steps that need no vetting."""

    points: Sequence
    length: float
    after: Position
    # Of the last one.
    trend: Trend | None


class _Row(NamedTuple):
    """What a run keeps of one solve."""

    taken: Stride
    is_plain: Any
    is_quiet: Array
    trend: Trend | None


def _looked_at(here: Track, last: _Row, taken: Stride, is_plain: Array, place: Array) -> tuple:
    """Its row, whether the loop is going to refuse it, and its probe. `place` counts the solves
    before it in the run, which are all that it can be compared with."""
    before, settings, hides = last.taken, here.settings, jnp.array(False)
    if here.run_length == 1:
        return _Row(taken, is_plain, jnp.array(False), None), hides, None
    is_quiet, trend, signs, probe = here.look(before.outcome, before.after, taken)
    value = taken.outcome.vector[settings.index]
    is_step = before.outcome.found & taken.fits & ~is_plain
    is_quiet &= is_step & (settings.low <= value) & (value <= settings.high)
    if trend is not None and last.trend is not None:
        hides = (place > 1) & trend.may_hide_events(last.trend)
        is_quiet &= (place > 1) & ~hides
    probe = probe and (probe[0] & is_step, probe[1])
    return _Row(taken._replace(signs=signs), is_plain, is_quiet, trend), hides, probe


class _State(NamedTuple):
    here: Track
    # The row of the solution that it stands at.
    last: Merged
    # The position of the next solve, and whether that is plain.
    aim: Merged
    count: Array
    goes_on: Array


def run(track: Track, first: Position, count: Array) -> Records:
    take, look = traced_once(stride), traced_once(_looked_at)

    def kept(state: _State, taken: Stride, place: Array) -> tuple[_State, Merged]:
        here, count, settings = state.here, state.count, state.here.settings
        before, is_plain = state.last.unpack(), state.aim.unpack()[1]
        taken = taken._replace(after=select(is_plain, before.taken.after, taken.after))
        row, is_refused, probe = look(here, before, taken, is_plain, place)
        # A probe leaves the run standing where it was.
        last = row if probe is None else select(is_plain & (place > 0), before, row)
        value = taken.after.vector[settings.index]
        # A solve that fails is dear, so whether to try again is left to the loop.
        goes_on = last.taken.fits & ~is_refused & (taken.after.step > shortest_step())
        goes_on &= (settings.low < value) & (value < settings.high)
        count = jnp.minimum(count, jnp.where(row.is_quiet | is_plain, count, place + _AT_STAKE))
        goes_on = (goes_on | (is_plain & (place == 0))) & (place + 1 < count + here.is_light)
        aim = taken.after, jnp.array(False)
        if probe is not None:
            probes, guess = probe
            within = before.taken.after._replace(vector=guess, direction=taken.normal)
            aim, goes_on = (select(probes, within, taken.after), probes), goes_on | probes
        here = here.standing_at(last.taken.outcome)
        return _State(here, Merged.of(last), Merged.of(aim), count, goes_on), Merged.of(row)

    def advance(carry: tuple[_State, Records]) -> tuple[_State, Records]:
        state, records = carry
        state, row = fused(kept)(state, take(state.here, *state.aim.unpack()), records.filled)
        return state, records.appended(row)

    is_plain = (count == 0) | track.is_light
    blank = blank_result(take, track, first, is_plain)
    unseen = _Row(blank, is_plain, is_plain, None)
    unseen = blank_result(look, track, unseen, blank, is_plain, count)[0]
    row = Merged.of(unseen._replace(taken=unseen.taken._replace(after=first)))
    count = jnp.minimum(count, track.run_length)
    state = _State(track, row, Merged.of((first, is_plain)), count, jnp.array(True))
    records = Records.empty(row, track.run_length + 2 * track.is_light)
    return lax.while_loop(lambda carry: carry[0].goes_on, advance, (state, records))[1]


def compiled_run(track: Track, position: Position, count: int) -> list:
    """Up to `count` attempts, of which all but the last fit, as strides and leaps.

    A count of zero asks for one plain solve, so that all solves share their compiled code.
    """
    return steps_in(call_compiled(run, track, position, integer(count)), track, count)


def steps_in(records: Records, track: Track, count: int) -> list:
    """Those of a `run` with these arguments."""
    table, filled = records
    if not count:
        return [table.fetched(0).taken]
    return _steps_of(table.fetched(slice(int(track.is_light), np.asarray(filled).item())))


def _steps_of(rows: _Row) -> list:
    """From rows that are stacked."""
    strides, outcomes = Rows.of(rows.taken), Rows.of(rows.taken.outcome)
    ends = Rows.of((rows.taken.after, rows.trend))
    steps, start = list[Any](), 0
    for place in [*np.flatnonzero(~rows.is_quiet).tolist(), len(strides)]:
        if start < place:
            length = rows.taken.length[start:place].sum()
            steps.append(Leap(outcomes[start:place], length, *ends[place - 1]))
        if place < len(strides) and rows.is_plain[place]:
            steps[-1] = steps[-1]._replace(within=outcomes[place])
        elif place < len(strides):
            steps.append(strides[place])
        start = place + 1
    if isinstance(steps[0], Stride):
        # The loop's own point may differ from the one that this was compared with.
        steps[0] = steps[0]._replace(signs=None)
    return steps
