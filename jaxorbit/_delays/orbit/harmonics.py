"""An orbit's first harmonics, as their sum at equally spaced times. They do not depend on its mesh."""

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import real
from jaxorbit._delays.mesh import Profile
from jaxorbit._linalg.dense import matmul


def _waves(times: Array, count: int) -> Float[Array, "times harmonics"]:
    """Those that `count` samples hold, each with a mean square of 1."""
    phases = times[:, None] * real(2 * np.pi * np.arange(1, count // 2)[None])
    return xp.concatenate(
        [1 + 0 * times[:, None], 2**0.5 * xp.cos(phases), 2**0.5 * xp.sin(phases)], 1
    )


def sample_times(count: int) -> np.ndarray:
    return real(np.arange(count) / count)


def widest_interval(count: int) -> float:
    """On which the quadrature is exact for all those harmonics."""
    return 2 / count


def smoothed(profile: Profile, values: Array, count: int) -> Float[Array, "count state"]:
    """Of periodic `values` at the points of `profile`."""
    weighted = profile.quadrature[:, None] * (values - values[-1:])
    series = matmul(_waves(profile.points, count).T, weighted)
    return values[-1:] + matmul(_waves(sample_times(count), count), series)


def samples_of(profile: Profile, count: int) -> Float[Array, "count state"]:
    turned = lambda times: times[:, None] * profile.lift[None]
    periodic = profile.nodes[1:] - turned(profile.points)
    return smoothed(profile, periodic, count) + turned(sample_times(count))


def interpolated(samples: Array, times: Array) -> Array:
    """The sum of the harmonics of periodic `samples`, at any `times`."""
    count = len(samples)
    series = matmul(_waves(sample_times(count), count).T, samples) / count
    return matmul(_waves(times, count), series)


def resampled(samples: np.ndarray, count: int) -> np.ndarray:
    """At so many times, without the harmonics that those cannot hold."""
    series = np.fft.rfft(samples, axis=0)[: min(count, len(samples)) // 2]
    return np.fft.irfft(series, count, axis=0) * count / len(samples)


def slopes_of(samples: np.ndarray, lift: np.ndarray) -> np.ndarray:
    """Per period, of samples that rise by `lift` in one."""
    series = np.fft.rfft(samples - sample_times(len(samples))[:, None] * lift, axis=0)
    return lift + np.fft.irfft(
        2j * np.pi * np.arange(len(series))[:, None] * series, len(samples), axis=0
    )
