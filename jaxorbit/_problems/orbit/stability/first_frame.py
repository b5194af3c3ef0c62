"""A frame that is nearly sorted before the first lap, where laps are dear. For the host."""

import dataclasses

import numpy as np

from jaxorbit._backend.precision import real
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._linalg.dense import orthonormalise
from jaxorbit._propagation.curve import Curve, through
from jaxorbit._propagation.shot import Path

# Multipliers that are a factor of e³ apart, the least that laps separate, need 8 of these rounds.
_SEGMENTS, _ROUNDS = 32, 12


def sorted_frame(curve: Curve, frame: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """`frame` after rounds with the Jacobians of segments, which the solve's own kernel gives.

    The laps check it as they would any frame, so it need not be right.
    """
    accuracy = curve.accuracy._replace(probe_tolerance=real(10 * tolerance))
    fractions = real((np.arange(_SEGMENTS) + 0.5) / _SEGMENTS)
    starts, plan, _ = through(dataclasses.replace(curve, accuracy=accuracy), fractions)
    shot = curve.propagator.linearise(curve.field, (), Path(starts, curve.period[None]), plan)
    in_use, scale = plan.times[:-1] < 1, accuracy.scale
    blocks = shot.extra[in_use, :, : len(scale)] * scale / scale[:, None]
    alongs, turned = rates(curve.field, 0.0, shot.ends[in_use]) / scale, frame
    if not (shot.finished and np.isfinite(blocks).all() and np.isfinite(alongs).all()):
        return frame
    for _ in range(_ROUNDS):
        for block, along in zip(blocks, alongs):
            turned = block @ turned
            if curve.field.is_autonomous:
                turned[:, 0] = along
            turned = orthonormalise(turned)
    return real(turned)
