"""From a guess to an equilibrium: Newton's steps; if they fail, damped ones; and if those stall,
steps in time first."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of, first_that, select, when, while_loop
from jaxorbit._backend.precision import by_precision, epsilon, integer, real
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.laws import Laws, sizes_of
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.eigenvalues.large_matrix import LargeMatrix
from jaxorbit._problems.equilibrium.conservation import LargeLaws
from jaxorbit._problems.equilibrium.jacobians import inverse_of, is_finite, linearised_at, spread
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE
from jaxorbit._solve.newton import LEVEL, Correction, Iterate, damped, undamped

_STEPS_IN_TIME = 200
# A first step that is longer, in the size of the state, may pass over the nearest equilibrium.
_LONGEST_FULL_STEP = 2.0
# A component that ends near zero is measured against this share of its guess.
_NEAR_ZERO = 1e-3
# A step in time changes no component by more than this share of its size.
_LONGEST_MOVE = 0.5


class _Equations(NamedTuple):
    field: Dynamics
    laws: Laws | LargeLaws
    floor: Array
    tol: Array

    def at(self, x: Array) -> tuple[Array, Array]:
        return self.laws.applied(x, *linearised_at(self.field, x))

    def sizes(self, x: Array) -> Array:
        return xp.maximum(abs(x), self.floor)

    def reach(self, x: Array) -> Array:
        """The change of each component that counts as large."""
        return xp.maximum(abs(x), self.floor / _NEAR_ZERO)

    def linearised(self, x: Array, last: Correction | None) -> Correction:
        """Its extra is the inverse of the Jacobian."""
        (value, jacobian), sizes = self.at(x), self.sizes(x)
        inverse = inverse_of(jacobian, sizes)
        change, terms = -matmul(inverse, value), matmul(abs(jacobian), sizes)
        rounding = 8 * epsilon() * spread(inverse, terms)
        most_rounding = by_precision(1e-7, 1e-2) * sizes / _NEAR_ZERO
        is_short = abs(change) <= self.tol * sizes + xp.minimum(rounding, most_rounding)
        # A singular Jacobian cannot see all of the field.
        is_explained = abs(value + matmul(jacobian, change)) <= self.tol * terms
        here = Correction(change, self.reach(x), xp.all(is_short & is_explained), inverse)
        if last is None:
            return here
        length = lambda change: xp.sqrt(xp.sum((change / last.units) ** 2))
        return here._replace(level=LEVEL * length(matmul(last.extra, value)) / length(last.value))


def _relaxed(equations: _Equations, x: Array) -> Array:
    """Implicit Euler steps that lengthen until they are Newton's. They pass its dead ends."""
    reach = equations.reach

    def advance(carry: tuple) -> tuple:
        x, shift, count = carry
        value, jacobian = equations.at(x)
        change = -matmul(inverse_of(jacobian, reach(x), shift), value)
        fits = xp.all(abs(change) <= _LONGEST_MOVE * reach(x))
        fits &= xp.all(xp.isfinite(equations.at(x + change)[0]))
        return select(fits, x + change, x), shift * xp.where(fits, 0.7, 3), count + 1

    value, jacobian = equations.at(x)
    fastest = xp.max((abs(value) + matmul(abs(jacobian), reach(x))) / reach(x))
    first = x, real(1) * fastest, integer(0)
    return while_loop(lambda carry: carry[2] < _STEPS_IN_TIME, advance, first)[0]


def _first_sizes(guess: Array, jacobian: Array | LargeMatrix) -> Array:
    """On a grid, a value that is nearly zero by chance takes its size from its neighbours."""
    if len(guess) <= SMALL_STIFF_STATE:
        return sizes_of(guess)
    entries = abs(jacobian)
    inherited = xp.fmin(matmul(entries, abs(guess)) / entries.diagonal(), xp.max(abs(guess)))
    return xp.maximum(sizes_of(guess), _NEAR_ZERO * inherited)


def solve(field: Dynamics, laws: Laws | LargeLaws, guess: Array, tol: Array) -> tuple[Array, Array]:
    """The equilibrium and a member of `RESULTS`. Not differentiable."""
    value, jacobian = linearised_at(field, guess)
    equations = _Equations(field, laws, _NEAR_ZERO * _first_sizes(guess, jacobian), tol)
    is_valid = xp.all(xp.isfinite(guess))
    can_start = xp.all(xp.isfinite(value)) & is_finite(jacobian)

    def outcome(solved: Iterate) -> tuple[Array, Array]:
        """A last correction may lead out of the field's domain, and is then not taken."""
        x, _, last = solved
        is_inside = xp.all(xp.isfinite(linearised_at(field, x)[0]))
        return select(is_inside, x, x - last.value), last.is_last

    def attempt(in_time: Array) -> tuple[Array, tuple[Array, Array]]:
        start = when(in_time, lambda: _relaxed(equations, guess), guess)
        return (found := outcome(damped(equations, start)))[1], found

    root, converged = found = outcome(undamped(equations, guess, _LONGEST_FULL_STEP))
    rough = lambda: first_that(attempt, np.array([False, True]))
    root, converged = when(~converged & can_start, rough, found)
    # What is left of a zero would pass for the size of a component in very small units.
    snapped = xp.where(abs(root) < 100 * epsilon() * equations.floor / _NEAR_ZERO, 0, root)
    rates, slopes = (abs(part) for part in linearised_at(field, root))
    allowed = xp.maximum(rates, 4 * epsilon() * matmul(slopes, abs(snapped)))
    x = select(xp.all(abs(linearised_at(field, snapped)[0]) <= allowed), snapped, root)
    # A law that was seen near the guess need not hold where the solve has ended.
    terms = matmul(slopes, equations.sizes(root))
    rests = xp.all(rates <= xp.maximum(100 * tol, epsilon() ** 0.5) * terms)
    return x, first_of(
        (~is_valid, RESULTS.invalid_guess),
        (converged & rests, RESULTS.successful),
        (~can_start, RESULTS.nonfinite),
        otherwise=RESULTS.stalled,
    )
