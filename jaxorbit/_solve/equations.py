"""What the solvers ask of a problem."""

from typing import NamedTuple, Protocol, TypeVar

from jaxtyping import Array, Float, PyTree


class Reduced(NamedTuple):
    """A residual as `value + matrix @ step`, in few coordinates and at its full length.

    The first coordinate is the share that is taken of a correction which the problem has solved for
    itself, and the first row is what that correction cancels.
    """

    value: Float[Array, " rows"]
    matrix: Float[Array, "rows 1+rest"]
    # The square of the singular value below which a direction counts as free.
    noise_damping: Array


class Linearisation(Protocol):
    """Equations near one point, as a pytree. They are scaled so that a change of 1 is large."""

    @property
    def reduced(self) -> Reduced: ...

    def change(self, step: Array) -> PyTree:
        """Of all the unknowns, scaled, for a `step` in the reduced coordinates."""

    def moved(self, unknowns: PyTree, change: PyTree) -> PyTree:
        """The `unknowns` after a scaled `change`."""

    def excuses(self, change: PyTree, before: Array, after: Array) -> Array:
        """Whether the `change` that led here is worth keeping, though the residual's length has
        risen from `before` to `after`."""


L = TypeVar("L", bound=Linearisation)


class Equations(Protocol[L]):
    def linearised(self, unknowns: PyTree, last: L | None) -> L:
        """`last` is from the last point that was accepted, so that its scales can be kept."""
