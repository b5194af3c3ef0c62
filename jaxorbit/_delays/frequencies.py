"""How fast a solution of x' = A₀ x + Σ Aₖ x(t - τₖ) can turn without decaying, whatever the delays."""

import functools

import numpy as np
from jaxtyping import Float

from jaxorbit._linalg.decompositions import eigenpairs, eigenvalues, inverse

_SAMPLES = 24
# The samples do not reach the very edge of the set.
_SLACK = 1.3


@functools.cache
def _turns(count: int) -> np.ndarray:
    if count == 1:
        # The other half of the circle gives the conjugates.
        return np.exp(1j * np.pi * np.linspace(0, 1, 5))[:, None]
    phases = np.random.default_rng(0).uniform(0, 2, (_SAMPLES, count))
    return np.exp(1j * np.pi * np.vstack([phases, np.outer([0, 0.5, 1], np.ones(count))]))


def highest_frequency(matrices: Float[np.ndarray, "... 1+delays state state"]) -> np.ndarray:
    """A root with Re λ ≥ 0 is an eigenvalue of A₀ + Σ zₖ Aₖ for some |zₖ| ≤ 1, and those lie within
    the ones for |zₖ| = 1. Each sample of them stands for a disc round the nearest eigenvalue of A₀."""
    own, delayed = matrices[..., 0, :, :], matrices[..., 1:, :, :]
    mixed = np.einsum("sk,...kij->...sij", _turns(delayed.shape[-3]), delayed)
    centres = eigenvalues(own)[..., None, :] + 0j
    samples = eigenvalues(own[..., None, :, :] + mixed).reshape(*own.shape[:-2], -1, 1)
    nearest = np.argmin(abs(samples - centres), -1)[..., None]
    centres = np.take_along_axis(centres, nearest, -1)
    radii = _SLACK * abs(samples - centres)
    chords = radii**2 - np.minimum(centres.real, 0) ** 2
    reach = abs(centres.imag) + np.sqrt(abs(chords))
    return np.where(chords < 0, 0, reach).max((-2, -1))


def frequency_ranges(
    matrices: Float[np.ndarray, "1+delays state state"],
) -> Float[np.ndarray, "ranges 2"]:
    """Disjoint and rising, they hold the frequency of every root with Re λ ≥ 0.

    They are cut from Gershgorin's discs in the eigenvectors of A₀, so they are wide if those are
    nearly parallel.
    """
    centres, right = eigenpairs(matrices[0])
    left = inverse(right)
    rounding = np.finfo(float).eps * (abs(left) @ abs(matrices[0]) @ abs(right)).sum(1)
    radii = abs(left @ matrices[1:] @ right).sum((0, 2)) + 4 * len(right) * rounding
    chords = np.where(np.isnan(radii), np.inf, radii**2 - np.minimum(centres.real, 0) ** 2)
    middles, halves = abs(centres.imag)[chords >= 0], np.sqrt(chords[chords >= 0])
    lows, highs = np.sort(np.maximum(middles - halves, 0)), np.sort(middles + halves)
    gaps = np.flatnonzero(lows[1:] > highs[:-1])
    return np.column_stack(
        [np.append(lows[:1], lows[gaps + 1]), np.append(highs[gaps], highs[-1:])]
    )
