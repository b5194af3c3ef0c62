"""The shot of a large system: a loop on the host, which leaves a tape in place of Jacobians."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxorbit._backend.effort import Loop
from jaxorbit._backend.host import count_operations
from jaxorbit._backend.progress import heartbeat
from jaxorbit._dynamics.parameters import write
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._dynamics.products import kernel_for
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._propagation import mesh as _mesh
from jaxorbit._propagation.matrix_free.steps import (
    ExplicitStep,
    ExplicitStepper,
    ImplicitStep,
    Motion,
    implicit_stepper,
)
from jaxorbit._propagation.runge_kutta.defect import grid_points, step_defect
from jaxorbit._propagation.runge_kutta.monitor import Monitor, check_step
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._propagation.shot import LATE, Plan, Shot
from jaxorbit._propagation.tape import NOMINAL_OPERATIONS, Tape

# Up to this size, an implicit step is quicker compiled whole, with dense matrices.
SMALL_STIFF_STATE = 32

_Step = ExplicitStep | ImplicitStep


_share_to_keep = Loop(lambda *step: check_step(*step).share, loops=False)
_defect = Loop(step_defect)


class _Walk:
    """The state of the loop. With a `probe`, steps also resolve a generic tangent."""

    def __init__(
        self, motion: Motion, scheme: Scheme, plan: Plan, x: np.ndarray, probes: bool
    ) -> None:
        self.scheme, self.plan, self.origin, self.period = scheme, plan, x, motion.inputs[0]
        self.field = write(motion.field, motion.slots, motion.inputs[1:]).compact()
        self.share_to_keep = kernel_for(self.field, _share_to_keep)
        self.defect = kernel_for(self.field, _defect)
        stepper = lambda: (
            implicit_stepper(motion, x, float(plan.accuracy.tolerance))
            if scheme.is_implicit
            else ExplicitStepper(motion, scheme)
        )
        self.stepper, self.halver = stepper(), stepper
        self.low = self.high = x
        self.longest = float(plan.accuracy.longest_step)
        self.length, self.steps, self.alive = (
            min(_mesh.FIRST_STEP, self.longest),
            0,
            bool(plan.active),
        )
        self.nearest, self.monitor = (np.inf, plan.times[0] + 1), Monitor.first(self.field, x.dtype)
        self.probe = generic_direction(len(x)) * plan.accuracy.scale if probes else None

    @property
    def scale(self) -> np.ndarray:
        return np.maximum(self.plan.accuracy.scale, self.high - self.low)

    def visit(self, time: float, x: np.ndarray) -> None:
        self.low, self.high = np.minimum(self.low, x), np.maximum(self.high, x)
        if time > LATE:
            self.nearest = min(self.nearest, (np.sum(((x - self.origin) / self.scale) ** 2), time))

    def _is_accurate(self, step: _Step, h: float, x: np.ndarray, is_cut_short: bool) -> tuple:
        """Whether to accept `step`, and the probe after it. Sets the length of the next."""
        if self.scheme.steps is not None:
            self.alive &= bool(np.isfinite(step.after).all())
            return self.alive, None
        given, probe, ratio = self.plan.accuracy, None, np.asarray(np.inf)
        keeps_sign = given.keeps_sign & ((self.low > 0) | (self.high < 0))
        accuracy = self.scheme.allowed(given._replace(scale=self.scale, keeps_sign=keeps_sign))
        if np.isfinite(step.after).all():
            errors = accuracy, h * self.plan.turns, x, step.after, step.error()
            if (ratio := _mesh.error_ratio(*errors, None)) <= 1 and self.probe is not None:
                ratio = _mesh.error_ratio(*errors, probe := step.probe(self.probe, self.scale))
            if self.monitor is not None:
                self.monitor, ratio = self.monitor.against_jumps(ratio, *errors)
        proposed = _mesh.next_step(np.asarray(h), ratio, self.scheme.order)
        if not np.isfinite(step.after).all():
            proposed = h / 2
        kept = self.length if ratio <= 1 and is_cut_short else 0
        self.length = float(min(max(proposed, kept), self.longest))
        return ratio <= 1, probe and probe[0] / (np.max(abs(probe[0]) / self.scale) + 1e-300)

    def _along(self, time: float, h: float, *ends: np.ndarray) -> tuple:
        span = np.asarray(self.period * time), np.asarray(self.period * h)
        return self.field, *span, *ends, self.period

    def _check(self, time: float, h: float, x: np.ndarray, step: _Step, is_kept: bool) -> None:
        assert self.monitor is not None
        points = grid_points(self.field, self.plan.accuracy, np.asarray(h), is_fitted=True)
        if points and np.isfinite(step.after).all():
            defect = self.defect(*self._along(time, h, x, step.after), self.scale, points)
            error = 0 if is_kept else np.max(abs(step.error()) / self.scale)
            self.monitor = self.monitor.noting(defect, np.bool_(is_kept), error)

    def segment(
        self, time: float, end: float, x: np.ndarray, *, verifies: bool
    ) -> Iterator[tuple[float, float, Any]]:
        """Yields the time, the length and the step, for each that is accepted."""
        reach = np.inf
        self.visit(0, x)
        while self.alive and time < end:
            target = float(_mesh.next_time(time, self.length, end, self.scheme.steps))
            is_cut_short, target = target == end or time + reach < target, min(target, time + reach)
            h, reach, self.steps = target - time, np.inf, self.steps + 1
            step = self.stepper.step(time, h, x, self.scale)
            accepted, probe = self._is_accurate(step, h, x, is_cut_short)
            if accepted and self.field.features.needs_monitor:
                share = self.share_to_keep(*self._along(time, h, x, step.after), np.zeros(()))
                accepted, reach = share >= 1, float(share) * h if share < 1 else np.inf
            is_seen = accepted or (self.field.features.is_opaque and reach == np.inf)
            if verifies and self.monitor is not None and is_seen:
                self._check(time, h, x, step, accepted)
            has_collapsed = _mesh.has_collapsed(np.asarray(time), np.asarray(self.length))
            has_jumped = self.monitor is not None and self.monitor.has_jumped
            self.alive &= not (has_collapsed or has_jumped or self.steps > self.plan.step_limit)
            count_operations(NOMINAL_OPERATIONS)
            heartbeat()
            if accepted:
                yield time, h, step
                time, x, self.probe = target, step.after, probe
                self.visit(time, x)


def shoot_large(
    motion: Motion,
    scheme: Scheme,
    nodes: np.ndarray,
    plan: Plan,
    *,
    records: bool = False,
    probes: bool = False,
    halved: bool = False,
) -> Shot:
    """Its `extra` is a `Tape` if it `records`, and otherwise the ends on the mesh of half steps."""
    walk = _Walk(motion, scheme, plan, nodes[0], probes)
    starts, ends, halves = np.array(nodes), np.zeros_like(nodes), np.zeros_like(nodes)
    halver, tape, x = walk.halver() if halved else None, Tape([], plan.accuracy.scale), nodes[0]
    for k, (time, end) in enumerate(zip(plan.times[:-1].tolist(), plan.times[1:].tolist())):
        if not (walk.alive and time < 1):
            break
        if walk.field.angles and not plan.chained[k]:
            starts[k] += whole_turns(x - starts[k], angle_periods(walk.field, x))
        x = fine = starts[k] = x if plan.chained[k] else starts[k]
        tape.segments.append([])
        for now, h, step in walk.segment(time, end, x, verifies=halved):
            x = step.after
            if records:
                walk.stepper.keep(step)
                tape.segments[-1].append(step)
            if halver is not None:
                fine = halver.step(now, h / 2, fine, walk.scale).after
                fine = halver.step(now + h / 2, h / 2, fine, walk.scale).after
        ends[k], halves[k] = x, fine
    return Shot(
        starts,
        ends,
        tape._replace(scale=walk.scale) if records else halves[..., None],
        walk.low,
        walk.high,
        np.int32(walk.steps),
        np.bool_(walk.alive),
        np.asarray(walk.nearest[1]),
        walk.monitor,
    )
