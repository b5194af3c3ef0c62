"""Single steps of a large system, on the host. Each keeps what it needs to carry tangents later.

Time is in units of the period. Tangents are rows, and the inputs are the period and then the
parameters in the motion's slots.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.effort import Loop
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import epsilon
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.parameters import Slot, write
from jaxorbit._dynamics.products import in_blocks, kernel_for
from jaxorbit._dynamics.sparse_jacobian import Linearisation
from jaxorbit._linalg.sparse.matrices import Factors, Jacobian
from jaxorbit._linalg.sparse.pencil import Pencil
from jaxorbit._propagation.runge_kutta.radau import (
    BACK,
    FIRST_SLOPE,
    INTO,
    NODES,
    REAL_SHIFT,
    SHIFTS,
    SLOPE_ROUNDING,
    SLOPES,
    STAGES,
    allowed_estimate,
)
from jaxorbit._propagation.runge_kutta.scheme import Scheme

_MOST_SWEEPS = 20
# The stages are solved to this share of the mesh's tolerance.
_STAGE_SHARE = 0.03
# Sweeps that gain less than the first factor have failed. While they gain the second, the factors
# serve for the next step too, if its length is within the third of theirs.
_SLOWEST, _QUICK, _SAME_LENGTH = 0.5, 0.03, 0.05
# Sweeps that stop gaining below this share of the allowed error estimate have met rounding.
_NOISE = 1e-2
# Factors are kept for the tangents up to this many bytes a path, and beyond that made again.
_KEPT_BYTES = 2**28


class Motion(NamedTuple):
    """x' = period * field(period * time, x), with the parameters in `slots` among the `inputs`."""

    field: Dynamics
    slots: tuple[Slot, ...]
    inputs: np.ndarray

    def rate(self, time: Array, x: Array) -> Array:
        period = self.inputs[0]
        return period * write(self.field, self.slots, self.inputs[1:])(period * time, x)


def _stage_rates(slots: Static, field: Dynamics, times: Array, xs: Array, inputs: Array) -> Array:
    return jax.vmap(Motion(field, slots.value, inputs).rate)(times, xs)


@functools.partial(Kernel, loops=True)
def _forcing(
    slots: Static, field: Dynamics, inputs: Array, times: Array, xs: Array, by: Array
) -> Array:
    return jax.jvp(functools.partial(_stage_rates, slots, field, times, xs), (inputs,), (by,))[1]


@functools.partial(Kernel, loops=True)
def _credit(
    slots: Static, field: Dynamics, inputs: Array, times: Array, xs: Array, on: Array
) -> Array:
    return jax.vjp(functools.partial(_stage_rates, slots, field, times, xs), inputs)[1](on)[0]


_PAIRS = STAGES // 2


class Sweeper:
    """Solves (SLOPES / span - J) z = r for all stages, with one Jacobian standing for theirs."""

    def __init__(self, jacobian: Jacobian | Pencil, span: float) -> None:
        self.jacobian, shifts = jacobian, [REAL_SHIFT, *SHIFTS[1:]]
        self.span, self.factors = span, [jacobian.shifted(shift / span) for shift in shifts]

    def __call__(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        into, back, turn = (BACK.T, INTO.T, -1j) if transposed else (INTO, BACK, 1j)
        parts = into @ rows
        parts[:, 0] = self.factors[0].solve(parts[:, 0], transposed)
        factors: Factors
        for pair, factors in enumerate(self.factors[1:], 1):
            solved = factors.solve(parts[:, pair] + turn * parts[:, pair + _PAIRS], transposed)
            parts[:, pair], parts[:, pair + _PAIRS] = solved.real, turn.imag * solved.imag
        return back @ parts

    def error(self, first_rate: np.ndarray, stages: np.ndarray, span: float) -> np.ndarray:
        """The estimate of `collocation_step`."""
        filtered = lambda rows: self.factors[0].solve(rows, False)
        return REAL_SHIFT / span * filtered(filtered(first_rate - FIRST_SLOPE @ stages / span))


class ImplicitStep:
    def __init__(
        self,
        stepper: "ImplicitStepper",
        time: float,
        h: float,
        start: np.ndarray,
        states: np.ndarray,
        sweeper: Sweeper | None,
    ) -> None:
        self.stepper, self.time, self.h, self.sweeper = stepper, time, h, sweeper
        self.start, self.states, self.after = start, states, states[-1]
        self.times, self.span = time + h * NODES, h * stepper.period

    def own_sweeper(self) -> Sweeper:
        middle = self.states[STAGES // 2]
        return self.sweeper or self.stepper.sweeper_at(self.time, self.h, middle)

    def error(self) -> np.ndarray:
        rate = self.stepper.products.rate(self.stepper.period * self.time, self.start)
        stages = self.states - self.start
        rate = rate - self.rounding_in(rate - FIRST_SLOPE @ stages / self.span, abs(self.start))
        return self.own_sweeper().error(rate, stages[None], self.span)[0]

    def rounding_in(self, slopes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """As much of these `slopes` as the rounding of values of these `sizes` explains.

        It does not fall with the step, and would pass for a jump in a very short one.
        """
        noise = SLOPE_ROUNDING * epsilon() * sizes / abs(self.span)
        return np.clip(slopes, -noise, noise)

    def slopes(self, stages: np.ndarray, transposed: bool) -> np.ndarray:
        """The derivative of `ImplicitStepper.slopes`, by the stages while the start stays."""
        return (SLOPES.T if transposed else SLOPES) / self.span @ stages

    def from_start(self, rows: np.ndarray) -> np.ndarray:
        """Minus that by the start."""
        return SLOPES.sum(1)[:, None] / self.span * rows[:, None]

    def to_start(self, stages: np.ndarray) -> np.ndarray:
        """Its transpose."""
        return SLOPES.sum(1) / self.span @ stages

    def forcing(self, by: np.ndarray) -> np.ndarray:
        """What a change of the inputs does to the stage equations, times the period."""
        return self.stepper.forcing(self.times, self.states, by)

    def credit(self, stages: np.ndarray) -> np.ndarray:
        """Its transpose."""
        return self.stepper.credit(self.times, self.states, stages)

    def _solved(self, right: np.ndarray, units: np.ndarray, transposed: bool) -> np.ndarray:
        """The linearised stage equations, swept until what is left is below `units` of the result."""
        sweeper, products = self.own_sweeper(), self.stepper.products
        product = products.pull if transposed else products.push
        ts, stages = self.stepper.period * self.times, sweeper(right, transposed)
        size = last = np.max(abs(stages) / units, (1, 2)) + np.finfo(float).tiny
        for _ in range(2 * _MOST_SWEEPS):
            left = right + product(ts, self.states, stages) - self.slopes(stages, transposed)
            change = sweeper(left, transposed)
            stages += change
            latest = np.max(abs(change) / units, (1, 2)) + np.finfo(float).tiny
            gain, wanted = np.minimum(latest / last, 1), self.stepper.tolerance * size
            is_noise = (gain > _SLOWEST) & (latest < epsilon() ** 0.5 * size)
            if not np.any((latest * gain > wanted) & ~is_noise):
                return stages
            last = latest
        return stages * np.nan

    def pushed_stages(
        self, rows: np.ndarray, by: np.ndarray | None, scale: np.ndarray
    ) -> np.ndarray:
        right = self.from_start(rows)
        if by is not None:
            right += np.stack([self.forcing(row) for row in by]) / self.stepper.period
        return self._solved(right, scale, False)

    def push(self, rows: np.ndarray, by: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
        """The change of the end, for each change of the start and, `by`, of the inputs."""
        return self.pushed_stages(rows, by, scale)[:, -1]

    def probe(self, row: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One tangent at the end, and its error estimate."""
        stages, t = self.pushed_stages(row[None], None, scale), self.stepper.period * self.time
        rate = self.stepper.products.at_point(t, self.start, row[None])
        return stages[0, -1], self.own_sweeper().error(rate, stages - row, self.span)[0]

    def pull(
        self, rows: np.ndarray, scale: np.ndarray, *, credits: bool
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """The transpose of `push`. Its part for the inputs is zero unless it `credits` them."""
        right = np.eye(STAGES)[-1][:, None] * rows[:, None]
        stages = self._solved(right, 1 / scale, True)
        credit = lambda row: self.credit(row) / self.stepper.period
        by_inputs = np.stack([credit(row) for row in stages]) if credits else 0.0
        return self.to_start(stages), by_inputs


class ImplicitStepper:
    """Takes Radau steps, one after another."""

    step_type = ImplicitStep

    def __init__(self, motion: Motion, x: np.ndarray, tolerance: float) -> None:
        self.period, self.tolerance = float(motion.inputs[0]), tolerance
        self.linearisation = Linearisation(
            write(motion.field, motion.slots, motion.inputs[1:]), 0, x
        )
        self.products, given = self.linearisation.products, (motion.field, motion.inputs)
        self.forcing = _forcing.bound(Static(motion.slots), *given)
        self.credit = _credit.bound(Static(motion.slots), *given)
        self.last: ImplicitStep | None = None
        self.sweeper: Sweeper | None = None
        self.kept_bytes = 0

    def sweeper_at(self, time: float, h: float, middle: np.ndarray) -> Sweeper:
        jacobian = self.linearisation(self.period * (time + h * NODES[STAGES // 2]), middle)
        return Sweeper(jacobian, h * self.period)

    def slopes(self, time: float, h: float, x: np.ndarray, stages: np.ndarray) -> np.ndarray:
        """What the rates at the `stages` must equal."""
        return SLOPES / (h * self.period) @ stages

    def _predicted(self, time: float, h: float, x: np.ndarray) -> np.ndarray:
        """The stages that the polynomial of the last step gives, if that step came near."""
        last = self.last
        if last is None or not 0 <= time + h - last.time <= 3 * last.h or time < last.time:
            return np.zeros((STAGES, len(x)))
        points, powers = (
            (time + h * np.append(0, NODES) - last.time) / last.h,
            np.arange(STAGES) + 1,
        )
        weights = points[:, None] ** powers @ np.linalg.inv(NODES[:, None] ** powers)
        return (weights[1:] - weights[0]) @ (last.states - last.start)

    def step(self, time: float, h: float, x: np.ndarray, scale: np.ndarray) -> ImplicitStep:
        stages, span, sweeper = self._predicted(time, h, x), h * self.period, self.sweeper
        if sweeper is None or abs(sweeper.span / span - 1) > _SAME_LENGTH:
            sweeper = self.sweeper_at(time, h, x + stages[STAGES // 2])
        ts, units = self.period * (time + h * NODES), scale + epsilon() / self.tolerance * abs(x)
        sizes, gain, has_settled = [np.inf], 0.0, False
        for _ in range(_MOST_SWEEPS):
            residual = self.products.rates(ts, x + stages) - self.slopes(time, h, x, stages)
            change = sweeper(residual[None])[0]
            stages = stages + change
            sizes.append(np.max(abs(change) / units))
            latest = sizes[-1] / sizes[-2]
            if not latest < _SLOWEST and (len(sizes) > 3 or not latest < 2):
                has_settled = sizes[-1] < _NOISE * allowed_estimate(self.tolerance)
                break
            gain = (sizes[-1] / sizes[1]) ** (1 / max(len(sizes) - 2, 1))
            if has_settled := sizes[-1] * min(2 * gain, 1) <= _STAGE_SHARE * self.tolerance:
                break
        self.sweeper = sweeper if has_settled and gain < _QUICK else None
        if not has_settled:
            stages = stages * np.nan
        step = self.step_type(self, time, h, x, x + stages, sweeper)
        self.last = step if has_settled else None
        return step

    def keep(self, step: ImplicitStep) -> None:
        """Note that `step` is kept for its tangents."""
        assert step.sweeper is not None
        if step.sweeper is not self.sweeper:
            self.kept_bytes += sum(factors.bytes for factors in step.sweeper.factors)
        if self.kept_bytes > _KEPT_BYTES:
            step.sweeper = None


implicit_stepper = by_kind("field")(ImplicitStepper)


def _explicit(static: Static, field: Dynamics, time: Array, h: Array) -> Callable:
    scheme, slots = static.value
    return lambda x, inputs: scheme.step(Motion(field, slots, inputs).rate, time, h, x, x)


@Loop
def _stepped(
    static: Static, field: Dynamics, inputs: Array, time: Array, h: Array, x: Array
) -> Array:
    return jax.numpy.stack(_explicit(static, field, time, h)(x, inputs))


@Loop
def _step_pushed(static: Static, field: Dynamics, inputs: Array, *rest: Array) -> Array:
    time, h, x, rows, by = rest
    push = lambda *tangents: jax.jvp(_explicit(static, field, time, h), (x, inputs), tangents)[1]
    return jax.numpy.stack(jax.vmap(push)(rows, by), 1)


@Loop
def _step_pulled(static: Static, field: Dynamics, inputs: Array, *rest: Array) -> Array:
    time, h, x, rows = rest
    pull = jax.vjp(lambda *given: _explicit(static, field, time, h)(*given)[0], x, inputs)[1]
    return jax.numpy.concatenate(jax.vmap(pull)(rows), 1)


class ExplicitStepper:
    """Takes the steps of an explicit Runge-Kutta scheme, which JAX differentiates."""

    def __init__(self, motion: Motion, scheme: Scheme) -> None:
        given = Static((Scheme(scheme.solver, None), motion.slots)), motion.field, motion.inputs
        self.stepped, self.pushed, self.pulled = (
            kernel_for(motion.field, loop).bound(*given)
            for loop in (_stepped, _step_pushed, _step_pulled)
        )
        self.inputs = len(motion.inputs)

    def step(self, time: float, h: float, x: np.ndarray, scale: np.ndarray) -> "ExplicitStep":
        return ExplicitStep(self, np.asarray(time), np.asarray(h), x)

    def keep(self, step: "ExplicitStep") -> None:
        """It holds nothing that could be let go."""


class ExplicitStep:
    """Its methods are those of `ImplicitStep`."""

    def __init__(self, stepper: ExplicitStepper, *place: np.ndarray) -> None:
        self.stepper, self.place = stepper, place
        self.after, self._error = stepper.stepped(*place)

    def error(self) -> np.ndarray:
        return self._error

    def _pushed(self, rows: np.ndarray, by: np.ndarray | None) -> np.ndarray:
        by = np.zeros((len(rows), self.stepper.inputs)) if by is None else by
        return in_blocks(functools.partial(self.stepper.pushed, *self.place), rows, by)

    def push(self, rows: np.ndarray, by: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
        return self._pushed(rows, by)[:, 0]

    def probe(self, row: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return tuple(self._pushed(row[None], None)[0])

    def pull(
        self, rows: np.ndarray, scale: np.ndarray, *, credits: bool
    ) -> tuple[np.ndarray, np.ndarray | float]:
        both = in_blocks(functools.partial(self.stepper.pulled, *self.place), rows)
        return both[:, : rows.shape[1]], both[:, rows.shape[1] :] if credits else 0.0
