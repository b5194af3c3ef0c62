"""Telling apart orbits whose integrals will not do: with a symmetry they depend on the phase, and
a matrix-free shot cannot carry them.

Two are the same curve if the start of one lies on the other, followed on through its images.
"""

import numpy as np
from scipy.spatial import KDTree

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import take
from jaxorbit._backend.precision import real
from jaxorbit._dynamics.pointwise import image, rates
from jaxorbit._propagation.curve import Curve, states_at

_MOST_TURNS = 64
_SAMPLES_A_TURN = 256
_NEIGHBOURS = 4
_NEWTON_STEPS = 6


def _turns(curve: Curve, distance: float) -> tuple[int, int]:
    """The range of periods that closes the curve, or as many either way if none does."""
    x = start = curve.nodes[0]
    for count in range(1, _MOST_TURNS + 1):
        x = image(curve.symmetry, x)
        if np.max(abs(x - start) / curve.accuracy.scale) < distance:
            return 0, count
    return -_MOST_TURNS // 2, _MOST_TURNS // 2


def _lie_on(curve: Curve, points: np.ndarray, distance: float) -> np.ndarray:
    scale, spacing = curve.accuracy.scale, curve.period / _SAMPLES_A_TURN
    at = lambda ts: states_at(curve, np.asarray(True), real(ts))
    ts = spacing * np.arange(*(_SAMPLES_A_TURN * turn for turn in _turns(curve, distance)))
    samples = at(ts) / scale
    known = np.isfinite(samples).all(1)
    ts = ts[known][KDTree(samples[known]).query(points / scale, _NEIGHBOURS)[1]]
    is_on = np.zeros(len(points), bool)
    for times in ts.T:
        left = np.flatnonzero(~is_on)
        times = times[left]
        for _ in range(_NEWTON_STEPS):
            if not len(left):
                break
            xs = at(times)
            gaps, speeds = (points[left] - xs) / scale, rates(curve.field, times, xs) / scale
            is_on[left] = abs(gaps).max(1) < distance
            change = np.sum(gaps * speeds, 1) / np.sum(speeds**2, 1)
            times = (times + np.clip(change, -spacing, spacing))[~is_on[left]]
            left = left[~is_on[left]]
    return is_on


def first_on_each_curve(curves: Curve, groups: np.ndarray, distance: float) -> np.ndarray:
    """The first index of each curve, in order. Only those of one group can be the same."""
    kept, order = [], np.argsort(groups, kind="stable")
    for left in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        while len(left):
            first, left = left[0], left[1:]
            kept.append(first)
            if len(left):
                with on_host():
                    left = left[~_lie_on(take(curves, first), curves.nodes[left, 0], distance)]
    return np.sort(kept)
