"""Several steps in one compiled call, since a call costs as much as the solve of a small system."""

import itertools
from operator import itemgetter
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.control import traced_once
from .._backend.packing import Packed, Records, call_compiled, pack, rows_of
from .._model.precision import integer
from .stride import Leap, Position, Stride, Terrain, shortest_step, stride

LONGEST_RUN = 64


class Track(Terrain, Protocol):
    """A terrain that is a pytree, and all of which is written against `xp`."""

    @property
    def run_length(self) -> int:
        """The most steps in a run. A step that the loop refuses takes all later ones with it."""

    def standing_at(self, outcome: Any) -> "Track":
        """For the steps that start from this solution."""

    def is_quiet(self, taken: Stride) -> Any:
        """Whether the loop would accept this step and go on, with no event; None if it must look."""


def _run(track: Track, first: Position, count: Array) -> Records:
    @traced_once
    def attempt(here: Track, position: Position) -> Packed:
        taken = stride(here, position, count == 0)
        return pack((taken, here.is_quiet(taken)))

    def advance(carry: tuple) -> tuple:
        here, position, records, _ = carry
        row = attempt(here, position)
        taken, records, settings = row.unpack()[0], records.appended(row), here.settings
        value = taken.after.vector[settings.index]
        goes_on = (settings.low < value) & (value < settings.high)
        # A solve that fails is dear, so whether to try again is left to the loop.
        goes_on &= taken.fits & (taken.after.step > shortest_step())
        goes_on &= records.filled < jnp.minimum(count, track.run_length)
        return here.standing_at(taken.outcome), taken.after, records, goes_on

    records = Records.empty(jax.eval_shape(attempt, track, first), track.run_length)
    return lax.while_loop(lambda carry: carry[3], advance, (track, first, records, True))[2]


def compiled_run(track: Track, position: Position, count: int) -> list:
    """Up to `count` attempts, of which all but the last fit, as strides and leaps.

    A count of zero asks for one plain solve, so that all solves share their compiled code.
    """
    run, is_quiet = call_compiled(_run, track, position, integer(count)).stacked()
    if is_quiet is None or not count:
        return rows_of(run)
    outcomes, rest, steps = rows_of(run.outcome), run._replace(outcome=None), list[Any]()
    for is_leap, group in itertools.groupby(range(len(outcomes)), is_quiet.tolist().__getitem__):
        places = list(group)
        rows = slice(places[0], places[-1] + 1)
        if is_leap:
            after = Position._make(column[places[-1]] for column in run.after)
            steps.append(Leap(outcomes[rows], run.length[rows].sum(), after))
        else:
            own = rows_of(jax.tree.map(itemgetter(rows), rest))
            steps += [one._replace(outcome=outcome) for one, outcome in zip(own, outcomes[rows])]
    return steps
