"""The measures that an orbit and a set of orbits have as methods."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.control import always_jit
from jaxorbit._backend.host import Static
from jaxorbit._backend.precision import usual_promotion
from jaxorbit._backend.tiers import to_device
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.state import Layout
from jaxorbit._problems.orbit.measures.measure import measured
from jaxorbit._problems.orbit.measures.reductions import Extremes, Harmonics, Mean
from jaxorbit._problems.orbit.measures.sampling import Subject


def _unflattened(layout: Static, rows: Array) -> list[PyTree]:
    return [layout.value.unflatten(rows[..., k, :]) for k in range(rows.shape[-2])]


_compiled_unflattened = always_jit(_unflattened)


def as_states(layout: Layout, rows: Array) -> list[PyTree]:
    """Each of a few rows. Under `grad`, one call is far quicker than a slice for each leaf."""
    return to_device(
        (_compiled_unflattened if is_traced(rows) else _unflattened)(Static(layout), rows)
    )


class Measured:
    @property
    def _subject(self) -> tuple[Subject, Layout]:
        raise NotImplementedError

    def extrema(self, f: Callable | None = None) -> tuple[PyTree, PyTree]:
        """The lowest and the highest value within one period, to the orbit's own accuracy.

        The values on both sides of a reset count. It works under `jit`, `vmap` and `grad`.

        Args:
            f: A function `f(t, x)` that uses `jax.numpy`, and returns a number, an array or a pytree.
                If None, the state is measured.

        Returns:
            Two values structured like those of `f`, with an axis of entries in front for a set. Each
            number has its own extremes, and so have the two parts of a complex one. They are NaN
            for an orbit that was not found.

        Raises:
            TypeError: If `f` cannot be traced as `f(t, x)`, or returns no numbers.
            ValueError: For a derivative, if `f` jumps where that cannot be located.

        Example:
            >>> lowest, highest = jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 6.7).extrema()
            >>> print(f"{lowest[0]:.8f} {highest[0]:.8f}")
            -2.00861986 2.00861986
        """
        rows, layout = measured(*self._subject, f, Extremes())
        lowest, highest = as_states(layout, rows)
        return lowest, highest

    def mean(self, f: Callable | None = None) -> PyTree:
        """The average over one period, to the orbit's own accuracy.

        It works under `jit`, `vmap` and `grad`.

        Args:
            f: As for `extrema`. A comparison gives the share of the time for which it holds.

        Returns:
            A value structured like those of `f`, with an axis of entries in front for a set. It is NaN
            for an orbit that was not found.

        Raises:
            TypeError, ValueError: As from `extrema`.

        Example:
            >>> orbit = jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 6.7)
            >>> print(f"{orbit.mean(lambda t, x: x[0] > 0):.8f}")
            0.50000000
        """
        rows, layout = measured(*self._subject, f, Mean())
        return as_states(layout, rows)[0]

    @usual_promotion
    def harmonics(self, n: int) -> PyTree:
        """The Fourier coefficients c₀ to cₙ, with x(t) = Σ cₖ exp(2πikt / period) over all k.

        A real component has c₋ₖ = conj(cₖ), so its amplitudes are 2|cₖ|. For a `Map`, k runs over one
        period. It works under `jit`, `vmap` and `grad`.

        Args:
            n: The highest harmonic.

        Returns:
            Complex values structured like the state, with an axis of n + 1 in front, and before that
            one of entries for a set. They are NaN for an orbit that was not found.

        Raises:
            ValueError: If `n` is not a Python integer of at least 0, or the orbit has a `symmetry`.

        Example:
            >>> orbit = jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 6.7)
            >>> print(np.round(2 * abs(orbit.harmonics(3)[:, 0]), 4))
            [0.     2.0149 0.     0.2376]
        """
        subject, layout = self._subject
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
            raise ValueError(f"`n` must be a Python integer of at least 0, not {n!r}.")
        if subject.curve.symmetry is not None:
            raise ValueError(
                "An orbit with a `symmetry` does not repeat after its `period`, so it has no harmonics "
                "of that. Find the whole orbit without `symmetry`, from this one's `x0`."
            )
        rows = measured(subject, layout, None, Harmonics(int(n)))[0]
        parts = (layout.unflatten(rows[..., start::2, :]) for start in (0, 1))
        return to_device(jax.tree.map(lambda real, imaginary: real + 1j * imaginary, *parts))
