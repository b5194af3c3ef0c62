"""Noticing a path that runs off, and would take all the steps that it is allowed on its way."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select

# From this many steps on, each doubling of their number is judged. So many in a row must look bad.
_FIRST_JUDGED, _STRIKES = 2**14, 3
# With a steady step, each doubling takes the path twice as far in time as the one before.
_SLOWING, _GROWTH = 1.6, 1.1


class Escape(NamedTuple):
    """At the last doubling: the time, how much that had gained, and the size of the path."""

    time: Array
    gain: Array
    size: Array
    strikes: Array
    # The count of steps at the next one.
    due: Array

    @classmethod
    def first(cls, like: Array) -> "Escape":
        zero, none = xp.zeros_like(like), xp.zeros(like.shape, np.int32)
        return cls(zero, zero, zero, none, none + _FIRST_JUDGED // 4)

    @property
    def is_certain(self) -> Array:
        """Whether the steps keep shrinking as the path keeps growing."""
        return self.strikes >= _STRIKES

    def after(self, steps: Array, time: Array, size: Array) -> "Escape":
        gain = time - self.time
        is_bad = (gain < _SLOWING * self.gain) & (size > _GROWTH * self.size)
        strikes = xp.where(is_bad & (steps >= _FIRST_JUDGED), self.strikes + 1, 0)
        return select(steps >= self.due, Escape(time, gain, size, strikes, 2 * self.due), self)
