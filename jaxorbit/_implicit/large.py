"""A large implicit system on the host, where the mass matrix stays sparse."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import epsilon, real
from jaxorbit._dynamics.parameters import write
from jaxorbit._dynamics.products import in_blocks
from jaxorbit._dynamics.sparse_jacobian import Linearisation, linearisation_of
from jaxorbit._implicit.analysis import products
from jaxorbit._implicit.collocation import ALL_SLOPES, POINTS, slopes_of
from jaxorbit._implicit.dynamics import ImplicitDynamics
from jaxorbit._linalg.sparse.pencil import Pencil, Quotient, determinant_sign
from jaxorbit._propagation.matrix_free.steps import (
    ImplicitStep,
    ImplicitStepper,
    Motion,
    Sweeper,
    implicit_stepper,
)
from jaxorbit._propagation.runge_kutta.radau import FIRST_SLOPE, NODES, REAL_SHIFT, STAGES


class _Matrices:
    """The two of a field at any point. The mass matrix is NaN where its pattern does not hold."""

    def __init__(self, field: ImplicitDynamics, t: float, x: np.ndarray) -> None:
        self.field, self.jacobian = field, Linearisation(field.right_side(), t, x)
        self._products = products.bound(Static(True), field)
        self._constant = self._mass(t, x) if field.has_constant_mass else None

    def _mass(self, t: float, x: np.ndarray) -> sparse.csr_array:
        product = lambda rows: in_blocks(
            functools.partial(self._products, real(t), real(x)), real(rows)
        )
        pattern, probe = self.field.splitting.pattern, np.cos(np.arange(len(x)))
        matrix = sparse.csr_array((pattern.entries(product), pattern[:2]), (len(x),) * 2)
        noise = epsilon() ** 0.5 * (abs(matrix) @ abs(probe))
        return (
            matrix
            if np.all(abs(matrix @ probe - product(probe[None])[0]) <= noise)
            else matrix * np.nan
        )

    def mass(self, t: float, x: np.ndarray) -> sparse.csr_array:
        return self._mass(t, x) if self._constant is None else self._constant

    def split(self, mass: sparse.sparray, jacobian: sparse.sparray) -> tuple[sparse.sparray, ...]:
        """The matrix of the equations for the rate; and the Jacobian of the split equations."""
        splitting = self.field.splitting
        if (mixing := splitting.fixed_mixing) is not None:
            jacobian = sparse.csr_array(mixing) @ jacobian
        own = sparse.diags_array(1.0 * splitting.is_algebraic)
        return own @ jacobian + sparse.diags_array(1.0 * ~splitting.is_algebraic) @ mass, jacobian


_pull = Kernel(lambda field, t, x: field.reduction(field.sides, t, x).pull)


@linearisation_of.register(ImplicitDynamics)
class _RateLinearisation(Linearisation):
    """That of the rate, which is right at an equilibrium, and a guide elsewhere."""

    is_exact, form = False, None  # type: ignore[assignment]

    def __init__(self, field: ImplicitDynamics, t: float, x: np.ndarray) -> None:
        self.matrices, self.last = _Matrices(field, t, x), dict[bytes, Quotient]()

    def __call__(self, t: float, x: np.ndarray) -> Quotient:
        field, mass = self.matrices.field, self.matrices.mass(t, x)
        jacobian = self.matrices.jacobian(t, x).matrix
        if field.splitting.algebraic:
            mass, jacobian = self.matrices.split(mass, jacobian)
            pull = float(_pull(field, real(t), real(x)))
            jacobian = (
                sparse.diags_array(np.where(field.splitting.is_algebraic, -pull, 1)) @ jacobian
            )
        return Quotient(Pencil(jacobian, mass))

    def times(self, x: np.ndarray, rows: np.ndarray, transposed: bool) -> np.ndarray:
        if not self.matrices.jacobian.is_exact:
            raise ValueError(
                "The eigenvalues of a large ImplicitSystem need a sparse Jacobian, and f couples too "
                "many components. Give a sum over all of them an algebraic component of its own."
            )
        if (key := x.tobytes()) not in self.last:
            self.last = {key: self(0.0, x)}
        return self.last[key].whole_times(rows, transposed)


def _left(slots: Static, field: ImplicitDynamics, inputs: Array, *step: Array) -> Array:
    """The left sides at the start and the stages, times the period. The states are `x` plus `offsets`."""
    time, h, x, offsets = step
    field = write(field, slots.value, inputs[1:])
    ts, xs = inputs[0] * (time + h * POINTS.astype(x.dtype)), x[None] + offsets
    if field.has_charge:
        return slopes_of(jax.vmap(lambda t, x: field.sides(t, x)[1]["charge"])(ts, xs)) / h
    return (
        jax.vmap(functools.partial(field.mass_times, field.sides))(ts, xs, slopes_of(offsets)) / h
    )


_left_sides = Kernel(_left, loops=True)


@functools.partial(Kernel, loops=True)
def _left_pushed(slots: Static, field: ImplicitDynamics, inputs: Array, *rest: Array) -> Array:
    at = functools.partial(_left, slots, field, inputs, *rest[:3])
    return jax.vmap(lambda row: jax.jvp(at, rest[3:4], (row,))[1])(rest[4])


@functools.partial(Kernel, loops=True)
def _left_pulled(slots: Static, field: ImplicitDynamics, inputs: Array, *rest: Array) -> Array:
    at = functools.partial(_left, slots, field, inputs, *rest[:3])
    return jax.vmap(jax.vjp(at, rest[3])[1])(rest[4])[0]


@Kernel
def _left_by_inputs(slots: Static, field: ImplicitDynamics, inputs: Array, *step: Array) -> Array:
    return jax.jacfwd(_left, 2)(slots, field, inputs, *step)[1:]


@Kernel
def _drift(field: ImplicitDynamics, t: Array, x: Array, slope: Array, excess: Array) -> Array:
    """How fast a motion with this `slope` leaves the algebraic equations. See `collocation`."""
    drive = lambda t, x: field.split(field.sides, None, t, x).drive
    value, change = jax.jvp(drive, (t, x), (jnp.ones_like(t), slope))
    return jnp.where(field.splitting.is_algebraic, change + excess * value, 0)


_charge = Kernel(lambda field, t, x: field.sides(t, x)[1]["charge"])


class _MassStep(ImplicitStep):
    stepper: "_MassStepper"

    @property
    def _place(self) -> tuple[np.ndarray, ...]:
        offsets = np.vstack([0 * self.start, self.states - self.start])
        return np.asarray(self.time), np.asarray(self.h), self.start, offsets

    def _linear(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """The derivative of the left sides, for rows with an entry for each point."""
        stepper = self.stepper
        if stepper.constant is None:
            product = stepper.pulled if transposed else stepper.pushed
            return in_blocks(functools.partial(product, *self._place), rows) / stepper.period
        slopes, mass = (
            (ALL_SLOPES.T, stepper.constant.T) if transposed else (ALL_SLOPES, stepper.constant)
        )
        rows = slopes / self.span @ rows
        return (mass @ rows.reshape(-1, len(self.start)).T).T.reshape(rows.shape)

    def slopes(self, stages: np.ndarray, transposed: bool) -> np.ndarray:
        return self._linear(np.concatenate([0 * stages[:, :1], stages], 1), transposed)[:, 1:]

    def from_start(self, rows: np.ndarray) -> np.ndarray:
        return -self._linear((POINTS == 0)[:, None] * rows[:, None], False)[:, 1:]

    def to_start(self, stages: np.ndarray) -> np.ndarray:
        return -self._linear(np.concatenate([0 * stages[:, :1], stages], 1), True)[:, 0]

    @functools.cached_property
    def _by_inputs(self) -> np.ndarray | None:
        return self.stepper.by_inputs and self.stepper.by_inputs(*self._place)

    def forcing(self, by: np.ndarray) -> np.ndarray:
        return super().forcing(by) - (0 if self._by_inputs is None else self._by_inputs @ by)

    def credit(self, stages: np.ndarray) -> np.ndarray:
        own = 0 if self._by_inputs is None else np.tensordot(stages, self._by_inputs)
        return super().credit(stages) - own

    def _filtered(self, defect: np.ndarray, drift: np.ndarray | float = 0.0) -> np.ndarray:
        sweeper = self.own_sweeper()
        solve = lambda row: sweeper.factors[0].solve(row[None], False)[0]
        shift = REAL_SHIFT / self.span
        return solve(shift * (cast(Pencil, sweeper.jacobian).mass @ solve(defect)) + drift / shift)

    def error(self) -> np.ndarray:
        stepper, stages, t = self.stepper, self.states - self.start, self.stepper.period * self.time
        defect = (
            stepper.products.rate(t, self.start)
            - stepper.left(self.time, self.h, self.start, stages)[0]
        )
        field, pencil = stepper.matrices.field, cast(Pencil, self.own_sweeper().jacobian)
        sizes = abs(pencil.mass) @ abs(self.start)
        if field.has_charge and stepper.constant is None:
            sizes = sizes + abs(_charge(field, real(t), self.start))
        defect = defect - self.rounding_in(defect, sizes)
        if not field.splitting.algebraic:
            return self._filtered(defect)
        slope, excess = FIRST_SLOPE @ stages / self.span, FIRST_SLOPE.sum() / self.span
        drift = stepper.drift(real(t), self.start, slope, real(excess))
        sizes = abs(pencil.jacobian) @ (abs(self.start) + stepper.scale)
        if (mixing := field.splitting.fixed_mixing) is not None:
            sizes = abs(mixing) @ sizes
        return self._filtered(defect, drift - self.rounding_in(drift, sizes))

    def probe(self, row: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stages, t = self.pushed_stages(row[None], None, scale), self.stepper.period * self.time
        left = self._linear(np.concatenate([row[None, None], stages], 1), False)[0, 0]
        rate = self.stepper.products.at_point(t, self.start, row[None])[0]
        return stages[0, -1], self._filtered(rate - left)


@implicit_stepper.register(ImplicitDynamics)
class _MassStepper(ImplicitStepper):
    step_type = _MassStep

    def __init__(self, motion: Motion, x: np.ndarray, tolerance: float) -> None:
        own = cast(ImplicitDynamics, motion.field)
        super().__init__(motion._replace(field=own.right_side()), x, tolerance)
        field = write(own, motion.slots, motion.inputs[1:])
        self.matrices, self.sign = _Matrices(field, 0.0, x), 0.0
        self.constant = self.matrices.mass(0.0, x) if field.has_constant_mass else None
        given = Static(motion.slots), own, motion.inputs
        self.sides, self.pushed, self.pulled = (
            kernel.bound(*given) for kernel in (_left_sides, _left_pushed, _left_pulled)
        )
        is_fixed = field.has_constant_mass and not own.stores_by(motion.slots)
        self.by_inputs = None if is_fixed else _left_by_inputs.bound(*given)
        self.drift = _drift.bound(field)

    def left(self, time: float, h: float, x: np.ndarray, stages: np.ndarray) -> np.ndarray:
        """At the start and the stages."""
        if self.constant is not None:
            return (self.constant @ (ALL_SLOPES[:, 1:] / (h * self.period) @ stages).T).T
        return (
            self.sides(np.asarray(time), np.asarray(h), x, np.vstack([0 * x, stages])) / self.period
        )

    def slopes(self, time: float, h: float, x: np.ndarray, stages: np.ndarray) -> np.ndarray:
        return self.left(time, h, x, stages)[1:]

    def step(self, time: float, h: float, x: np.ndarray, scale: np.ndarray) -> ImplicitStep:
        self.scale = scale
        return super().step(time, h, x, scale)

    def sweeper_at(self, time: float, h: float, middle: np.ndarray) -> Sweeper:
        """Its solves are NaN beyond a singular point."""
        t = self.period * (time + h * NODES[STAGES // 2])
        mass, jacobian = self.matrices.mass(t, middle), self.linearisation(t, middle).matrix
        if not self.sign or self.constant is None or self.matrices.field.splitting.algebraic:
            matrix = self.matrices.split(mass, jacobian)[0].tocoo()
            sign = determinant_sign(matrix.row, matrix.col, matrix.data, len(middle))
            self.sign = self.sign or sign
            mass = mass if sign * self.sign > 0 else mass * np.nan
        return Sweeper(Pencil(jacobian, mass), h * self.period)
