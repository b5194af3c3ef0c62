"""What is made of the samples of a period. Each gives rows, with a column for each value."""

import dataclasses
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows
from jaxorbit._backend.precision import real
from jaxorbit._linalg.chebyshev import Polynomials

# No step of the mesh is longer than one of so many panels.
_FEWEST_PANELS = 8


class Samples(NamedTuple):
    fractions: Float[Array, "points panels"]
    # They sum to 1, and are zero in a panel that is not `in_use`.
    weights: Float[Array, "points panels"]
    values: Float[Array, "points panels values"]
    # See `Panels`.
    reach: tuple[Array, Array]
    in_use: Array
    # The panels that stand for a steep rise to a break, whose top no sample has reached.
    is_cut_short: Array
    # The lowest and highest values that are known apart from the samples, or NaN.
    bounds: Float[Array, "2 values"]


class Reduction(Protocol):
    @property
    def rows(self) -> int: ...

    @property
    def panels(self) -> int:
        """The fewest that it needs."""

    def __call__(self, samples: Samples) -> Float[Array, "rows values"]: ...


@dataclasses.dataclass(frozen=True)
class Extremes:
    """The lowest and the highest."""

    rows, panels = 2, _FEWEST_PANELS

    def __call__(self, samples: Samples) -> Array:
        signs = real([[-1], [1]])
        curves = Polynomials(samples.values[:, :, None] * signs)
        heights = curves.at(curves.peaks(*(end[:, None, None] for end in samples.reach)))[0]
        within = lambda flags: xp.max(xp.where(flags[:, None, None], heights, -np.inf), (0, 1))
        highest = within(samples.in_use)
        is_short = within(samples.is_cut_short) > within(samples.in_use & ~samples.is_cut_short)
        return xp.where(is_short, samples.bounds, signs * highest)


@dataclasses.dataclass(frozen=True)
class Mean:
    rows, panels = 1, _FEWEST_PANELS

    def __call__(self, samples: Samples) -> Array:
        return xp.sum(samples.weights[..., None] * samples.values, (0, 1))[None]


@dataclasses.dataclass(frozen=True)
class Harmonics:
    """The real and the imaginary part of each Fourier coefficient in turn, up to the `highest`."""

    highest: int

    @property
    def rows(self) -> int:
        return 2 * (self.highest + 1)

    @property
    def panels(self) -> int:
        return max(2 * self.highest, _FEWEST_PANELS)

    def __call__(self, samples: Samples) -> Array:
        angles = -2 * np.pi * samples.fractions.ravel()
        weighted = (samples.weights[..., None] * samples.values).reshape(len(angles), -1)
        parts = lambda k: xp.stack([xp.cos(k * angles), xp.sin(k * angles)]) @ weighted
        return for_rows(parts, real(np.arange(self.highest + 1)), at_once=8).reshape(self.rows, -1)
