"""Several steps in one compiled call, since a call costs as much as the solve of a small system.

Vetting a step in Python costs as much again. So a run also reads the problem's tests, and hands over
the steps on which nothing happens as leaps.
"""

import itertools
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.control import blank_result, select, traced_once
from .._backend.crossing import Merged, Records, call_compiled, rows_of
from .._backend.native import fused
from .._model.precision import integer
from .corrector import Trend
from .stride import Position, Stride, Terrain, shortest_step, stride

LONGEST_RUN = 64


class Sight(NamedTuple):
    """What a problem's tests show of one step."""

    # Whether the loop would go on after it, with no event and the same discretisation.
    is_quiet: Any
    trend: Trend | None
    # For its `Stride`.
    signs: Any = None


class Track(Terrain, Protocol):
    """A terrain that is a pytree, and all of which is written against `xp`."""

    @property
    def run_length(self) -> int:
        """The most steps in a run. A step that the loop refuses takes all later ones with it."""

    @property
    def is_light(self) -> bool:
        """Whether a solve costs far less than vetting a step. A run then begins with a plain one."""

    def standing_at(self, outcome: Any) -> "Track":
        """For the steps that start from this solution."""

    def look(self, before: Any, position: Position, taken: Stride) -> Sight:
        """At a step from the outcome `before`, which lies at `position`."""


class Leap(NamedTuple):
    """Steps that need no vetting."""

    points: list
    length: float
    after: Position
    # Of the last one.
    trend: Trend | None


class _Row(NamedTuple):
    """What a run keeps of one solve."""

    taken: Stride
    is_quiet: Array
    trend: Trend | None


def _looked_at(here: Track, last: _Row, taken: Stride, place: Array) -> tuple[_Row, Array]:
    """Also whether the loop is going to refuse it. `place` counts the solves before it in the run,
    which are all that it can be compared with."""
    if here.run_length == 1:
        return _Row(taken, jnp.array(False), None), jnp.array(False)
    before, settings, hides = last.taken, here.settings, jnp.array(False)
    is_quiet, trend, signs = here.look(before.outcome, before.after, taken)
    value = taken.outcome.vector[settings.index]
    is_quiet &= before.outcome.found & taken.fits
    is_quiet &= (settings.low <= value) & (value <= settings.high)
    if trend is not None and last.trend is not None:
        hides = (place > 1) & trend.may_hide_events(last.trend)
        is_quiet &= (place > 1) & ~hides
    return _Row(taken._replace(signs=signs), is_quiet, trend), hides


def _run(track: Track, first: Position, count: Array) -> Records:
    take, look = traced_once(stride), traced_once(_looked_at)

    def kept(here: Track, last: Merged, taken: Stride, place: Array, count: Array) -> tuple:
        """The terrain for the next step, the record of this one, and whether there is a next."""
        before, settings = last.unpack(), here.settings
        warms_up = (place == 0) & (count > 0) & here.is_light
        taken = taken._replace(after=select(warms_up, before.taken.after, taken.after))
        row, is_refused = look(here, before, taken, place)
        value = taken.after.vector[settings.index]
        # A solve that fails is dear, so whether to try again is left to the loop.
        goes_on = taken.fits & ~is_refused & (taken.after.step > shortest_step())
        goes_on &= (settings.low < value) & (value < settings.high)
        goes_on &= place + 1 < jnp.minimum(count, here.run_length) + here.is_light
        return here.standing_at(taken.outcome), Merged.of(row), goes_on | warms_up

    def advance(carry: tuple) -> tuple:
        here, last, _, records = carry
        is_plain = (count == 0) | ((records.filled == 0) & here.is_light)
        taken = take(here, last.unpack().taken.after, is_plain)
        here, row, goes_on = fused(kept)(here, last, taken, records.filled, count)
        return here, row, goes_on, records.appended(row)

    blank = blank_result(take, track, first, count == 0)
    unseen = blank_result(look, track, _Row(blank, count == 0, None), blank, count)[0]
    row = Merged.of(unseen._replace(taken=unseen.taken._replace(after=first)))
    carry = track, row, True, Records.empty(row, track.run_length + track.is_light)
    return lax.while_loop(lambda carry: carry[2], advance, carry)[3]


def compiled_run(track: Track, position: Position, count: int) -> list:
    """Up to `count` attempts, of which all but the last fit, as strides and leaps.

    A count of zero asks for one plain solve, so that all solves share their compiled code.
    """
    table, filled = call_compiled(_run, track, position, integer(count))
    if not count:
        return [table.fetched(0).taken]
    run, is_quiet, trends = table.fetched(slice(int(track.is_light), np.asarray(filled).item()))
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
    if isinstance(steps[0], Stride):
        # The loop's own point may differ from the one that this was compared with.
        steps[0] = steps[0]._replace(signs=None)
    return steps
