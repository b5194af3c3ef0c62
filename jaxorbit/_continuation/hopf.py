"""Locating a Hopf point of an equilibrium, and sizing the first orbit round it."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._flow.pointwise import linearised
from .._model import parameters as _parameters
from .._model.arrays import on_host
from .._model.function import Field, Skeleton, trace_system
from .._model.parameters import Slot
from .._model.precision import by_precision, epsilon, real, real_dtype
from .._model.state import Layout

# The first orbit is as large as it can be with its field this close to linear.
_NONLINEARITY = 1e-2


class Hopf(NamedTuple):
    field: Field
    state: np.ndarray
    period: float
    # The orbit is about state + Re(mode exp(2 pi i t / period)).
    mode: np.ndarray


def _at(field: Field, x: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(v, float) for v in linearised(field, x.astype(real_dtype())))


def _equilibrium(field: Field, guess: np.ndarray) -> np.ndarray:
    x = optimize.root(lambda x: _at(field, x), guess, jac=True, method="lm", tol=epsilon()).x
    rate, jacobian = _at(field, x)
    size = abs(x) + 1e-3 * (abs(guess).max() or 1)
    if not np.all(abs(rate) <= epsilon() ** 0.6 * (abs(jacobian) @ size)):
        raise ValueError(
            f"No equilibrium was found near {guess}. Pass a state at which the field nearly vanishes."
        )
    return x


def _oscillation(field: Field, x: np.ndarray, near: complex | None) -> tuple[complex, np.ndarray]:
    values, vectors = np.linalg.eig(_at(field, x)[1])
    turning = values.imag > epsilon() ** 0.5 * abs(values).max()
    if not turning.any():
        raise ValueError(
            f"The equilibrium has no complex eigenvalues (they are {np.round(values.real, 6)}), so "
            "no Hopf point is near. Set the parameter closer to one."
        )
    values, vectors = values[turning], vectors[:, turning]
    damping = np.maximum(abs(values.real) / abs(values), epsilon() ** 0.5)
    best = np.lexsort((-values.imag, damping))[0] if near is None else np.argmin(abs(values - near))
    return complex(values[best]), vectors[:, best]


def _amplitude(field: Field, x: np.ndarray, value: complex, mode: np.ndarray) -> float:
    jacobian, units = _at(field, x)[1], np.maximum(abs(mode), 1e-8)

    def nonlinearity(size: float) -> float:
        offsets = [size * (mode * np.exp(1j * angle)).real for angle in (0.0, 1.0, 2.0, 4.0)]
        # Each excess is measured by the displacement that it causes at this frequency.
        excess = np.array([_at(field, x + offset)[0] - jacobian @ offset for offset in offsets])
        response = np.linalg.solve(jacobian - 1.5j * value.imag * np.eye(len(x)), excess.T).T
        return np.max(abs(response[:, units > 1e-8]) / (size * units[units > 1e-8]))

    size = abs(x).max() or 1.0
    while not nonlinearity(size) < by_precision(1, 5) * _NONLINEARITY and size > 1e-30:
        size /= 2
    return size


def find_hopf(
    skeleton: Skeleton,
    leaves: tuple,
    layout: Layout,
    guess: np.ndarray,
    picked: list[tuple[Slot, ...]],
    frequency: float | None,
) -> Hopf:
    """With a parameter `picked`, vary it until a pair of eigenvalues is on the imaginary axis."""
    field = trace_system(skeleton, leaves, layout)
    if not field.is_autonomous:
        raise ValueError(
            "A Hopf point belongs to an equilibrium, so the system must not depend on t."
        )
    x = _equilibrium(field, guess.astype(float))
    value, mode = _oscillation(field, x, None if frequency is None else 1j * abs(frequency))
    if picked and _parameters.count(field, picked[0]) != 1:
        raise ValueError('The parameter holds several numbers. Name one, as in "w[0]".')

    def growth_rate(parameter: float) -> float:
        nonlocal field, x, value, mode
        with on_host():
            field = _parameters.write(field, picked[0], real([parameter]))
        x = _equilibrium(field, x)
        value, mode = _oscillation(field, x, value)
        return value.real / abs(value)

    is_on_axis = lambda: abs(value.real) < by_precision(1e-8, 1e-4) * abs(value)
    if picked and not is_on_axis():
        with on_host():
            start = float(_parameters.read(field, picked[0])[0])
        nudged = start + 1e-3 * (abs(start) or 1)
        with np.errstate(all="ignore"):
            root = optimize.root_scalar(
                growth_rate, x0=start, x1=nudged, xtol=1e-300, rtol=1e3 * epsilon()
            )
        growth_rate(root.root if np.isfinite(root.root) else start)
    if not is_on_axis():
        raise ValueError(
            f"No Hopf point was found: the eigenvalues {value:.6g} and its conjugate stay off the "
            "imaginary axis. Start nearer to one, and name a parameter that moves them across."
        )
    return Hopf(field, x, 2 * np.pi / value.imag, _amplitude(field, x, value, mode) * mode)
