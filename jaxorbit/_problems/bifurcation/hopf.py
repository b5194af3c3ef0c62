"""The Hopf point nearest to an equilibrium, and the size of the first orbit round it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.follow import Limits
from jaxorbit._dynamics.display import vector
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.laws import sizes_of
from jaxorbit._dynamics.pointwise import rate
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.equilibrium.branch.branch import corrector_of
from jaxorbit._problems.equilibrium.branch.continue_equilibrium import equilibrium_branch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.hopf import eigenvector
from jaxorbit._problems.equilibrium.jacobians import linearised_at, solve_shifted
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE

# The first orbit is as large as it can be with its field this close to linear.
_NONLINEARITY = 1e-2
# How far the parameter is varied, in turn, as multiples of its own size.
_REACHES = (0.05, 0.5, 5.0, 100.0)
_MOST_POINTS = 400
# The least share of the largest swing that a component on a grid is measured against.
_BESIDE_NODE = 0.1


class Oscillation(NamedTuple):
    """The orbits near `equilibrium` are about its state + Re(mode exp(i frequency t))."""

    equilibrium: Equilibrium
    frequency: float
    # Of the components, if they are known from a branch.
    sizes: Array | float = 0.0

    # Of several modes with this frequency, it picks a random mixture.
    seed: int = 0
    # Or this one.
    shape: np.ndarray | None = None

    def mode(self) -> np.ndarray:
        field, x = to_host((self.equilibrium._field, self.equilibrium._state))
        with on_host():
            # What the solves have left of a zero would pass for a component in very small units.
            units = sizes_of(np.where(abs(x) < epsilon() ** 0.5 * self.sizes, 0, x)).astype(float)
            if (mode := self.shape) is None:
                mode = critical_mode(field, x, self.frequency, units, self.seed)
            mode = mode / mode[np.argmax(abs(mode))] * abs(mode).max() / np.linalg.norm(mode)
            return _amplitude(field, x, self.frequency, mode, units.max()) * mode


@by_kind()
def critical_mode(field: Dynamics, x: Array, frequency: float, units: Array, seed: int) -> Array:
    return eigenvector(linearised_at(field, x)[1], 1j * frequency, units, seed)


def mode_sizes(mode: np.ndarray) -> np.ndarray:
    """Of each component's swing. On a grid, those beside a node of the mode move at second order."""
    return np.maximum(abs(mode), _BESIDE_NODE * abs(mode).max() * (len(mode) > SMALL_STIFF_STATE))


@by_kind()
def nonlinear_response(field: Dynamics, x: Array, frequency: float) -> Callable[[Array], Array]:
    """From a complex displacement to what the field's nonlinear terms add to it, near this frequency."""
    jacobian, shift = linearised_at(field, x)[1], np.complex128(1.5j * frequency)

    def response(wave: Array) -> Array:
        excess = rate(field, real(x + wave.real)) - jacobian @ wave.real
        return solve_shifted(jacobian, shift, excess + 0j, np.ones(len(x)))

    return response


def _amplitude(field: Dynamics, x: Array, frequency: float, mode: Array, size: float) -> float:
    units, response = mode_sizes(mode), nonlinear_response(field, x, frequency)
    moves = units > 1e-8

    def nonlinearity(size: float, angle: float) -> float:
        added = response(size * mode * np.exp(1j * angle))
        return np.max(abs(added[moves]) / (size * units[moves]))

    allowed = by_precision(1, 5) * _NONLINEARITY
    while size > 1e-30 and not all(nonlinearity(size, angle) < allowed for angle in (0, 1, 2, 4)):
        size /= 2
    return size


@by_kind()
def spectrum_at(field: Dynamics, x: Array) -> Spectrum:
    return spectrum(linearised_at(field, x)[1])


def _chosen_pair(equilibrium: Equilibrium, frequency: float | None) -> complex | None:
    """The pair nearest ±i·frequency, or else nearest the axis, and of several the fastest."""
    with on_host():
        field, x = to_host((equilibrium._field, equilibrium._state))
        found = spectrum_at(field, x)
    pairs = found.values[found.are_complex & (found.values.imag > 0)].tolist()
    if frequency is not None:
        return min(pairs, key=lambda z: abs(z - 1j * abs(frequency)), default=None)
    return min(pairs, key=lambda z: (max(abs(z.real / z), _on_axis()), -z.imag), default=None)


def critical_frequencies(hopf: Bifurcation) -> dict[float, int]:
    """Its own first, each with the number of pairs that cross the axis there."""
    own, values = float(hopf._pair) ** 0.5, np.asarray(hopf.equilibrium.eigenvalues)
    close = 100 * _on_axis()
    on_axis = lambda values: values.imag[(abs(values.real) < close * values.imag)]
    frequencies = on_axis(values)
    if len(frequencies) > 1 and hopf._direction is not None:
        # In a conservative system, others stay on the axis.
        corrector, vector = corrector_of(hopf.equilibrium, hopf.parameter, float(hopf._span), None)
        step = (
            0.02
            * hopf._direction
            / np.sqrt(corrector.weights(vector, hopf._sizes) @ hopf._direction**2)
        )
        with on_host():
            for side in (vector - step, vector + step):
                values = corrector.spectrum_at(side).values
                for stays in values.imag[abs(values.real) < close**2 * values.imag]:
                    frequencies = frequencies[abs(frequencies / stays - 1) > 0.1]
    counts = {own: 0}
    for frequency in frequencies.tolist():
        known = next((f for f in counts if abs(frequency / f - 1) < close), frequency)
        counts[known] = counts.get(known, 0) + 1
    return counts | {own: max(counts[own], 1)}


def _on_axis() -> float:
    return by_precision(1e-8, 1e-4)


def _nearest_hopf(
    equilibrium: Equilibrium, parameter: str, frequency: float | None
) -> tuple[Oscillation | None, str]:
    """Follow the equilibrium ever further; also gives the range that was searched."""
    start = float(corrector_of(equilibrium, parameter, 1.0, None)[1][-1])
    for reach in np.multiply(_REACHES, abs(start) or 1):
        limits = Limits(start - reach, start + reach, max_points=_MOST_POINTS, progress=False)
        branch = next(equilibrium_branch(equilibrium, parameter, limits))
        points = [point for point in branch.bifurcations if point.kind == "hopf"]
        for point in sorted(points, key=lambda point: abs(point.value - start)):
            own, wanted = point._pair**0.5, _chosen_pair(point.equilibrium, frequency)
            if frequency is None or (wanted and abs(wanted.imag - own) < 1e-3 * own):
                return Oscillation(point.equilibrium, own, point._sizes), ""
        if "bound" not in branch.stop_reasons:
            break
    return None, f" for {parameter} from {branch.values.min():.6g} to {branch.values.max():.6g}"


def find_hopf(equilibrium: Equilibrium, parameter: str, frequency: float | None) -> Oscillation:
    pair = _chosen_pair(equilibrium, frequency)
    if pair is not None and abs(pair.real) < _on_axis() * abs(pair):
        return Oscillation(equilibrium, pair.imag)
    found, searched = (
        (None, "") if parameter == "period" else _nearest_hopf(equilibrium, parameter, frequency)
    )
    if found is None:
        seen = (
            f"has no complex eigenvalues (they are {vector(np.real(equilibrium.eigenvalues))})"
            if pair is None
            else f"has the eigenvalue {pair:.6g} and its conjugate, off the imaginary axis"
        )
        raise ValueError(
            f"No Hopf point was found{searched}. At the parameters given, the equilibrium "
            f"{vector(equilibrium._state)} {seen}. Start nearer to one, and name a parameter that "
            "moves a pair across the axis."
        )
    return found
