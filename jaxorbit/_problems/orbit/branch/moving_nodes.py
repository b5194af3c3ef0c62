"""Nodes at unequal times that travel with the fast parts of an orbit.

On a relaxation orbit, and above all on a canard, the jumps move against one another as the branch
goes on. With nodes at fixed shares of the period, a step can move a jump by no more than its own
duration.
"""

import numpy as np

from jaxorbit._backend.precision import by_precision, real
from jaxorbit._linalg.decompositions import inverse
from jaxorbit._propagation.curve import Curve, states_at

# What one segment should span at most: in the orbit's size, and as a share of the period.
_CHORD, _LONGEST = 0.25, 1 / 8
# Nodes are placed anew once a segment has this multiple of its due.
_OVERLOAD = 1.8
# Slow nodes follow the fast ones, over about the square root of this share of the period.
_SMOOTHING = 0.3
_SAMPLES_PER_CHORD, _MOST_ROUNDS = 4, 12


def _growth_loads(growth: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(growth, 1)) / np.log(by_precision(100, 10))


def _chords(states: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """From each state to the next, round the orbit."""
    return np.max(abs(np.roll(states, -1, 0) - states) / scale, 1)


def are_well_placed(curve: Curve, growth: np.ndarray) -> bool:
    """Whether no segment has too much to do, and most have enough."""
    chords = _chords(np.asarray(curve.nodes), np.asarray(curve.accuracy.scale))
    loads = np.array([_growth_loads(growth), chords / _CHORD, np.diff(curve.times) / _LONGEST])
    return bool(loads.max() < _OVERLOAD and loads.sum() * _OVERLOAD > len(chords))


def at_shares(curve: Curve, shares: np.ndarray) -> np.ndarray:
    return np.asarray(states_at(curve, np.True_, real(shares * curve.period)))


def placed(curve: Curve, growth: np.ndarray, first: int) -> np.ndarray:
    """Times that share out the growth, length and duration, for one period from node `first` on."""
    old, scale = np.asarray(curve.times, float), np.asarray(curve.accuracy.scale)
    times, states = old, np.asarray(curve.nodes)
    for _ in range(_MOST_ROUNDS):
        long = np.flatnonzero(_chords(states, scale) > _CHORD / _SAMPLES_PER_CHORD)
        if not len(long):
            break
        new = np.linspace(times[long], times[long + 1], 5)[1:-1].T.ravel()
        order = np.argsort(np.append(times[:-1], new))
        states = np.concatenate([states, at_shares(curve, new)])[order]
        times = np.append(np.append(times[:-1], new)[order], 1)
    work = np.interp(times, old, np.append(0, np.cumsum(_growth_loads(growth))))
    work += np.append(0, np.cumsum(_chords(states, scale))) / _CHORD + times / _LONGEST
    levels = np.interp(old[first], times, work) + np.linspace(0, work[-1], int(work[-1]) + 2)
    return np.interp(levels, np.append(work, work[-1] + work[1:]), np.append(times, 1 + times[1:]))


def delays(times: np.ndarray, velocities: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The smooth change of each node's time that undoes most of its change along the orbit.

    `velocities`, which are per period, and `changes` are in units of the orbit's size.
    """
    lengths, identity = np.diff(times), np.eye(len(changes))
    shares, differences = (lengths + np.roll(lengths, 1)) / 2, np.roll(identity, 1, 1) - identity
    matrix = _SMOOTHING * differences.T @ (differences / lengths[:, None])
    matrix += identity * shares * np.sum(velocities**2, 1)
    return -inverse(matrix) @ (shares * np.sum(velocities * changes, 1))
