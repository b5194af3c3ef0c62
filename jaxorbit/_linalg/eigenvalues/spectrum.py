"""What every way to eigenvalues or multipliers gives, and all that tests of stability read."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array


class Spectrum(NamedTuple):
    """All values or the leading ones, by falling real part. Multipliers enter as their logarithms,
    so that a value is unstable if it lies to the right of the imaginary axis.

    It comes from `dense.spectrum`, from `leading.leading_spectrum`, and for an orbit from the
    periodic QR iteration or Arnoldi's.
    """

    values: Array
    # For each, the size of real part that its error could account for.
    margins: Array

    @property
    def unstable(self) -> Array:
        """How many are."""
        return (self.values.real > self.margins).sum(-1)

    @property
    def is_stable(self) -> Array:
        """False if any is unknown."""
        return (self.values.real <= self.margins).all(-1)

    @property
    def are_complex(self) -> Array:
        """A repeated real eigenvalue can come out with a small imaginary part."""
        return abs(self.values.imag) > 1e3 * self.margins + 1e-3 * abs(self.values.real)

    def strays(self, fewest: int, most: int) -> bool:
        """Whether the number that are unstable lies clearly outside this range."""
        growths, noise = self.values.real, 10 * self.margins
        return bool(np.sum(growths > noise) > most or np.sum(growths > -noise) < fewest)

    def without(self, place: Array) -> "Spectrum":
        return Spectrum(*(np.delete(part, place) for part in self))
