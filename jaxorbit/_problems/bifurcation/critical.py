"""The equations of a bifurcation: those of its solution, and one or two that make it critical.

The pencil is bordered by a row and a column that keep it regular, and the corner of the inverse
vanishes exactly where the pencil is singular (the minimally augmented systems of Griewank and
Reddien, and of Govaerts). A critical pair enters as a real 2 x 2 matrix with that pair as its
eigenvalues, so the equations stay regular where the pair meets on the real axis.

A vector is that of the base, and then one `extra` number for three kinds: a Hopf point's squared
frequency, a torus point's cosine, and for a branch point an imperfection that must come out zero.
"""

import dataclasses
from typing import Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_that
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._linalg.dense import join_complex, matmul, solve_linear
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._linalg.scaled import solve_scaled_both_ways
from jaxorbit._problems.bifurcation.pencils import EquilibriumPencil, OrbitPencil, Pencil

_PAIRS = ("hopf", "torus")
_Base = TypeVar("_Base", bound=EquilibriumPencil | OrbitPencil)


def extras(kind: str) -> int:
    return int(kind in (*_PAIRS, "branch_point"))


class NullSpace(NamedTuple):
    """Real vectors in the critical spaces, on the right and on the left."""

    right: Float[Array, " size"]
    left: Float[Array, " size"]
    # None once a point is kept.
    pencil: Pencil | None
    # At a branch point: how the solution changes with the first parameter, leaving `right` aside.
    onward: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Critical(Generic[_Base]):
    base: _Base
    column: Float[Array, " size"]
    row: Float[Array, " size"]
    kind: str = dataclasses.field(metadata={"static": True})

    @classmethod
    def at(cls, kind: str, base: _Base, vector: Array, units: Array) -> "Critical[_Base]":
        """Bordered for the bifurcation at `vector`, by the singular vectors of its pencil."""
        blank, units = critical_type(base.field, kind)(base, units, units, kind), units[: base.size]
        right, left = _softest(blank.matrix(base.pencil(blank.of_base(vector)), vector, units))
        return blank.bordered(_long_axis(right) * units, _long_axis(left) / units, units)

    def matrix(self, pencil: Pencil, vector: Array, units: Array) -> Array:
        """The pencil at the critical value, in `units`."""
        size = self.base.size
        matrix = pencil.opened[:, :size] - self._root(vector) * pencil.closing[:, :size]
        return matrix * units[:size] / units[:size, None]

    def bordered(self, right: Array, left: Array, units: Array) -> "Critical[_Base]":
        unit = lambda vector: vector / xp.sqrt(xp.sum(vector**2))
        units = units[: self.base.size]
        column, row = unit(left * units) * units, unit(right / units) / units
        return dataclasses.replace(self, column=column, row=row)

    def widened(self, slots: tuple[Slot, ...]) -> Self:
        """With these parameters among the unknowns, in front of those that it has."""
        base = self.base.with_field(self.base.field, (*slots, *self.base.slots))
        return dataclasses.replace(self, base=base)  # type: ignore[arg-type]

    def of_base(self, vector: Array) -> Array:
        return vector[: len(vector) - extras(self.kind)]

    def is_genuine(self, vector: Array) -> Array | bool:
        """A real pair makes a neutral saddle, which meets the same equations."""
        extra = vector[-1]
        return (
            extra > 0 if self.kind == "hopf" else abs(extra) < 1 if self.kind == "torus" else True
        )

    @property
    def may_slide(self) -> bool:
        """At a fold, an orbit can slide along its branch with an error of only second order in its
        gaps and parameters. On a canard the test magnifies the least gap, so that Newton's method
        slides and closes by turns, and rounding keeps it sliding by far more than `tol`."""
        return self.kind == "fold" and isinstance(self.base, OrbitPencil)

    def has_settled(self, change: Array, tol: Array | float) -> Array:
        """Whether Newton's method has gone far enough, if it gets no further than this `change`."""
        own, rest = abs(change[: self.base.size]), abs(change[self.base.size :])
        return xp.all(rest <= tol) & xp.all((own**2 if self.may_slide else own) <= tol)

    def _root(self, vector: Array) -> Array | float:
        """The critical eigenvalue or multiplier."""
        extra = vector[-1]
        if self.kind == "hopf":
            return join_complex(0 * extra, xp.sqrt(xp.maximum(extra, 0)))
        if self.kind == "torus":
            return join_complex(extra, xp.sqrt(xp.maximum(1 - extra**2, 0)))
        return -1.0 if self.kind == "period_doubling" else self.base.neutral

    def _companion(self, vector: Array) -> tuple[Array, Array | None]:
        """The matrix that stands for the critical value, and its derivative by the extra."""
        if self.kind not in _PAIRS:
            return np.full((1, 1), self._root(vector), vector.dtype), None
        entries = (
            ([0, 1, 0, 0], [0, 0, -1, 0]) if self.kind == "hopf" else ([0, 1, -1, 0], [0, 0, 0, 2])
        )
        fixed, slope = np.array(entries, vector.dtype).reshape(2, 2, 2)
        return fixed + vector[-1] * slope, slope

    def _bordered_pencil(self, pencil: Pencil, companion: Array) -> Array:
        size, copies, zero = self.base.size, len(companion), 0 * self.row

        def framed(matrix: Array, column: Array, row: Array) -> Array:
            top = xp.concatenate([matrix[:, :size], column[:, None]], 1)
            return xp.concatenate([top, xp.append(row, zero[:1])[None]])[None, :, None]

        same = np.eye(copies, dtype=zero.dtype)[:, None, :, None]
        blocks = same * framed(pencil.opened, self.column, self.row)
        blocks = blocks - companion.T[:, None, :, None] * framed(pencil.closing, zero, zero)
        return blocks.reshape(copies * (size + 1), -1)

    def linearised(
        self, vector: Array, units: Array, *, precise: bool = False
    ) -> tuple[Array, Array, NullSpace]:
        """The residual and its Jacobian, which for an orbit has six digits unless `precise`."""
        base, size, own = self.base, self.base.size, self.of_base(vector)
        pencil, (companion, companion_slope) = base.pencil(own), self._companion(vector)
        matrix, copies = self._bordered_pencil(pencil, companion), len(companion)
        corners = np.eye(len(matrix), dtype=vector.dtype)[:, size :: size + 1]
        sizes = xp.tile(xp.append(units[:size], np.ones(1, vector.dtype)), copies)
        forcing = corners[:, :1]
        if self.kind == "branch_point":
            by_parameter = xp.append(-pencil.opened[:, size] + pencil.closing[:, size], 0 * own[:1])
            forcing = xp.concatenate([forcing, by_parameter[:, None]], 1)
        # Only what is precise is ever differentiated.
        solved, lefts = solve_scaled_both_ways(
            matrix, forcing, corners, sizes, is_differentiable=precise
        )
        solved = solved.T.reshape(-1, size + 1)
        rights, tests = solved[:, :size], solved[:, size]
        lefts = lefts.T.reshape(copies, copies, -1)[..., :size]

        # Second derivatives are symmetric, so one derivative of the Jacobian along a null vector
        # gives the whole gradient of a test.
        moves_parameter = np.zeros((len(rights), len(own) - size), vector.dtype)
        moves_parameter[copies:, 0] = 1
        along = xp.concatenate([rights, moves_parameter], 1)
        opened, closing = base.slopes(
            own, along, lefts.reshape(-1, size), self.of_base(units), None if precise else pencil
        )
        mixing = companion if copies > 1 else companion * np.eye(len(rights), dtype=vector.dtype)
        slopes = opened - xp.sum(mixing[:, :, None, None] * closing[:, None], 0)
        # Each copy of a right vector meets the same copy of every left one.
        met = xp.stack([slopes[copy::copies, copy::copies] for copy in range(copies)])
        gradients = -xp.sum(met, 0).reshape(len(tests), -1)
        value, jacobian = (
            xp.append(pencil.value, tests),
            xp.concatenate([pencil.jacobian, gradients]),
        )

        right, left = rights[0], lefts[0, 0]
        if companion_slope is not None:
            pushed = matmul(companion_slope.T, matmul(rights, pencil.closing[:, :size].T))
            by_extra = xp.append(0 * left, xp.sum(lefts * pushed, (1, 2)))
            jacobian = xp.concatenate([jacobian, by_extra[:, None]], 1)
            real_part = companion[1, 1] / 2
            right, left = right + real_part * rights[1], left + real_part * lefts[1, 0]
        elif self.kind == "branch_point":
            by_extra = xp.append(self.column, 0 * tests)
            value = value + vector[-1] * by_extra
            jacobian = xp.concatenate([jacobian, by_extra[:, None]], 1)
        return value, jacobian, NullSpace(right, left, pencil, along[-1])


@by_kind()
def critical_type(field: Dynamics, kind: str) -> type[Critical]:
    return Critical


def _softest(matrix: Array) -> tuple[Array, Array]:
    """The right and left singular vectors of the least singular value, by inverse iteration."""
    size = xp.max(abs(matrix))
    identity = xp.where(size > 0, size, 1) * np.eye(len(matrix), dtype=size.dtype)

    def attempt(share: Array) -> tuple:
        shifted = matrix + share * identity
        right = generic_direction(len(matrix)).astype(matrix.dtype)
        for side in (shifted, shifted.conj().T, shifted):
            left, right = right, solve_linear(side, right)
            right = right / xp.max(abs(right))
        return xp.all(xp.isfinite(right)), (right, left)

    # Slightly off, and further if that happens to be exactly singular.
    return first_that(attempt, real(epsilon() * np.array([4, 64, 1024])))


def _long_axis(vector: Array) -> Array:
    """Of the ellipse that the real part of a complex vector draws as its phase turns."""
    if vector.dtype.kind != "c":
        return vector
    return (vector * xp.exp(-0.5j * xp.angle(xp.sum(vector**2)))).real
