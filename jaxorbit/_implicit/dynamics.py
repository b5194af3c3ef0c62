"""The dynamics of M(t, x) x' = f(t, x) and of d/dt q(t, x) = f(t, x).

Steps take these equations as they stand. Whatever else asks for the rate at a point gets the x'
that solves them there, with the algebraic ones differentiated once. Off those it leads back to them
(Baumgarte, 1972), which adds one stable eigenvalue for each and changes no other.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike

from jaxorbit._backend.precision import epsilon
from jaxorbit._backend.primitives import WAVES, degrees, equations
from jaxorbit._dynamics.declarations import trace_angles
from jaxorbit._dynamics.features import Features, features_of, sides_at
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.program import Program
from jaxorbit._dynamics.state import Layout
from jaxorbit._implicit.analysis import splitting_of
from jaxorbit._implicit.factors import Factors, factors_of
from jaxorbit._implicit.splitting import Borders, Splitting
from jaxorbit._implicit.storage import Storage, mass_times, trace_storage
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.generic import generic_direction

# From `(t, x)` to f and the left side.
Sides = Callable[[Array, Array], tuple[Array, Storage]]

_POWER_STEPS = 4


class Split(NamedTuple):
    """The equations at one point: `weigh(x')` is `drive`, and is zero in the algebraic rows."""

    # NaN in an algebraic row that is none here, since the rank has risen.
    drive: Array
    weigh: Callable[[Array], Array]
    # From the user's equations to these.
    mix: Callable[[Array], Array]


class Reduction(NamedTuple):
    """The rate at one point solves `times(x') = right`."""

    times: Callable[[Array], Array]
    right: Array
    factors: Factors
    # The rate at which it leads back to the algebraic equations.
    pull: Array


@functools.lru_cache(maxsize=256)
def _storage_reads(program: Program) -> list[bool]:
    jaxpr = program.part(program.outputs[4])
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


@functools.lru_cache(maxsize=256)
def _has_constant_mass(program: Program) -> bool:
    *numbers, reads_time, reads_state = _storage_reads(program)
    if "charge" not in program.outputs[4]:
        return not (reads_time or reads_state)
    given = [0] * (len(numbers) + 1) + [1]
    jaxpr = program.part(program.outputs[4])
    has_waves = any(eqn.primitive.name in WAVES for eqn in equations(jaxpr))
    return max(degrees(jaxpr, given)) <= 1 and not (has_waves or reads_time)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ImplicitDynamics(ODE):
    """Its first output is f, and its last the `Storage`."""

    kind = "implicit"

    splitting: Splitting = dataclasses.field(metadata={"static": True})

    @classmethod
    def outputs(cls, system: Callable, layout: Layout, t: Array, x: Array) -> tuple:
        drive, forcing, angles, resets = super().outputs(system, layout, t, x)
        storage = trace_storage(system, layout, t, x)
        if angles and "charge" not in storage:
            weighed = lambda x: mass_times(trace_storage(system, layout, t + 0.3, x), x * 0 + 1)
            repeating = trace_angles(system, layout, weighed, x)
            angles = {index: jnp.minimum(v, repeating[index]) for index, v in angles.items()}
        return drive, forcing, angles, resets, storage

    @classmethod
    def of(cls, leaves: tuple, captured: tuple, program: Program) -> Self:
        unsplit = cls(leaves, captured, program, Splitting(program.output_size))
        return dataclasses.replace(unsplit, splitting=splitting_of(unsplit))

    @property
    def features(self) -> Features:
        # Even polynomials can come to a singular point.
        return features_of(self.program)._replace(is_plain=False)

    @property
    def dimension(self) -> int:
        return self.splitting.rank

    @property
    def has_charge(self) -> bool:
        return "charge" in self.program.outputs[4]

    @property
    def has_constant_mass(self) -> bool:
        return _has_constant_mass(self.program)

    def numbers_of_storage(self) -> list[Array]:
        numbers = *self.captured, *self.leaves
        return [v for v, is_read in zip(numbers, _storage_reads(self.program)) if is_read]

    def stores_by(self, slots: tuple[Slot, ...]) -> bool:
        """Whether the left side reads any of these parameters."""
        reads, count = _storage_reads(self.program)[:-2], len(self.captured)
        return any((reads[count:] + reads[:count])[slot.leaf] for slot in slots)

    def right_side(self) -> ODE:
        """x' = f, which has the same equilibria and conserves the same sums of rows."""
        return ODE(self.leaves, self.captured, self.program)

    def sides(self, t: ArrayLike, x: Array) -> tuple[Array, Storage]:
        return self.part(self.program.outputs[::4], t, x)

    def held_sides(self, marks: Array | None) -> Sides:
        """With its switches held as by `rate_at`."""
        structure = jax.tree.structure(self.program.outputs[::4])
        return lambda t, x: jax.tree.unflatten(structure, sides_at(self, marks, t, x))

    def __call__(self, t: ArrayLike, x: Array) -> Array:
        return self._rate(self.sides, t, x)

    def rate_near_rest(self, x: Array) -> Array:
        """Near a Bogdanov-Takens point every rate may be small, and the pull must stay clear of them.

        Odd units make the norm far too large. Unless M is diagonal, the pull's rounding reaches the
        other rates, and so it may take only a quarter of their digits.
        """
        is_diagonal = "diagonal" in self.program.outputs[4]
        return self._rate(self.sides, 0, x, epsilon() ** (-0.75 if is_diagonal else -0.25))

    def held_rate(self, marks: Array | None, t: ArrayLike, x: Array) -> Array:
        return self._rate(self.held_sides(marks), t, x)

    def mass_times(self, sides: Sides, t: Array, x: Array, vector: Array) -> Array:
        if self.has_charge:
            return jax.jvp(lambda x: sides(t, x)[1]["charge"], (x,), (vector,))[1]
        return mass_times(sides(t, x)[1], vector)

    def charge_drift(self, sides: Sides, t: Array, x: Array) -> Array | float:
        """How fast the charge changes where the state stands still."""
        if not (self.has_charge and _storage_reads(self.program)[-2]):
            return 0.0
        return jax.jvp(lambda t: sides(t, x)[1]["charge"], (t,), (jnp.ones_like(t),))[1]

    def _mass(self, sides: Sides, t: Array, x: Array) -> Callable[[], Array]:
        return lambda: jax.jacfwd(functools.partial(self.mass_times, sides, t, x))(x)

    def borders(self, sides: Sides, t: Array, x: Array) -> Borders:
        return self.splitting.borders(self._mass(sides, t, x))

    def split(self, sides: Sides, borders: Borders, t: Array, x: Array) -> Split:
        times = functools.partial(self.mass_times, sides, t, x)
        drive = sides(t, x)[0] - self.charge_drift(sides, t, x)
        if not self.splitting.algebraic:
            return Split(drive, times, lambda rows: rows)
        mixing = self.splitting.mixing(borders, self._mass(sides, t, x))
        by = lambda matrix, rows: matmul(jnp.asarray(matrix, x.dtype), rows)
        mix = lambda rows: rows if mixing is None else by(mixing, rows)
        probe = lax.stop_gradient(times(generic_direction(len(x)).astype(x.dtype)))
        noise = 0 if mixing is None else epsilon() ** 0.5 * by(abs(mixing), abs(probe))
        has_risen = self.splitting.is_algebraic & (abs(mix(probe)) > noise)
        return Split(jnp.where(has_risen, np.nan, mix(drive)), lambda v: mix(times(v)), mix)

    def reduction(self, sides: Sides, t: Array, x: Array, room: float = 1.0) -> Reduction:
        """Its pull outweighs the fastest rate; and the Jacobian's norm, up to `room` times that."""
        is_algebraic, borders = self.splitting.is_algebraic, self.borders(sides, t, x)
        here = self.split(sides, borders, t, x)
        weigh = jax.linearize(here.weigh, jnp.zeros_like(x))[1]
        if not is_algebraic.any():
            factors = factors_of(lax.stop_gradient(weigh), self.splitting, x)
            return Reduction(weigh, here.drive, factors, jnp.zeros_like(t))
        drive, slope = jax.linearize(lambda *place: self.split(sides, borders, *place).drive, t, x)
        still, zero = lax.stop_gradient((weigh, slope)), jnp.zeros_like(t)
        times = lambda weigh, slope, v: jnp.where(is_algebraic, slope(zero, v), weigh(v))
        factors = factors_of(functools.partial(times, *still), self.splitting, x)

        def power_step(vector: Array, _: None) -> tuple[Array, Array]:
            image = factors.solve(jnp.where(is_algebraic, 0, still[1](zero, vector)))
            length = jnp.sqrt(jnp.sum(image**2))
            return image / length, length

        first = jnp.asarray(generic_direction(len(x)), x.dtype)
        lengths = lax.scan(power_step, first, length=_POWER_STEPS)[1]
        fastest = jnp.sqrt(jnp.prod(lengths[-2:]))
        fastest = jnp.fmax(fastest, jnp.fmin(lengths[0], room * fastest))
        if self.dimension == 1 and room > 1:
            # At a fold its only rate is zero, so the size of the terms has to stand in.
            frozen = lambda x: self.split(sides, borders, t, x).drive
            along = lambda x: jax.jvp(frozen, (x,), (first,))[1]
            bend = lax.stop_gradient(jax.jvp(along, (lax.stop_gradient(x),), (first,))[1])
            bend = jnp.max(abs(factors.solve(jnp.where(is_algebraic, 0, bend))))
            fastest = jnp.fmax(lengths[0], bend)
        pull = jnp.where((fastest > 0) & (fastest < np.inf), 2 * fastest, 1)
        right = jnp.where(is_algebraic, -slope(zero + 1, jnp.zeros_like(x)) - pull * drive, drive)
        return Reduction(functools.partial(times, weigh, slope), right, factors, pull)

    def _rate(self, sides: Sides, t: ArrayLike, x: Array, room: float = 1.0) -> Array:
        t = jnp.asarray(t, x.dtype)
        if "diagonal" in self.program.outputs[4] and not self.splitting.algebraic:
            drive, storage = sides(t, x)
            return drive / storage["diagonal"]
        times, right, factors, _ = self.reduction(sides, t, x, room)
        solves = (lambda _, rows: factors.solve(rows)), (lambda _, rows: factors.transposed(rows))
        return lax.custom_linear_solve(times, right, *solves)
