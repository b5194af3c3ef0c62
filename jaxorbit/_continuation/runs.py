"""Several steps in one compiled call, since a call costs as much as the solve of a small system."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.control import traced_once
from .._backend.native import fused
from .._backend.packing import Packed, Records, call_compiled, pack
from .._model.precision import integer
from .stride import Position, Stride, Terrain, shortest_step, stride

LONGEST_RUN = 64


class Track(Terrain, Protocol):
    """A terrain that is a pytree, and all of which is written against `xp`."""

    @property
    def run_length(self) -> int:
        """The most steps in a run. A step that the loop refuses takes all later ones with it."""

    @property
    def is_light(self) -> bool:
        """Whether a whole step is short enough to compile as one native function."""

    def standing_at(self, outcome: Any) -> "Track":
        """For the steps that start from this solution."""


def _run(track: Track, first: Position, count: Array) -> Records:
    def packed_stride(*arguments: Any) -> Packed:
        return pack(stride(*arguments))

    take = traced_once(fused(packed_stride) if track.is_light else packed_stride)

    def advance(carry: tuple) -> tuple:
        here, position, records, _ = carry
        row = take(here, position, count == 0)
        taken, records, settings = row.unpack(), records.appended(row), here.settings
        value = taken.after.vector[settings.index]
        goes_on = (settings.low < value) & (value < settings.high)
        # A solve that fails is dear, so whether to try again is left to the loop.
        goes_on &= taken.fits & (taken.after.step > shortest_step())
        goes_on &= records.filled < jnp.minimum(count, track.run_length)
        return here.standing_at(taken.outcome), taken.after, records, goes_on

    records = Records.empty(jax.eval_shape(take, track, first, count == 0), track.run_length)
    return lax.while_loop(lambda carry: carry[3], advance, (track, first, records, True))[2]


def compiled_run(track: Track, position: Position, count: int) -> Stride:
    """Up to `count` attempts along a leading axis, of which all but the last fit.

    A count of zero asks for one plain solve, so that all solves share their compiled code.
    """
    return call_compiled(_run, track, position, integer(count)).stacked()
