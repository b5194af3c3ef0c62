"""Pieces of one orbit, each short enough for all the multipliers that count. For the host.

The solve's own kernel gives their Jacobians. So a long field is not compiled again for its laps,
and is integrated only a few times, however many laps its frame takes to settle.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import real
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._linalg.dense import orthonormalise
from jaxorbit._linalg.eigenvalues.periodic_qr import Lap
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._problems.orbit.stability.pieces import Pieces, widest_range
from jaxorbit._propagation.curve import Curve, first_rate, plain_shot, through
from jaxorbit._propagation.runge_kutta.frames import absorb_along, for_frames, without_noise
from jaxorbit._propagation.shot import Path, Plan, Shot

# Implicit steps are dear, and those of the first piece resolve every direction.
_FIRST_COUNT, _FIRST_IMPLICIT_COUNT, _MOST_NUMBERS = 32, 12, 2**23
# A piece that is still too wide after so many rounds of cutting holds a jump, or a flat direction.
_ROUNDS = 4
# Laps that sort the frame well enough to tell which of its columns count.
_SORTING_LAPS = 2
# Explicit tangents of a stiff orbit take about twice its own steps, and a few dozen where each piece
# begins. If they need more, implicit laps are quicker.
_STIFF_GROWTH, _STEPS_OF_TRANSIENT = 3, 64


class FittedPieces(NamedTuple):
    # Where they are cut, besides at the nodes.
    fractions: np.ndarray
    pieces: Pieces
    # Its last frame is nearly sorted by growth, and the columns that do not count have vanished.
    seed: Lap


def _log_growths(frame: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Of each column, where `frame` is the straightened `image`."""
    return np.log(abs(np.sum(frame * image, 0)) + np.finfo(frame.dtype).tiny)


def _at_once(curve: Curve, starts: np.ndarray, plan: Plan, lap: Lap) -> Iterator[Shot]:
    if np.isfinite(lap.least_log):
        most = _STIFF_GROWTH * plain_shot(curve).steps + _STEPS_OF_TRANSIENT * len(starts)
        plan = plan._replace(step_limit=np.int32(most))
    shot = curve.propagator.linearise(curve.field, (), Path(starts, curve.period[None]), plan)
    in_use = np.diff(plan.times) > 0
    yield shot._replace(ends=shot.ends[in_use], extra=shot.extra[in_use])


def _in_turn(curve: Curve, starts: np.ndarray, plan: Plan, lap: Lap) -> Iterator[Shot]:
    """Implicit steps need resolve only the directions that the earlier pieces have left. Otherwise
    each piece would begin with dozens, in which the fast ones decay again."""
    scale, x, frame = plan.accuracy.scale, starts[0], lap.last
    logs, weights = np.array(lap.diagonal_logs), generic_direction(len(x))
    for k in np.flatnonzero(np.diff(plan.times) > 0):
        are_left = np.maximum.accumulate(logs[::-1])[::-1] > lap.least_log
        own = plan._replace(
            times=plan.times[k : k + 2],
            chained=np.zeros(1, bool),
            probe=real(scale * (frame @ (weights * are_left))),
        )
        path = Path((x if plan.chained[k] else starts[k])[None], curve.period[None])
        yield (shot := curve.propagator.linearise(curve.field, (), path, own))
        if not shot.finished:
            return
        x, image = shot.ends[0], shot.extra[0, :, : len(x)] * scale / scale[:, None] @ frame
        frame = orthonormalise(image)
        logs += _log_growths(frame, image)


def cut_at(
    curve: Curve, tolerance: np.ndarray, fractions: np.ndarray, lap: Lap
) -> tuple[Pieces, np.ndarray]:
    """The pieces in use, and the times at which they begin."""
    accuracy = for_frames(curve.accuracy, tolerance)
    starts, plan, _ = through(dataclasses.replace(curve, accuracy=accuracy), fractions)
    in_use, scale = np.diff(plan.times) > 0, accuracy.scale
    shots = list((_in_turn if curve.propagator.is_implicit else _at_once)(curve, starts, plan, lap))
    jacobians, ends = map(
        np.concatenate, zip(*((s.extra[..., : len(scale)], s.ends) for s in shots))
    )
    alongs, finished = rates(curve.field, 0.0, ends), shots[-1].finished
    if finished and curve.field.is_autonomous and np.isfinite(lap.least_log):
        along = first_rate(curve)
        for k, (jacobian, end) in enumerate(zip(jacobians, ends)):
            along = alongs[k] = without_noise(curve, lap, end, 0, alongs[k], jacobian @ along)
    jacobians = np.where(finished, jacobians * scale / scale[:, None], np.nan)
    return Pieces(jacobians, alongs, np.ones(len(ends), bool)), plan.times[:-1][in_use]


def carried(curve: Curve, pieces: Pieces, lap: Lap) -> Lap:
    """`lap` at the end of the period."""
    for jacobian, along in zip(pieces.jacobians, pieces.final_rates):
        lap = absorb_along(curve, lap, along, jacobian @ lap.last)
    return lap


def _growths(curve: Curve, pieces: Pieces, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each column's growth in each piece, and the frame at the end."""
    logs = []
    for jacobian, along in zip(pieces.jacobians, pieces.final_rates / curve.accuracy.scale):
        image = jacobian @ frame
        first = along if curve.field.is_autonomous else image[:, 0]
        frame = orthonormalise(np.column_stack([first, image[:, 1:]]))
        logs.append(_log_growths(frame, image))
    return np.array(logs), frame


def fitted_pieces(curve: Curve, seed: Lap) -> FittedPieces | None:
    """None if they cannot be made short enough."""
    count = _FIRST_IMPLICIT_COUNT if curve.propagator.is_implicit else _FIRST_COUNT
    fractions, frame = real(np.arange(1, count) / count), seed.last
    for _ in range(_ROUNDS):
        pieces, begins = cut_at(curve, seed.tolerance, fractions, seed)
        if not (np.isfinite(pieces.jacobians).all() and np.isfinite(pieces.final_rates).all()):
            return None
        for _ in range(_SORTING_LAPS):
            logs, frame = _growths(curve, pieces, frame)
        counts = logs.sum(0) > seed.least_log
        least = np.min(logs, 1, where=counts, initial=np.inf)
        widths = (np.log(abs(pieces.jacobians).max((1, 2))) - least) / widest_range()
        if not np.any(widths > 1):
            seed = seed._replace(last=frame, diagonal_logs=np.where(counts, 0, -np.inf))
            return FittedPieces(fractions, pieces, seed)
        # A width is uneven in time, and too small once it nears the tolerance.
        parts = np.where(widths > 1, np.ceil(1 + widths**2), 1).astype(int)
        if parts.sum() * frame.size > _MOST_NUMBERS:
            return None
        spans = zip(begins, np.append(begins[1:], 1), parts)
        fractions = real(np.concatenate([np.linspace(*s, endpoint=False) for s in spans])[1:])
    return None
