"""What is made of the samples of a period. Each gives rows, with a column for each value."""

import abc
import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows
from jaxorbit._backend.precision import real
from jaxorbit._linalg.chebyshev import Polynomials

# No step of the mesh is longer than one of so many panels.
_FEWEST_PANELS = 8
_SIGNS = [[-1], [1]]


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

    def on(self, panels: Array) -> "Samples":
        rows = (part[:, panels] for part in self[:3])
        low, high, *flags = (part[panels] for part in (*self.reach, *self[4:6]))
        return Samples._make((*rows, (low, high), *flags, self.bounds))


class Reduction(abc.ABC):
    @property
    @abc.abstractmethod
    def rows(self) -> int: ...

    @property
    def panels(self) -> int:
        """The fewest that it needs."""
        return _FEWEST_PANELS

    def deciding(self, samples: Samples) -> Array | None:
        """The panels that it depends on, if they are few."""
        return None

    @abc.abstractmethod
    def __call__(self, samples: Samples) -> Float[Array, "rows values"]: ...


@dataclasses.dataclass(frozen=True)
class Extremes(Reduction):
    """The lowest and the highest."""

    rows = 2

    def _heights(self, samples: Samples) -> Float[Array, "panels 2 values"]:
        curves = Polynomials(samples.values[:, :, None] * real(_SIGNS))
        heights = curves.at(curves.peaks(*(end[:, None, None] for end in samples.reach)))[0]
        return xp.where(samples.in_use[:, None, None], xp.max(heights, 0), -np.inf)

    def deciding(self, samples: Samples) -> Array | None:
        is_few = samples.values.shape[-1] <= _FEWEST_PANELS
        return xp.argmax(self._heights(samples), 0).ravel().astype(np.int32) if is_few else None

    def __call__(self, samples: Samples) -> Array:
        heights = self._heights(samples)
        highest = xp.max(heights, 0)
        is_short = (
            xp.max(xp.where(samples.is_cut_short[:, None, None], -np.inf, heights), 0) < highest
        )
        return xp.where(is_short, samples.bounds, real(_SIGNS) * highest)


@dataclasses.dataclass(frozen=True)
class Mean(Reduction):
    rows = 1

    def __call__(self, samples: Samples) -> Array:
        return xp.sum(samples.weights[..., None] * samples.values, (0, 1))[None]


@dataclasses.dataclass(frozen=True)
class Harmonics(Reduction):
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
