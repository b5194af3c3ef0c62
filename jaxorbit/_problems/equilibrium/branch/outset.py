"""The first point of a branch of equilibria."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import blank_result, select, traced_once, when
from jaxorbit._backend.crossing import Merged, Records
from jaxorbit._continuation.equations import Root
from jaxorbit._continuation.runs import run
from jaxorbit._continuation.step import FIRST_STEP, Position, position_at
from jaxorbit._dynamics.laws import may_have_laws
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.scaled import Numbers
from jaxorbit._problems.equilibrium.branch.equations import EquilibriumEquations


class Outset(NamedTuple):
    """The first attempt at it, at the parameter that it was given with."""

    point: Root
    is_regular: Any
    # Of the plane across the branch.
    normal: Numbers
    may_have_laws: Any

    @property
    def is_plain(self) -> Any:
        return self.is_regular & ~self.may_have_laws


def outset(equations: EquilibriumEquations) -> Outset:
    vector = equations.origin
    scale = equations.first_scale(vector)
    axis = (np.arange(len(vector)) == len(vector) - 1).astype(vector.dtype)
    point = equations.outcome(vector, axis, Position(vector, axis, axis, scale, 0.0, 1.0))
    is_dense = equations.steady.size <= DENSE_LIMIT
    is_singular = is_dense and may_have_laws(equations.linearised(vector)[1][:, :-1])
    return Outset(point, equations.is_regular(point), equations.across(vector, scale), is_singular)


def run_with_outset(
    equations: EquilibriumEquations, position: Position, count: Any, sets_out: Any
) -> tuple[Records, Merged]:
    """`run`. If it `sets_out`, that is upwards from the `Outset`, provided that this is plain.

    One program does both, since a call takes as long as thirty steps.
    """
    attempt = traced_once(outset)
    first = when(sets_out, lambda: attempt(equations), blank_result(attempt, equations))
    point, step = first.point, xp.minimum(FIRST_STEP, equations.settings.max_step)
    start = position_at(equations, point, point.direction, point.scale, step)
    anchored = dataclasses.replace(equations, origin=point.vector, heading=point.direction)
    count = xp.where(sets_out & ~first.is_plain, 0, count)
    equations, position = select(sets_out, (anchored, start), (equations, position))
    return run(equations, position, count), Merged.of(first)
