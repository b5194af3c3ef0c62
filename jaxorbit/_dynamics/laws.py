"""Linear conservation laws, such as the totals of a reaction network.

With one, equilibria form a family and the Jacobian is singular. So the rows that the laws make
redundant are replaced by a quick return of the totals to their values at `origin`. That keeps the
dynamics on the level set, and turns each zero eigenvalue into a negative one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import for_rows, stop_gradient
from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.pointwise import linearised, rates
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.generic import generic_direction
from jaxorbit._linalg.scaled import equilibrated, scaled_inverse, solve_scaled, svd

# A law must hold at states this far from the one given, in units of its size. They lie away from
# zero, since concentrations and populations must keep their signs.
_REACHES = (0.01, 0.1, 0.5)
_NUDGE = 0.0137
_TIMES = (0.1319, 0.7548, 4.142)
# Beyond this size, looking for laws would take longer than a step along a branch of orbits.
LARGEST_ORBIT_STATE = 128


class Laws(NamedTuple):
    # Its rows are the conserved combinations, and it annuls every rate of the field.
    projector: Float[Array, "state state"]
    rate: Array
    origin: Float[Array, " state"]

    def on_rates(self, rates: Array) -> Array:
        return rates - matmul(self.projector, rates)

    def applied(self, x: Array, value: Array, jacobian: Array) -> tuple[Array, Array]:
        """The field and its Jacobian, by the state and then by any parameters, under the laws."""
        pull = self.rate * self.projector
        by_state = xp.eye(*jacobian.shape, dtype=jacobian.dtype)
        value = self.on_rates(value) - matmul(pull, x - self.origin)
        return value, self.on_rates(jacobian) - matmul(pull, by_state)

    def hold_at(self, x: Array, value: Array, jacobian: Array) -> Array:
        """For the field's own value and Jacobian by the state."""
        terms = matmul(abs(self.projector), matmul(abs(jacobian), abs(x)) + abs(value))
        rests = xp.max(abs(matmul(self.projector, value))) <= epsilon() ** 0.5 * xp.max(terms)
        return rests & self.hold_for(jacobian)

    def hold_for(self, jacobian: Array) -> Array:
        slack = by_precision(1e-9, 1e-3) * matmul(abs(self.projector), abs(jacobian))
        return xp.all(xp.max(abs(matmul(self.projector, jacobian)), 0) <= xp.max(slack, 0))


def sizes_of(x: Array) -> Array:
    """A positive size for each component, when nothing but the state is known."""
    largest = xp.max(abs(x))
    return xp.where(x != 0, abs(x), xp.where(largest > 0, largest, 1))


def sample_states(x: Array) -> Array:
    shares = 0.5 + np.cos(generic_direction(len(_REACHES) * len(x))) ** 2
    offsets = shares.reshape(-1, len(x)) * np.array(_REACHES)[:, None]
    # A tiny component may be in small units, or be what a solve has left of a zero.
    sizes = xp.stack(
        [abs(x), sizes_of(x), sizes_of(xp.where(abs(x) > epsilon() * xp.max(abs(x)), x, 0))]
    )
    return x + xp.where(x < 0, -sizes, sizes) * offsets.astype(x.dtype)


def timed_rates(field: Dynamics, states: Array) -> Array:
    """The field at each of `states`, at several times."""
    ts = np.repeat(_TIMES, len(states))
    return rates(field, ts, xp.tile(states, (len(_TIMES), 1)))


def sampled_rates(field: Dynamics, states: Array) -> Float[Array, "state columns"]:
    """The field and its Jacobian at `states`: columns that span every direction it moves in."""

    def columns(x: Array) -> Array:
        value, jacobian = linearised(field, x)
        return xp.concatenate([jacobian.T, value[None]])

    found = for_rows(columns, states).reshape(-1, states.shape[1])
    if not field.is_autonomous:
        found = xp.concatenate([found, timed_rates(field, states)])
    return xp.where(xp.all(xp.isfinite(found), 1), found.T, 0)


def column_units(rates: Array) -> Array:
    return 1 / xp.maximum(xp.max(abs(rates), 0), 1e-30)


def laws_of_rates(rates: Float[Array, "state columns"], x: Array) -> Laws:
    scaled, rows, _ = equilibrated(rates, column_units(rates))
    left, values, _ = svd(scaled)
    is_law = values <= 10 * len(x) * epsilon() * values[0]
    basis = xp.where(is_law & (abs(left) > 100 * epsilon()), left, 0)
    own_rate = xp.max(abs(rates[:, : len(x)].diagonal()))
    projector = rows[:, None] * matmul(basis, basis.T) / rows
    return Laws(projector, xp.where(own_rate > 0, own_rate, 1), x)


def laws_of(fields: Sequence[Dynamics], x: Array, also_at: Array | None = None) -> Laws:
    """The laws that all `fields` keep near `x`, and `also_at` another state."""
    states = sample_states(x)
    if also_at is not None:
        states = xp.concatenate([states, also_at[None]])
    return laws_of_rates(xp.concatenate([sampled_rates(field, states) for field in fields], 1), x)


def carried_along(weights: Array, field: Dynamics, x: Array) -> Array:
    """The `weights` of laws near `x`, with the derivatives that keep them laws of `field`."""
    rates = sampled_rates(field, sample_states(stop_gradient(x)))
    still = stop_gradient(rates)
    # It takes the plane in which the state moves now to the one in which it will.
    tilt = matmul(rates - still, scaled_inverse(still, column_units(still)))
    tilt += xp.eye(len(x), dtype=x.dtype)
    return solve_scaled(tilt.T, weights.T, 1 / stop_gradient(sizes_of(x))).T


def may_have_laws(jacobian: Array) -> Array:
    """Any law makes every Jacobian singular, and one is quick to look at."""
    values = svd(jacobian)[1]
    return values[-1] <= epsilon() ** 0.5 * values[0]


def law_count(laws: Laws) -> Array:
    return xp.round(xp.sum(laws.projector.diagonal()))


def laws_along(fields: Sequence[Dynamics], nodes: Array) -> Laws | None:
    """The laws that hold all round an orbit with these `nodes`; None where none are sought."""
    field = fields[0]
    if not field.is_autonomous or field.size > LARGEST_ORBIT_STATE or field.features.has_events:
        return None
    if xp.on_host and not may_have_laws(linearised(field, nodes[0])[1]):
        return None
    laws = laws_of(fields, nodes[0])
    holds = laws.hold_for(
        for_rows(lambda x: linearised(field, x)[1], nodes)
        .transpose(1, 0, 2)
        .reshape(field.size, -1)
    )
    return laws._replace(projector=xp.where(holds, laws.projector, 0))


def nudged(field: Dynamics, slots: tuple[Slot, ...]) -> Dynamics:
    """With other values in `slots`, so that a law that depends on them shows as none."""
    values = _parameters.read(field, slots)
    return _parameters.write(field, slots, values + _NUDGE * xp.where(values != 0, values, 1))
