"""Following a bifurcation while one system turns into another, so that it stays the same one."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select, while_loop
from jaxorbit._backend.precision import by_precision, default_tolerance, integer, real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import forcing_period
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.bifurcation.critical import Critical
from jaxorbit._problems.bifurcation.pencils import EquilibriumPencil, OrbitPencil, Pencil
from jaxorbit._solve.newton import Correction, undamped

_Base = EquilibriumPencil | OrbitPencil

# In units of the unknowns: the longest correction of any, and of the parameter. Steps are sized for a
# quarter of the second.
_LONGEST_MOVE, _LONGEST_MISS = 0.5, 0.02
# The first step only shows which way it moves. In 64 and 32 bits.
_FIRST_STEP = 2.0**-12, 2.0**-7
_SHORTEST_STEP, _MOST_STEPS = 2.0**-20, 400


def has_same_equations(old: Dynamics, new: Dynamics) -> bool:
    shapes = lambda field: [(v.shape, v.dtype) for v in jax.tree.leaves(field)]
    return old.program is new.program and shapes(old) == shapes(new)


def in_field(base: _Base, field: Dynamics) -> _Base:
    """With the period that spans as many cycles of any forcing as before."""
    moved = base.with_field(field, base.slots)
    if isinstance(moved, EquilibriumPencil) or moved.problem.formulation.period != "forced":
        return moved
    period = moved.problem.period * forcing_period(field) / forcing_period(base.field)
    return dataclasses.replace(moved, problem=dataclasses.replace(moved.problem, period=period))


def mixed(old: Dynamics, new: Dynamics, share: Array) -> Dynamics:
    """This share of the way to `new`, which has the same equations."""

    def between(a: Array, b: Array) -> Array:
        if b.dtype.kind not in "fc":
            return b
        return xp.where((share < 1) & (a != b), a + share * (b - a), b).astype(b.dtype)

    return jax.tree.map(between, old, new)


def by_parameters(base: _Base, field: Dynamics, share: Array) -> _Base:
    return in_field(base, mixed(base.field, field, share))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture:
    """The weighted mean of the equations of two systems that are written differently."""

    old: _Base
    new: _Base
    share: Array

    @property
    def size(self) -> int:
        return self.new.size

    @property
    def neutral(self) -> float:
        return self.new.neutral

    def mean(self, old: Array, new: Array) -> Array:
        return xp.where(self.share < 1, old + self.share * (new - old), new)

    def pencil(self, vector: Array) -> Pencil:
        both = self.old.pencil(vector), self.new.pencil(vector)
        return Pencil._make([*map(self.mean, both[0][:4], both[1][:4]), both])

    def slopes(
        self, vector: Array, along: Array, lefts: Array, units: Array, here: Pencil | None
    ) -> tuple[Array, ...]:
        sides = zip((self.old, self.new), (here and here.blocks) or (None, None))
        return tuple(map(self.mean, *(b.slopes(vector, along, lefts, units, p) for b, p in sides)))


class _Identity(NamedTuple):
    """What tells a bifurcation from its neighbours. It changes little in a step."""

    right: Array
    left: Array
    # How the solution responds to its tests. That changes sign from one zero of them to the next.
    response: Array


class _Stage(NamedTuple):
    """The `Equations` of the bifurcation in one field, with unknowns of these `sizes`."""

    critical: Critical
    sizes: Array
    is_precise: bool

    def linearised(self, vector: Array, last: Correction | None) -> Correction:
        critical, sizes, is_precise = self
        value, jacobian, null = critical.linearised(vector, sizes, precise=is_precise)
        tests = np.eye(len(value), dtype=value.dtype)[:, critical.base.size :]
        solved = solve_scaled(jacobian, xp.concatenate([value[:, None], tests], 1), sizes)
        change, identity = -solved[:, 0], _Identity(null.right, null.left, solved[:, 1:])
        is_last = xp.max(abs(change) / sizes) <= default_tolerance()
        return Correction(change, sizes, is_last, identity)


def _is_like(old: _Identity, new: _Identity, sizes: Array) -> Array:
    own, length = sizes[: len(old.right)], lambda v: xp.sqrt(xp.sum(v**2))
    is_near = lambda a, b: length(a - b) <= xp.maximum(length(a), length(b)) / 2
    direction = lambda v: v / length(v)
    return (
        is_near(direction(old.right / own), direction(new.right / own))
        & is_near(direction(old.left * own), direction(new.left * own))
        & is_near(old.response / sizes[:, None], new.response / sizes[:, None])
    )


class _Way(NamedTuple):
    share: Array
    vector: Array
    slope: Array
    identity: _Identity


def carried_over(
    critical: Critical, between: Callable[[Array], _Base | Mixture], vector: Array, units: Array
) -> tuple[Critical, Array, Array]:
    """With borders for the share 1 of `between`: `critical`, its vector, and whether that got there."""
    size, tol = critical.base.size, default_tolerance()

    def bordered(way: _Way, sizes: Array) -> Critical:
        return critical.bordered(way.identity.right, way.identity.left, sizes)

    def advance(carry: tuple[_Way, Array, Array]) -> tuple:
        way, step, count = carry
        share, sizes = xp.minimum(way.share + step, 1), xp.maximum(units, abs(way.vector))
        step, is_first = share - way.share, way.share == 0
        equations = dataclasses.replace(bordered(way, sizes), base=between(share))
        predicted, stage = (
            way.vector + step * way.slope,
            _Stage(equations, sizes, critical.may_slide),
        )
        moved, change, last = undamped(stage, predicted, _LONGEST_MOVE, critical.may_slide)
        miss = (abs(moved - predicted) / sizes)[size]
        fits = critical.has_settled(change, tol) & critical.is_genuine(moved)
        fits &= is_first | ((miss < _LONGEST_MISS) & _is_like(way.identity, last.extra, sizes))
        onward = _Way(share, moved, (moved - way.vector) / step, last.extra)
        speed = (abs(onward.slope) / sizes)[size] + tol
        factor = xp.clip(xp.sqrt(_LONGEST_MISS / 4 / (miss + tol)), 0.5, 4)
        longer = xp.where(is_first, xp.minimum(_LONGEST_MISS / speed, 1), factor * step)
        return *select(fits, (onward, longer), (way, step / 4)), count + 1

    own, count = units[: len(critical.row)], len(vector) - size
    blank = _Identity(
        critical.row * own**2,
        critical.column / own**2,
        xp.zeros((len(vector), count), vector.dtype),
    )
    first = _Way(real(0), vector, 0 * vector, blank), real(by_precision(*_FIRST_STEP)), integer(0)
    goes_on = lambda c: (c[0].share < 1) & (c[1] >= _SHORTEST_STEP) & (c[2] < _MOST_STEPS)
    way = while_loop(goes_on, advance, first)[0]
    return bordered(way, xp.maximum(units, abs(way.vector))), way.vector, way.share >= 1
