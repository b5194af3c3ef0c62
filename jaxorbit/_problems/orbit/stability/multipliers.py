"""Floquet multipliers, exponents and vectors."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows, stop_gradient
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._backend.tangents import hold_unless
from jaxorbit._backend.values import namespace
from jaxorbit._dynamics.display import Table, Tabulated, shown_rows
from jaxorbit._linalg.dense import join_complex, matmul
from jaxorbit._linalg.eigenvalues.periodic_qr import (
    blocks,
    distances,
    extended_eigenvector,
    from_log,
    schur_form,
)
from jaxorbit._problems.orbit.stability.laps import laps, step_tolerance
from jaxorbit._propagation.curve import Curve

# However large the error, it excuses no multiplier further outside the unit circle.
WIDEST_MARGIN = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Floquet(Tabulated):
    """The linear stability of an orbit. For a set of orbits, each array has a leading axis.

    Attributes:
        multipliers: All of them or the largest, complex, by falling modulus. Of a stiff orbit,
            those that are zero to rounding are not resolved: they are 0, with exponent -inf.
        exponents: log(multipliers) / period, computed without overflow or underflow.
        nontrivial: The multipliers without the 1 that belongs to the flow's direction. A forced
            system or a `Map` has no such 1, and keeps them all.
        max_multiplier: The largest modulus in `nontrivial`.
        stable: Whether no multiplier is outside the unit circle by more than its own error.
        monodromy: The matrix that they are the eigenvalues of, for the flattened state; None
            if only the largest are given.
        vectors: Its eigenvectors at `x0`, as columns of unit length, ordered like `multipliers`.
        error: The estimated error of the multipliers, relative to max(1, modulus).

    Example:
        >>> result = jo.floquet(jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 5.9))
        >>> print(result.stable, f"{result.max_multiplier:.6f}", result.monodromy.shape)
        True 0.812252 (3, 3)
    """

    multipliers: Array
    exponents: Array
    nontrivial: Array
    max_multiplier: Array
    stable: Array
    monodromy: Array | None
    vectors: Array
    error: Array

    def _table(self) -> Table:
        if np.ndim(self.stable):
            largest, stable = np.ravel(self.max_multiplier), np.ravel(self.stable)
            line = lambda i: (str(i), f"{largest[i]:.8g}", str(stable[i]))
            rows = [("...",) * 3 if i is None else line(i) for i in shown_rows(len(stable))]
            title = f"Floquet: {stable.sum()} of {len(stable)} orbits stable"
            return Table(title, rows, ("orbit", "max_multiplier", "stable"))
        values, exponents = np.asarray(self.multipliers), np.asarray(self.exponents)
        number = lambda z: f"{z.real:.8g}" + (f" {z.imag:+.8g}i" if z.imag else "")
        line = lambda i: (number(values[i]), f"{abs(values[i]):.8g}", f"{exponents[i].real:.8g}")
        verdict = (
            "stable" if self.stable else "unstable" if self.error <= WIDEST_MARGIN else "unknown"
        )
        return Table(
            f"Floquet: {verdict}, max_multiplier {float(self.max_multiplier):.8g}, "
            f"error {float(self.error):.1e}",
            [("...",) * 3 if i is None else line(i) for i in shown_rows(len(values))],
            ("multiplier", "modulus", "growth rate"),
            note=" ".join(self._notes()),
        )

    def _notes(self) -> Iterator[str]:
        count, size = len(self.multipliers), len(self.vectors)
        if self.monodromy is None and count < size:
            yield f"These are the leading {count} of {size} multipliers; `count` asks for more."
        if unresolved := int(np.sum(np.isneginf(np.real(self.exponents)))):
            yield f"Zero to rounding, and not resolved: {unresolved} of them."

    def _unknown_where(self, is_lost: Array) -> "Floquet":
        where = namespace((is_lost, self)).where

        def blanked(value: Array) -> Array:
            lost = is_lost.reshape(is_lost.shape + (1,) * (value.ndim - is_lost.ndim))
            return where(lost, value.dtype.type(value.dtype != bool and np.nan), value)

        return dataclasses.replace(jax.tree.map(blanked, self), error=self.error)

    def _leading(self, count: int) -> "Floquet":
        trivial = self.multipliers.shape[-1] - self.nontrivial.shape[-1]
        return dataclasses.replace(
            self,
            multipliers=self.multipliers[..., :count],
            exponents=self.exponents[..., :count],
            nontrivial=self.nontrivial[..., : count - trivial],
            monodromy=None,
            vectors=self.vectors[..., :count],
        )


def unit_columns(vectors: Array) -> Array:
    peak = xp.take_along_axis(vectors, xp.argmax(abs(vectors), 0)[None], 0)
    vectors = vectors / peak
    return vectors / xp.sqrt(xp.sum((vectors * vectors.conj()).real, 0))


def analyse(
    curve: Curve,
    found: Array,
    orbit_error: Array,
    least: float = -np.inf,
    pieces: int = 0,
    tolerance: Array | None = None,
) -> Floquet:
    """The Floquet result of one curve; NaN unless it was `found`, or if its `pieces` are too few."""
    curve, orbit_error = hold_unless(found, curve), stop_gradient(orbit_error)
    size, has_trivial = curve.field.size, curve.field.is_autonomous
    tolerance = real(step_tolerance()) if tolerance is None else tolerance
    lap, rough = laps((least, pieces), (curve, found, orbit_error, tolerance))
    block, neglected = blocks(lap, has_trivial)
    spectrum = schur_form(lap, block, has_trivial)
    units, logs, homes, block_vectors, schur, row_logs = spectrum
    trivial = (homes == block[0]) & has_trivial

    extend = lambda *item: extended_eigenvector(schur, row_logs, block, item)
    vectors = for_rows(extend, block_vectors.T, homes, units, logs, at_once=min(size, 8)).T
    scale = stop_gradient(curve.accuracy.scale)[:, None]
    vectors = unit_columns(scale * matmul(lap.first, vectors))
    monodromy = matmul(matmul(lap.last * xp.exp(lap.row_logs), lap.rows), lap.first.T)

    errors = distances(stop_gradient(spectrum), schur_form(rough, block, has_trivial))
    floor = neglected + orbit_error + tolerance
    if has_trivial:
        floor += abs(lap.diagonal_logs[0])
    logs = xp.where(logs < stop_gradient(lap.least_log), -np.inf, logs)
    still_logs = stop_gradient(logs)
    # One comparison can come out small by chance, so neutral multipliers pool their errors.
    margin = 4 * xp.max(xp.where(abs(still_logs) < 0.1, errors, 0))
    margin += xp.minimum(by_precision(100, 4) * floor, WIDEST_MARGIN)
    order = xp.lexsort((-stop_gradient(units.imag), -still_logs))[: curve.field.dimension]
    others = order[xp.argsort(trivial[order])[: len(order) - has_trivial]]
    multipliers = from_log(units, logs)
    valid = found & xp.all(xp.isfinite(schur))
    known = lambda value: xp.where(valid, value, np.nan)
    return Floquet(
        multipliers=known(multipliers[order]),
        exponents=known(join_complex(logs / curve.period, xp.angle(units) / curve.period)[order]),
        nontrivial=known(multipliers[others]),
        max_multiplier=known(xp.exp(logs[others[0]]) if len(others) else 0.0),
        stable=valid & xp.all(still_logs <= xp.log1p(margin)),
        monodromy=known(scale * monodromy / scale.T),
        vectors=known(vectors[:, order]),
        error=xp.where(valid, xp.max(errors) + floor, np.inf),
    )
