"""From a guess to an equilibrium: damped Newton steps, and if those stall, steps in time first.

The damping is by Deuflhard's natural monotonicity test, which the units of the rates do not enter.
"""

from typing import Any, NamedTuple

from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import first_of, select, when, while_loop
from jaxorbit._backend.precision import by_precision, epsilon, integer, real
from jaxorbit._dynamics.function import Field
from jaxorbit._dynamics.laws import Laws, sizes_of
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.equilibrium.jacobians import inverse_of, is_finite, linearised_at, spread
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE

# Enough for a triple root, which each step brings only a third nearer.
_MOST_ITERATIONS = 200
_LEAST_DAMPING = 1e-6
# A component that ends near zero is measured against this share of its guess.
_NEAR_ZERO = 1e-3
# A step in time changes no component by more than this share of its size.
_LONGEST_MOVE = 0.5


class _Equations(NamedTuple):
    field: Field
    laws: Laws
    floor: Array
    tol: Array

    def at(self, x: Array) -> tuple[Array, Array]:
        return self.laws.applied(x, *linearised_at(self.field, x))

    def sizes(self, x: Array) -> Array:
        return xp.maximum(abs(x), self.floor)


class _Newton(NamedTuple):
    x: Array
    damping: Array
    iterations: Array
    converged: Array


def _newton_step(equations: _Equations, now: _Newton) -> _Newton:
    value, jacobian = equations.at(now.x)
    sizes = equations.sizes(now.x)
    inverse = inverse_of(jacobian, sizes)
    change = -matmul(inverse, value)
    terms = matmul(abs(jacobian), sizes)
    rounding = 8 * epsilon() * spread(inverse, terms)
    allowed = equations.tol * sizes + xp.minimum(
        rounding, by_precision(1e-7, 1e-2) * sizes / _NEAR_ZERO
    )
    # The second test is for what a singular Jacobian cannot see.
    unexplained = abs(value + matmul(jacobian, change))
    converged = xp.all((abs(change) <= allowed) & (unexplained <= equations.tol * terms))

    trial = now.x + xp.where(converged, 1, now.damping) * change
    reach = xp.maximum(abs(now.x), equations.floor / _NEAR_ZERO)
    length = lambda change: xp.sqrt(xp.sum((change / reach) ** 2))
    left = length(matmul(inverse, equations.at(trial)[0]))
    gains = left < (1 - now.damping / 4) * length(change)
    damping = xp.where(gains, xp.minimum(4 * now.damping, 1), now.damping / 3)
    moves = gains | (converged & xp.isfinite(left))
    return _Newton(select(moves, trial, now.x), damping, now.iterations + 1, converged)


def _newton(equations: _Equations, x: Array) -> _Newton:
    unfinished = lambda now: (
        ~now.converged & (now.damping > _LEAST_DAMPING) & (now.iterations < _MOST_ITERATIONS)
    )
    first = _Newton(x, real(1), integer(0), xp.asarray(False))
    return while_loop(unfinished, lambda now: _newton_step(equations, now), first)


def _relaxed(equations: _Equations, x: Array) -> Array:
    """Implicit Euler steps that lengthen until they are Newton's. They pass its dead ends."""
    reach = lambda x: xp.maximum(abs(x), equations.floor / _NEAR_ZERO)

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
    return while_loop(lambda carry: carry[2] < _MOST_ITERATIONS, advance, first)[0]


def _first_sizes(guess: Array, jacobian: Any) -> Array:
    """On a grid, a value that is nearly zero by chance takes its size from its neighbours."""
    if len(guess) <= SMALL_STIFF_STATE:
        return sizes_of(guess)
    entries = abs(jacobian)
    inherited = xp.fmin(matmul(entries, abs(guess)) / entries.diagonal(), xp.max(abs(guess)))
    return xp.maximum(sizes_of(guess), _NEAR_ZERO * inherited)


def solve(field: Field, laws: Laws, guess: Array, tol: Array) -> tuple[Array, Array]:
    """The equilibrium and a member of `RESULTS`. Not differentiable."""
    value, jacobian = linearised_at(field, guess)
    equations = _Equations(field, laws, _NEAR_ZERO * _first_sizes(guess, jacobian), tol)
    is_valid = xp.all(xp.isfinite(guess))
    can_start = xp.all(xp.isfinite(value)) & is_finite(jacobian)
    now = _newton(equations, guess)
    again = lambda: _newton(equations, _relaxed(equations, guess))
    now = when(~now.converged & can_start, again, now)

    # What is left of a zero would pass for the size of a component in very small units.
    snapped = xp.where(abs(now.x) < 100 * epsilon() * equations.floor / _NEAR_ZERO, 0, now.x)
    rates, slopes = (abs(part) for part in linearised_at(field, now.x))
    allowed = xp.maximum(rates, 4 * epsilon() * matmul(slopes, abs(snapped)))
    x = select(xp.all(abs(linearised_at(field, snapped)[0]) <= allowed), snapped, now.x)
    # A law that was seen near the guess need not hold where the solve has ended.
    terms = matmul(slopes, equations.sizes(now.x))
    rests = xp.all(rates <= xp.maximum(100 * tol, epsilon() ** 0.5) * terms)
    return x, first_of(
        (~is_valid, RESULTS.invalid_guess),
        (now.converged & rests, RESULTS.successful),
        (~can_start, RESULTS.nonfinite),
        otherwise=RESULTS.stalled,
    )
