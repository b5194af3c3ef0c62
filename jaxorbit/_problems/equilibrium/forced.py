"""Rest under forcing: a state at which the field vanishes at all times.

It is solved for as a root of the field's mean, and has the stability of an orbit that does not move.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of, fold_rows, stop_gradient
from jaxorbit._backend.precision import default_tolerance, epsilon, integer, real
from jaxorbit._backend.tiers import tiered, without_derivatives
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.laws import sizes_of
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.pointwise import forcing_period, linearised, rates
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.resets import is_beyond_reset
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.rest import stays_put
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._problems.orbit.shooting.verdict import field_repeats
from jaxorbit._problems.orbit.stability.multipliers import WIDEST_MARGIN
from jaxorbit._problems.orbit.stability.route import multipliers
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.ode import propagator_for

# Fractions of the forcing's period, in steps of the golden section, at which no harmonic cancels.
_TIMES = (0.1319 + np.arange(64) * (5**0.5 - 1) / 2) % 1
_AVERAGED, _SEGMENTS, _BALANCINGS = 16, 16, 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Averaged(ODE):
    """The mean of a forced field over some times. A state of rest is among its equilibria."""

    # The field without its numbers.
    blank: Dynamics = dataclasses.field(metadata={"static": True})
    is_autonomous, is_forced, has_resets = True, False, False

    @property
    def forced(self) -> Dynamics:
        return dataclasses.replace(self.blank, leaves=self.leaves, captured=self.captured)

    @property
    def size(self) -> int:
        return self.blank.size

    def part(self, outputs: PyTree, t: ArrayLike, x: Array) -> PyTree:
        return self.forced.part(outputs, t, x)

    def __call__(self, t: ArrayLike, x: Array) -> Array:
        ts = self.declared_forcing_period() * _TIMES[:_AVERAGED].astype(x.dtype)
        return jnp.mean(jax.vmap(self.forced, (0, None))(ts, x), 0)


def steady_field(field: Dynamics) -> Dynamics:
    """One that does not depend on t, and vanishes wherever `field` is at rest."""
    if not field.is_forced:
        return field
    blank = dataclasses.replace(field, leaves=(), captured=())
    return Averaged(field.leaves, field.captured, field.program, blank)


def _units(field: Dynamics, x: Array, period: Array) -> Array:
    """A component at zero has no size of its own. It gets one that balances the Jacobian."""
    is_zero = abs(x) <= epsilon() ** 0.75 * xp.max(abs(x))
    scale = sizes_of(xp.where(is_zero, 0, x))
    if len(x) > DENSE_LIMIT:
        return scale
    entries = xp.nan_to_num(abs(linearised(steady_field(field), x)[1])) * real(1 - np.eye(len(x)))

    def balanced(scale: Array, _: Array) -> Array:
        scaled = entries * period * scale / scale[:, None]
        ratios = (1 + xp.sum(scaled, 1)) / (1 + xp.sum(scaled, 0))
        return scale * xp.where(is_zero, ratios, 1) ** 0.25

    return fold_rows(balanced, scale, np.arange(_BALANCINGS))


@tiered()
def _constant_curve(field: Dynamics, x: Array) -> Curve:
    period, count = (forcing_period(field), _SEGMENTS) if field.is_forced else (real(1), 1)
    scale, tolerance = _units(*stop_gradient((field, x, period))), real(default_tolerance())
    accuracy = Accuracy(tolerance, tolerance, scale, scale < 0)
    return curve_at_rest(field, x, period, accuracy, count)


@by_kind()
def curve_at_rest(
    field: Dynamics, x: Array, period: Array, accuracy: Accuracy, count: int
) -> Curve:
    """On `count` segments."""
    nodes, times = xp.tile(x, (count, 1)), real(np.arange(count + 1) / count)
    return Curve(field, None, nodes, times, period, accuracy, propagator_for(field))


def as_orbit(rest: Equilibrium) -> Orbit:
    """One cycle of the forcing, or one step of a map, spent at `rest`."""
    curve, error = _constant_curve(rest._field, rest._state), real(epsilon())
    return Orbit(rest.x, error, error, integer(0), rest._result, curve, None, rest._structure)


def periodic(solution: Orbit | OrbitSet | Equilibrium) -> Orbit | OrbitSet:
    """What has multipliers, as an orbit."""
    if not isinstance(solution, Equilibrium):
        return solution
    if solution._field.is_autonomous:
        raise TypeError(
            "An Equilibrium of an autonomous system has no period, and so no multipliers. Use its "
            "`eigenvalues`, or pass an Orbit from `find_orbit`."
        )
    convert = as_orbit
    for _ in np.shape(solution._result):
        convert = jax.vmap(convert)
    return convert(solution)


@tiered(price=1.0)
def _stability(curve: Curve, found: Array, error: Array) -> tuple[Array, Array]:
    known = multipliers(curve, found, error)
    known = known._unknown_where(xp.asarray(known.error > WIDEST_MARGIN))
    return known.exponents if curve.field.is_forced else known.multipliers, known.stable


def as_equilibrium(orbit: Orbit) -> Equilibrium:
    """The inverse of `as_orbit`."""
    values, stable = _stability(orbit._curve, orbit.success, orbit.error)
    return Equilibrium(
        orbit.x0, values, stable, orbit._result, orbit._curve.field, orbit._structure
    )


@tiered()
def verdict_on_rest(curve: Curve, tol: Array) -> Array:
    """Whether the field vanishes at the curve's start at all times, and has its period near there."""
    field, x, scale, period = curve.field, curve.nodes[0], curve.accuracy.scale, curve.period
    at = lambda ts, x: rates(field, ts, xp.broadcast_to(x, (len(ts), len(x))))
    shares = real(1 + np.cos(generic_direction(len(x))) ** 2) / 100
    ts, beside = real(_TIMES) * period, x + shares * xp.where(x < 0, -scale, scale)
    near, later = (xp.nan_to_num(at(t, beside), posinf=0, neginf=0) for t in (ts, ts + period))
    terms = 100 * xp.max(abs(near), 0) + scale / period
    rests = xp.all(abs(at(ts, x)) <= 100 * tol * terms) & ~is_beyond_reset(field, x, x)
    if field.has_resets or not field.features.is_plain_in_time:
        # A pulse or a kick may fall between those times.
        rests &= stays_put(curve)
    return first_of(
        (~rests, RESULTS.stalled),
        (~field_repeats(xp.max(100 * abs(later - near) / terms), tol), RESULTS.not_periodic),
        otherwise=RESULTS.successful,
    )


def under_forcing(root: Equilibrium, field: Dynamics, tol: Array) -> Equilibrium:
    """From an equilibrium of the mean of `field`."""
    orbit = as_orbit(dataclasses.replace(root, _field=field))
    verdict = verdict_on_rest(without_derivatives(orbit._curve), tol)
    result = jnp.where(root.success, verdict, root._result)
    return as_equilibrium(dataclasses.replace(orbit, _result=result))
