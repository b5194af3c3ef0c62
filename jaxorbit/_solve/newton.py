"""Equations with as many rows as unknowns, which are linearised by solving for Newton's correction.

A step is judged by the length of the correction that is left (Deuflhard's natural level function),
which the units of the rows do not enter.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import blank_result, select, traced_once, while_loop
from jaxorbit._backend.precision import epsilon, integer, real
from jaxorbit._solve import levenberg_marquardt as lm
from jaxorbit._solve.equations import Equations, Reduced

_MOST_FULL_STEPS, _CONTRACTION = 10, 0.7
# In a zigzag, the second step may be this many times the first.
_SECOND_STEP = 4
# Enough for a triple root, which each step brings only a third nearer.
_MOST_DAMPED_STEPS, _LEAST_SHARE = 200, 1e-6
# Each accepted point counts as a residual of this length, for which the damping starts near 1/4.
LEVEL = 0.25
# A trust region that grew without end would take as many rejections to matter again.
_WIDEST_REGION = 25
# So short a second step leads nowhere else, however short the first was.
_HARMLESS = 1e-2


class Correction(NamedTuple):
    """Newton's, as a `Linearisation` whose one coordinate is the share of it that is taken."""

    value: Array
    # The size of each unknown, against which it is measured.
    units: Array
    # Whether the solution is accurate once it is taken.
    is_last: Array
    extra: PyTree = None
    # `LEVEL`, times the share of the last correction that its own Jacobian finds to be left here.
    level: Array = LEVEL

    @property
    def reduced(self) -> Reduced:
        first, level = np.eye(2, dtype=self.value.dtype)[0], xp.where(self.is_last, 0, self.level)
        return Reduced(level * first, -level * np.outer(first, first), real(epsilon()))

    def change(self, step: Array) -> Array:
        return step[0] * self.value / self.units

    def moved(self, unknowns: Array, change: Array) -> Array:
        return unknowns + change * self.units

    def excuses(self, change: Array, before: Array, after: Array) -> Array:
        return np.False_


class Iterate(NamedTuple):
    unknowns: Array
    # The last correction in its units, infinite if it failed; and the whole of it.
    change: Array
    last: Correction


def undamped(
    equations: Equations[Correction], start: Array, longest: float = np.inf, zigzags: bool = False
) -> Iterate:
    """Full steps, for a start that is near a solution and must not wander off to another.

    It gives up as soon as a step is not much shorter than the one before, or the first than
    `longest`. If it `zigzags`, a step need only be shorter than either of the last two.
    """
    return counted_undamped(equations, start, longest, zigzags)[0]


def counted_undamped(
    equations: Equations[Correction],
    start: Array,
    longest: float = np.inf,
    zigzags: bool = False,
    most: Array | int = _MOST_FULL_STEPS,
) -> tuple[Iterate, Array]:
    """The same in at `most` so many steps, and their number."""
    most = xp.minimum(most, _MOST_FULL_STEPS)
    linearised = lambda unknowns: equations.linearised(unknowns, None)
    linearised = linearised if xp.on_host else traced_once(linearised)

    def advance(carry: tuple) -> tuple:
        (unknowns, last_change, _), before, _, count = carry
        here = linearised(unknowns)
        change = xp.where(xp.isfinite(here.value), here.value / here.units, np.inf)
        bar = size = xp.max(abs(change))
        goes_on = ~here.is_last & (size < _CONTRACTION * before) & (count < most)
        if zigzags:
            larger = xp.maximum(size, xp.max(abs(last_change)))
            bar = xp.where(count == 1, xp.maximum(_SECOND_STEP * size, _HARMLESS), larger)
        moved = select(size < np.inf, unknowns + here.value, unknowns)
        return Iterate(moved, change, here), bar, goes_on, count + 1

    blank = Iterate(start, start, blank_result(linearised, start))
    first = blank, real(longest), xp.asarray(True), integer(1)
    solved, *_, count = while_loop(lambda carry: carry[2], advance, first)
    return solved, count - 1


def damped(equations: Equations[Correction], start: Array) -> Iterate:
    """The damped step, for a rough start. It has succeeded if its correction `is_last`."""
    return counted_damped(equations, start, _MOST_DAMPED_STEPS)[0]


def counted_damped(
    equations: Equations[Correction], start: Array, most: Array | int
) -> tuple[Iterate, Array]:
    """The same in at `most` so many steps, and their number."""

    def advance(carry: tuple[lm.Memory[Correction], Array]) -> tuple:
        memory, count = carry
        trial = select(restart := count == 0, start, memory.proposal)
        memory = lm.step(memory, restart, trial, equations.linearised(trial, memory.model))
        model = memory.model._replace(level=real(LEVEL))
        step_size = xp.minimum(memory.step_size, _WIDEST_REGION)
        return dataclasses.replace(memory, model=model, step_size=step_size), count + 1

    def goes_on(carry: tuple[lm.Memory[Correction], Array]) -> Array:
        memory, count = carry
        moves = (count == 0) | (memory.reduced_change[0] > _LEAST_SHARE)
        return ~memory.model.is_last & moves & (count < most)

    model = equations.linearised(start, None)._replace(level=real(LEVEL))
    memory, count = while_loop(goes_on, advance, (lm.first_memory(start, model, 2), integer(0)))
    last = memory.model
    solved = memory.point + xp.where(last.is_last, last.value, 0)
    return Iterate(solved, last.value / last.units, last), count
