"""Equilibria and orbits in one form: equations, and a matrix pencil that holds their spectrum.

`opened - μ closing` is singular where μ is an eigenvalue of the equilibrium, or a nontrivial
multiplier of the orbit. A vector holds `size` unknowns, and then the values of the slots.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows, stop_gradient
from jaxorbit._backend.precision import by_precision
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import Laws
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.shooting import solve as _solve
from jaxorbit._problems.orbit.shooting.linearised_segments import (
    linearised_segments,
    shot_for_derivatives,
)
from jaxorbit._problems.orbit.shooting.problem import Planes, Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import Residual, linearise
from jaxorbit._problems.orbit.shooting.solve_state import Guess, Solution
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import Accuracy

# Fourth-order differences, for derivatives that a user sees.
OFFSETS, WEIGHTS = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12


class Pencil(NamedTuple):
    value: Float[Array, " size"]
    jacobian: Float[Array, "size vector"]
    opened: Float[Array, "size vector"]
    closing: Float[Array, "size vector"]
    # Of an orbit: all that varies in those matrices. See `OrbitPencil._shot`.
    blocks: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EquilibriumPencil:
    """The pencil is the Jacobian and the identity."""

    steady: Steady
    # The value of μ at a fold.
    neutral: ClassVar[float] = 0.0

    @property
    def size(self) -> int:
        return self.steady.size

    @property
    def field(self) -> Dynamics:
        return self.steady.field

    @property
    def slots(self) -> tuple[Slot, ...]:
        return self.steady.slots

    def with_field(self, field: Dynamics, slots: tuple[Slot, ...]) -> "EquilibriumPencil":
        return EquilibriumPencil(Steady(field, self.steady.laws, slots))

    def pencil(self, vector: Array) -> Pencil:
        value, jacobian = self.steady.linearised(vector)
        return Pencil(value, jacobian, jacobian, xp.eye(*jacobian.shape, dtype=jacobian.dtype))

    def slopes(self, vector: Array, along: Array, lefts: Array, *_: object) -> tuple[Array, Array]:
        """The derivatives of `lefts @ opened` and `lefts @ closing` along each row of `along`."""
        slopes = matmul(lefts, for_rows(lambda one: self.steady.bent(vector, one)[0], along))
        return slopes, xp.zeros_like(slopes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OrbitPencil:
    """The unknowns are nodes at equal times, then a free period. `closing` ties end to start.

    No product of the segments' Jacobians is formed, so very unstable orbits keep their digits.
    """

    # If it is autonomous it has two planes: the phase condition, and a section at the first node.
    problem: Problem
    accuracy: Accuracy
    laws: Laws | None
    count: int = dataclasses.field(metadata={"static": True})
    neutral: ClassVar[float] = 1.0

    @property
    def entries(self) -> int:
        return self.count * self.field.size

    @property
    def size(self) -> int:
        return self.entries + (self.problem.formulation.period == "free")

    @property
    def field(self) -> Dynamics:
        return self.problem.field

    @property
    def slots(self) -> tuple[Slot, ...]:
        return self.problem.formulation.free_system

    def with_field(self, field: Dynamics, slots: tuple[Slot, ...]) -> "OrbitPencil":
        formulation = dataclasses.replace(self.problem.formulation, free_system=slots)
        problem = dataclasses.replace(self.problem, field=field, formulation=formulation)
        return dataclasses.replace(self, problem=problem)

    def unknowns(self, vector: Array) -> Unknowns:
        return Unknowns(vector[: self.entries].reshape(self.count, -1), vector[self.entries :])

    def through(self, vector: Array) -> "OrbitPencil":
        """With the phase, and the number of forcing cycles, of the orbit at `vector`."""
        (nodes, scalars), scale = self.unknowns(vector), self.accuracy.scale
        field, _, period = self.problem.resolve(scalars)
        planes = None
        if field.is_autonomous:
            along = (rates(field, 0, nodes) * period / scale / scale).ravel()
            first = xp.where(np.arange(self.entries) < field.size, along, 0)
            planes = Planes(xp.stack([along, first]), nodes.ravel())
        problem = dataclasses.replace(
            self.problem,
            field=field,
            period=period,
            start=nodes[0],
            planes=planes,
            known_scale=scale,
        )
        return dataclasses.replace(self, problem=problem)

    def _posed(self, planes: int) -> Problem:
        """The problem with that many of its planes, which say nothing of the scalars."""
        if self.problem.planes is None:
            return self.problem
        normals, origin = self.problem.planes
        zeros = xp.zeros((planes, self.problem.scalar_count), origin.dtype)
        wide = Planes(xp.concatenate([normals[:planes], zeros], 1), xp.append(origin, zeros[0]))
        return dataclasses.replace(self.problem, planes=wide)

    def _times(self) -> Array:
        return xp.asarray(np.arange(self.count + 1) / self.count, self.accuracy.scale.dtype)

    def _widened(self, head: Array) -> Array:
        """Derivatives by the first node and the scalars, with zeros for the nodes between."""
        size = self.field.size
        between = xp.zeros((*head.shape[:-1], self.entries - size), head.dtype)
        return xp.concatenate([head[..., :size], between, head[..., size:]], -1)

    def _shot(
        self, problem: Problem, vector: Array
    ) -> tuple[Residual, Float[Array, "blocks state columns"]]:
        """The residual; and the Jacobian of each segment's end by its node and the scalars, and last
        that of the final one's target by the first node and the scalars."""
        unknowns = self.unknowns(vector)
        grid = SegmentGrid(self._times(), self.accuracy, self.accuracy.scale)
        shoot = shot_for_derivatives if xp.on_host else linearised_segments
        static, path = (
            (problem.formulation.propagator, self.slots),
            problem.path(unknowns, self.slots),
        )
        segments = shoot(static, problem.field, path, grid, xp.asarray(True))
        value, parts = linearise(problem, grid, unknowns, *segments, self.slots)
        ends = xp.concatenate([parts.end_by_node, parts.end_by_scalars], 2)
        return value, xp.concatenate([ends, parts.target_by_head[None]])

    def pencil(self, vector: Array) -> Pencil:
        problem = self._posed(2)
        value, blocks = self._shot(problem, vector)
        size, entries, dtype = self.field.size, self.entries, vector.dtype
        own = np.eye(self.count, dtype=dtype)[:, None, :, None] * blocks[:-1, :, None, :size]
        by_nodes = own.reshape(entries, entries) - xp.eye(entries, k=size, dtype=dtype)
        gaps = xp.concatenate([by_nodes, blocks[:-1, :, size:].reshape(entries, -1)], 1)
        misses = value.gaps.ravel()
        if self.laws is not None:
            # The last gap also pulls each total back, which turns its multiplier from 1 to 0.
            pull = matmul(xp.eye(entries, size, size - entries, dtype=dtype), self.laws.projector)
            misses = misses - matmul(pull, vector[:size] - self.laws.origin)
            gaps = gaps - matmul(pull, xp.eye(size, len(vector), dtype=dtype))
        above, below = (
            xp.zeros((rows, len(vector)), dtype) for rows in (entries - size, self.size - entries)
        )
        closing = xp.concatenate([above, self._widened(blocks[-1]), below])
        planes = below if problem.planes is None else problem.planes.normals
        return Pencil(
            xp.append(misses, value.conditions[:1]),
            xp.concatenate([gaps, planes[:1]]) - closing,
            xp.concatenate([gaps, planes[1:]]),
            closing,
            blocks,
        )

    def slopes(
        self, vector: Array, along: Array, lefts: Array, units: Array, here: Pencil | None
    ) -> tuple[Array, Array]:
        """By differences of the exact Jacobians: of first order from `here`, or else of fourth."""
        share = by_precision(3e-4, 5e-2) if here is None else by_precision(1e-6, 3e-3)
        steps = stop_gradient(share / xp.maximum(xp.max(abs(along) / units, 1), 1e-30))[:, None]
        problem = self._posed(2)
        blocks = lambda offset: self._shot(problem, vector + offset)[1]
        at = lambda offsets: for_rows(blocks, offsets, at_once=1)
        if here is None:
            offsets = OFFSETS.astype(vector.dtype)[:, None, None] * (steps * along)
            around = at(offsets.reshape(-1, len(vector)))
            around = around.reshape(4, len(along), *around.shape[1:])
            changes = sum(float(weight) * part for weight, part in zip(WEIGHTS, around))
        else:
            assert here.blocks is not None
            changes = at(steps * along) - here.blocks[None]
        return self._pulled(lefts, changes / steps[:, :, None, None])

    def _pulled(self, lefts: Array, changes: Array) -> tuple[Array, Array]:
        """What each of these `changes` of the blocks does to `lefts @ opened` and `lefts @ closing`.

        That is quicker than filling those matrices, which are nearly all zeros.
        """
        size, shape = self.field.size, (len(changes), len(lefts), -1)
        on_gaps = lefts[:, : self.entries].reshape(1, len(lefts), self.count, 1, size)
        ends = matmul(on_gaps, changes[:, None, :-1])[..., 0, :]
        opened = ends[..., :size].reshape(shape), xp.sum(ends[..., size:], 2)
        head = matmul(on_gaps[0, :, -1, 0], changes[:, -1])
        return xp.concatenate(opened, 2), self._widened(head)

    def verified(self, vector: Array) -> Solution:
        """The one solve from `vector`, with an error that covers how far that moved it."""
        (nodes, _), problem = self.unknowns(vector), self.through(vector)._posed(1)
        guess = Guess(nodes, self._times(), xp.zeros(self.count, bool), self.accuracy.tolerance)
        solution = _solve.solve_alone(problem, guess)
        moved = xp.max(abs(solution.unknowns.nodes - nodes) / solution.grid.accuracy.scale)
        return solution._replace(error=xp.maximum(solution.error, moved))

    def curve(self, vector: Array, accuracy: Accuracy) -> Curve:
        nodes, scalars = self.unknowns(vector)
        field, symmetry, period = self.problem.resolve(scalars)
        propagator = self.problem.formulation.propagator
        return Curve(field, symmetry, nodes, self._times(), period, accuracy, propagator)
