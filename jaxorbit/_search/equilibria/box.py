"""The box that is searched, and the starts that are scattered in it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.precision import by_precision
from jaxorbit._dynamics.state import Layout, as_state

# Of its width: a component counts as at least this large, and an end at zero as this far from it.
_LEAST_SIZE, _LEAST_AMOUNT = (1e-6, 1e-2), 1e-9


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def floor(self) -> np.ndarray:
        """The least size of each component."""
        nearest = abs(np.clip(0, *self))
        return by_precision(*_LEAST_SIZE) * np.where(
            nearest > 0, np.fmin(nearest, self.widths), self.widths
        )

    def sizes(self, xs: np.ndarray) -> np.ndarray:
        return abs(xs) + self.floor

    def holds(self, xs: np.ndarray, tol: float) -> np.ndarray:
        slack = tol * np.maximum(self.sizes(xs), tol**0.5 * self.widths)
        return np.all((xs >= self.lower - slack) & (xs <= self.upper + slack), -1)

    def scattered(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Half of them evenly. The rest favour small values, since a box is often decades too wide."""
        even = random.uniform(*self, (count, len(self.lower)))
        nearest = np.clip(0, *self)
        least = np.log(np.maximum(abs(nearest) / self.widths, _LEAST_AMOUNT).clip(max=1))
        # All components shrink alike, or each in its own way.
        shares = random.random(even.shape)
        shares[::2] = shares[::2, :1] ** 3
        even[count // 2 :] = (nearest + (even - nearest) * np.exp(least * shares))[count // 2 :]
        return even


def read_box(lower: PyTree, upper: PyTree, like: PyTree) -> tuple[Layout, Box]:
    """One number stands for every component, of the other corner or else of the state `like`."""
    corners = [as_state(corner) for corner in (lower, upper)]
    is_number = lambda corner: isinstance(corner, np.ndarray | jax.Array) and not corner.shape
    others = [corner for corner in (like, *corners) if corner is not None]
    shaped = next((v for v in map(as_state, others) if not is_number(v)), corners[0])
    layout, flat = Layout.of(shaped), []
    for name, corner in zip(("lower", "upper"), corners):
        own = Layout.of(corner)
        if is_number(corner) and own != layout and own.size == 1:
            flat.append(np.full(layout.size, float(corner)))
        elif own == layout:
            flat.append(np.asarray(layout.flatten(corner), float))
        else:
            raise ValueError(
                f"`{name}` has {own.describe()}, and the state {layout.describe()}. Give both corners "
                "the state's structure, complex where it is, or pass one number for all components."
            )
    box = Box(*flat)
    if not np.isfinite(flat).all():
        raise ValueError("`lower` and `upper` must be finite. A box may well be decades too wide.")
    if len(wrong := np.flatnonzero(box.widths <= 0)):
        raise ValueError(
            f"The box is empty: in component {wrong[0]}, `lower` is {box.lower[wrong[0]]:g} and `upper` "
            f"is {box.upper[wrong[0]]:g}. Make `lower` less than `upper` in every component."
        )
    return layout, box
