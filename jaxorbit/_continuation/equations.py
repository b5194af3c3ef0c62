"""Plain equations as a terrain of the continuation loop, solved by Newton's method.

All of it is written against `xp`, so that their steps can be compiled.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import blank_result, select, traced_once, when, while_loop
from jaxorbit._backend.native import fused
from jaxorbit._backend.precision import integer, real
from jaxorbit._continuation.arc import Chord
from jaxorbit._continuation.step import BranchSettings, Position
from jaxorbit._linalg.dense import solve_by_pivots
from jaxorbit._linalg.scaled import Numbers, scaled_inverse, solve_scaled, svd

_MOST_ITERATIONS = 10
# In a zigzag, the second step may be this many times the first.
_SECOND_STEP = 4
# In units of the solution's size. A guess further off could send an integration anywhere.
_LONGEST_CORRECTION = 2.0


def narrowed(vector: Numbers) -> Numbers:
    """The host steps in double precision, whatever that of the equations."""
    return real(vector) if xp.on_host else vector


def newton(
    step: Callable, vector: Numbers, units: Numbers, tol: Any, longest: float, zigzags: bool
) -> tuple[Numbers, Numbers, Any]:
    """The solution, the last change in `units`, and what came with it: `step(vector)` gives a
    change and any by-products.

    It gives up as soon as a step is not much shorter than the one before, or the first than
    `longest`, so that it cannot wander off to another solution. If it `zigzags`, a step need only be
    shorter than either of the last two.
    """
    step = step if xp.on_host else traced_once(step)

    def advance(carry: tuple) -> tuple:
        vector, last, _, before, _, count = carry
        change, extra = step(vector)
        relative = xp.where(xp.isfinite(change), change / units, np.inf)
        size = xp.max(abs(relative))
        goes_on = (size > tol) & (size < 0.7 * before) & (count < _MOST_ITERATIONS)
        bar = size
        if zigzags:
            bar = xp.where(count == 1, _SECOND_STEP * size, xp.maximum(size, xp.max(abs(last))))
        moved = select(size < np.inf, vector + change, vector)
        return moved, relative, extra, bar, goes_on, count + 1

    blank = blank_result(lambda vector: step(vector)[1], vector)
    first = vector, vector, blank, real(longest), xp.asarray(True), integer(1)
    return while_loop(lambda carry: carry[4], advance, first)[:3]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Root:
    """A solution of such equations, or several along a leading axis."""

    vector: Any
    # Its product with the normal of the plane that it was solved on is 1.
    direction: Any
    value: Any
    error: Any
    found: Any
    scale: Any
    # What the problem's tests read.
    facts: Any
    mesh_tolerance: ClassVar[float] = 1.0


@dataclasses.dataclass(frozen=True)
class Equations(abc.ABC):
    """A subclass gives its residual as `linearised`, and what its tests read as `examined`."""

    settings: BranchSettings
    tol: Any
    # The vector and the direction with which the branch set out.
    origin: Numbers
    heading: Numbers

    @property
    @abc.abstractmethod
    def scalar_count(self) -> int: ...

    @abc.abstractmethod
    def linearised(self, vector: Numbers) -> tuple[Any, Any, Any]:
        """The residual, with one row fewer than `vector`; its Jacobian; and any by-products."""

    @abc.abstractmethod
    def examined(self, root: Root) -> tuple[Any, Any]:
        """Whether `root` is a true solution, and its facts. It comes with the last Jacobian and
        by-products in their place."""

    @abc.abstractmethod
    def weights(self, vector: Numbers, scale: Numbers) -> Numbers: ...

    @abc.abstractmethod
    def units(self, vector: Numbers, scale: Numbers) -> Numbers:
        """The size of each entry, against which its error is measured."""

    @abc.abstractmethod
    def units_after(self, position: Position, outcome: Root) -> tuple[Any, Any]: ...

    @property
    @abc.abstractmethod
    def run_length(self) -> int: ...

    @property
    def is_light(self) -> bool:
        return False

    @property
    def zigzags(self) -> bool:
        """See `newton`."""
        return False

    def near(self, origin: Numbers, scale: Numbers) -> Self:
        """For a solve that starts from `origin`."""
        return self

    def standing_at(self, outcome: Root) -> Self:
        return self

    def identifying(self, weights: Numbers) -> Numbers:
        """`weights`, for only the entries that are the same whenever the solution is."""
        return weights

    def heights(self, arc: Chord) -> tuple:
        """Of the ends of `arc`, above the plane across the branch at its `origin`."""
        normal = self.identifying(self.weights(arc.start.vector, arc.scale)) * self.heading
        return tuple(xp.sum(normal * (end.vector - self.origin)) for end in (arc.start, arc.end))

    def may_end_on(self, arc: Chord, position: Position) -> Any:
        """Whether the branch could be closing or running away, with `position` at the arc's end."""
        before, after = self.heights(arc)
        return ~(((before == 0) | (before * after > 0)) & arc.moves_parameter)

    def allowed_step(self, position: Position) -> Any:
        return position.step

    def outcome(self, origin: Numbers, normal: Numbers, position: Position) -> Root:
        here = fused(type(self).near)(self, origin, position.scale)
        root = fused(type(self)._corrected)(here, origin, normal, position.scale)
        examine = here.examined if xp.on_host else traced_once(lambda root: here.examined(root))
        unknown = blank_result(examine, root) or (root.found, None)
        root.found, root.facts = when(root.found, lambda: examine(root), unknown)
        return root

    def _corrected(self, origin: Numbers, normal: Numbers, scale: Numbers) -> Root:
        units = self.units(origin, scale)
        on_plane = (np.arange(len(origin)) == len(origin) - 1).astype(origin.dtype)

        def step(vector: Numbers) -> tuple:
            value, jacobian, extra = self.linearised(vector)
            misses = xp.concatenate([-value, xp.sum(normal * (origin - vector))[None]])
            both = self.solve_bordered(jacobian, normal, xp.asarray([misses, on_plane]).T, units)
            return both[:, 0], (both[:, 1], jacobian, extra)

        vector, change, (direction, *last) = newton(
            step, origin, units, self.tol, _LONGEST_CORRECTION, self.zigzags
        )
        # A plane that holds one entry holds it exactly, so that a branch can end on a bound.
        vector = xp.where((normal != 0) & (xp.count_nonzero(normal) == 1), origin, vector)
        found, error = self.has_settled(change, direction / units), xp.max(abs(change))
        return Root(vector, direction, vector[self.settings.index], error, found, scale, last)

    def has_settled(self, change: Numbers, direction: Numbers) -> Any:
        """Whether a solve has succeeded that ended with this `change`. Both are in its units."""
        return xp.max(abs(change)) <= self.tol

    def solve_bordered(self, jacobian: Any, normal: Any, right: Any, units: Any) -> Numbers:
        """For the Jacobian with `normal` as its last row; the first column is the Newton step."""
        matrix = xp.concatenate([jacobian, normal[None]])
        both = solve_scaled(matrix, right, units, solve_by_pivots)
        if not xp.on_host or np.isfinite(both[:, 0]).all() or not np.isfinite(matrix).all():
            return both
        # Exactly on a branch point, as when a bound is one. Compiled code leaves that to the host.
        both = scaled_inverse(matrix, units) @ right
        unmet = abs(matrix @ both[:, 0] - right[:, 0]) > self.tol * (abs(matrix) @ units)
        return both * [np.nan if unmet.any() else 1, 1]

    def interpolated(self, vector: Numbers, direction: Numbers, beside: Root) -> Root:
        """The point at `vector`, which lies on the branch but where no solve is well posed."""
        here, place = self.near(vector, beside.scale), (direction, vector[self.settings.index])
        last = here.linearised(vector)[1:]
        root = Root(vector, *place, beside.error, beside.found, beside.scale, last)
        root.found, root.facts = here.examined(root)
        return root

    def across(self, vector: Numbers, scale: Numbers) -> Numbers:
        """The normal of the plane that crosses the branch at `vector` at right angles."""
        roots = xp.sqrt(self.weights(vector, scale))
        scaled = self.near(vector, scale).linearised(vector)[1] / roots
        scaled = scaled / xp.max(abs(scaled), 1)[:, None]
        direction = svd(xp.concatenate([scaled, 0 * roots[None]]))[2][-1]
        return xp.where(direction[self.settings.index] < 0, -direction, direction) * roots
