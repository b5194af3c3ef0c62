"""Several steps in one compiled call, since a call costs as much as the solve of a small system.

Vetting a step in Python costs as much again. So a run also reads the problem's tests, and hands over
the steps on which nothing happens as leaps.
"""

import itertools
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.control import blank_result, traced_once
from .._backend.packing import Packed, Records, call_compiled, pack, rows_of
from .._model.precision import integer
from .corrector import Trend
from .stride import Position, Stride, Terrain, shortest_step, stride

LONGEST_RUN = 64


class Track(Terrain, Protocol):
    """A terrain that is a pytree, and all of which is written against `xp`."""

    @property
    def run_length(self) -> int:
        """The most steps in a run. A step that the loop refuses takes all later ones with it."""

    def standing_at(self, outcome: Any) -> "Track":
        """For the steps that start from this solution."""

    def look(self, before: Any, taken: Stride, scale: Any) -> tuple[Any, Trend | None]:
        """Whether the loop would go on after this step from the outcome `before`, with no event
        and the same discretisation; and the trend of the tests."""


class Leap(NamedTuple):
    """Steps that need no vetting."""

    points: list
    length: float
    after: Position
    # Of the last one.
    trend: Trend | None


def _looked_at(
    here: Track, before: Any, taken: Stride, scale: Array, last: Trend | None, place: Array
) -> tuple[Array, Trend | None]:
    """The first steps of a run have nothing to be compared with, and are never quiet."""
    if here.run_length == 1:
        return jnp.array(False), None
    (is_quiet, trend), settings = here.look(before, taken, scale), here.settings
    value = taken.outcome.vector[settings.index]
    is_quiet &= taken.fits & (settings.low <= value) & (value <= settings.high) & (place > 0)
    if trend is not None and last is not None:
        is_quiet &= (place > 1) & ~trend.may_hide_events(last)
    return is_quiet, trend


def _run(track: Track, first: Position, count: Array) -> Records:
    take, look = traced_once(stride), traced_once(_looked_at)

    def advance(carry: tuple) -> tuple:
        here, (before, (_, trend)), records = carry[0], carry[1].unpack(), carry[2]
        taken, settings = take(here, before.after, count == 0), here.settings
        seen = look(here, before.outcome, taken, before.after.scale, trend, records.filled)
        row: Packed = pack((taken, seen))
        value, records = taken.after.vector[settings.index], records.appended(row)
        goes_on = (settings.low < value) & (value < settings.high)
        # A solve that fails is dear, so whether to try again is left to the loop.
        goes_on &= taken.fits & (taken.after.step > shortest_step())
        goes_on &= records.filled < jnp.minimum(count, track.run_length)
        return here.standing_at(taken.outcome), row, records, goes_on

    blank = blank_result(take, track, first, count == 0)._replace(after=first)
    unseen = blank_result(look, track, blank.outcome, blank, first.scale, None, count)
    row = pack((blank, unseen))
    carry = track, row, Records.empty(row, track.run_length), True
    return lax.while_loop(lambda carry: carry[3], advance, carry)[2]


def compiled_run(track: Track, position: Position, count: int) -> list:
    """Up to `count` attempts, of which all but the last fit, as strides and leaps.

    A count of zero asks for one plain solve, so that all solves share their compiled code.
    """
    run, (is_quiet, trends) = call_compiled(_run, track, position, integer(count)).stacked()
    if len(is_quiet) == 1:
        return rows_of(run)
    outcomes, rest, steps = rows_of(run.outcome), run._replace(outcome=None), list[Any]()
    for is_leap, group in itertools.groupby(range(len(outcomes)), is_quiet.tolist().__getitem__):
        places = list(group)
        rows = slice(places[0], places[-1] + 1)
        if is_leap:
            after, trend = jax.tree.map(itemgetter(places[-1]), (run.after, trends))
            steps.append(Leap(outcomes[rows], run.length[rows].sum(), after, trend))
        else:
            own = rows_of(jax.tree.map(itemgetter(rows), rest))
            steps += [one._replace(outcome=outcome) for one, outcome in zip(own, outcomes[rows])]
    return steps
