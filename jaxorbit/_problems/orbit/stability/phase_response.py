"""The infinitesimal phase response."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._backend.tangents import hold_unless
from jaxorbit._backend.tiers import tiered, to_device
from jaxorbit._backend.values import is_traced
from jaxorbit._dynamics.dynamics import require_point_states
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._problems.orbit.options import max_segments
from jaxorbit._problems.orbit.orbit import Orbit, for_each, require_orbit
from jaxorbit._problems.orbit.shooting.derivative import response
from jaxorbit._problems.orbit.shooting.linearised_segments import (
    linearised_segments,
    shot_for_derivatives,
)
from jaxorbit._problems.orbit.shooting.problem import Formulation, Problem, SegmentGrid, Unknowns
from jaxorbit._problems.orbit.shooting.residual import Residual, target
from jaxorbit._propagation.curve import Curve, equally_spaced
from jaxorbit._propagation.runge_kutta.scheme import Scheme

_FEWEST_SEGMENTS = 32


def phase_response(orbit: Orbit, n: int) -> Trajectory:
    """The phase response Z at the times of `orbit.sample(n)`, normalised to Z·f = 1.

    A small kick dx at time t advances the oscillation by the time Z(t)·dx. Z is the periodic
    solution of Z' = -Df(x)ᵀ Z, found here as the sensitivity of the period to a gap at t, so it
    is as accurate on an unstable orbit as on a stable one.

    E. Brown, J. Moehlis and P. Holmes, Neural Computation 16 (2004).

    Args:
        orbit: An isolated orbit of an ODE that does not depend on t.
        n: The number of times.

    Returns:
        The times, and as `xs` the values of Z, structured like the state.

    Raises:
        TypeError: If `orbit` is not an `Orbit`.
        ValueError: If it was not found, belongs to a forced system, a `Map` or a `DelaySystem`,
            or has over 512 components; if `n` is not a positive integer, or too large for the state; or if a second
            multiplier is 1. In a batch or under `jit`, that last gives NaN.

    Example:
        >>> system = jo.systems.VanDerPol()
        >>> orbit = jo.find_orbit(system, [2, 0], 6.7)
        >>> zs, (ts, xs) = jo.phase_response(orbit, 4).xs, orbit.sample(4)
        >>> print(np.round([z @ system(t, x) for z, t, x in zip(zs, ts, xs)], 6))
        [1. 1. 1. 1.]
    """
    require_orbit(orbit, "phase_response")
    require_point_states(orbit._curve.field, "phase_response")
    count, size = positive_count("n", n), orbit._structure.layout.size
    if not orbit._curve.field.is_autonomous:
        raise ValueError(
            "A forced system or a map has no phase response, since a kick cannot shift its phase by "
            "a little. Pass an orbit of an ODE that does not depend on t."
        )
    if size > DENSE_LIMIT:
        raise ValueError(
            f"`phase_response` needs dense Jacobians, and so at most {DENSE_LIMIT} components, not "
            f"{size}. Take the gradient of the period by a parameter that stands for the kick."
        )
    if count > max_segments(size):
        raise ValueError(
            f"n={count} is too many for {size} components; pass at most {max_segments(size)}."
        )
    ts, zs = for_each(lambda one: _response(one._curve, one.success, Static(count)), orbit)
    if not is_traced(zs) and zs.ndim == 2 and np.isnan(zs).any():
        raise ValueError(
            "This orbit has no phase response: it has a second multiplier of 1, as in a "
            "conservative system or at a fold, so a kick changes its period. Pass an isolated orbit."
        )
    return to_device(Trajectory(ts, orbit._structure.layout.unflatten(zs)))


@Kernel
def _kicks(problem: Problem, grid: SegmentGrid, unknowns: Unknowns, segments: tuple) -> Array:
    """How much a kick at each node shortens the period."""
    respond = response(problem, grid, unknowns, segments[0], segments[1], ())
    delay = lambda gaps: respond(Residual(gaps, jnp.zeros(1))).scalars[0]
    at_ends = -jax.grad(delay)(jnp.zeros_like(unknowns.nodes))
    pull_back = jax.vjp(lambda x: target(problem, x, unknowns.scalars), unknowns.nodes[0])[1]
    return jnp.concatenate([pull_back(at_ends[-1])[0][None], at_ends[:-1]])


@tiered()
def _response(curve: Curve, found: Array, count: Static) -> tuple[Array, Array]:
    curve = hold_unless(found, curve)
    stride = -(-_FEWEST_SEGMENTS // count.value)
    ts, nodes = equally_spaced(curve, found, count.value * stride)
    times, accuracy = real(np.linspace(0, 1, len(nodes) + 1)), stop_gradient(curve.accuracy)
    propagator = curve.propagator
    if cast(Scheme, propagator).is_adaptive:
        propagator = propagator.fitted(curve.field)
    formulation, unused = Formulation(propagator, (), "free", (), (), 1, False), real(0)
    problem = Problem(
        curve.field,
        curve.symmetry,
        None,
        nodes[0],
        curve.period,
        unused,
        unused,
        unused,
        formulation,
    )
    grid = SegmentGrid(times, accuracy, 1 / accuracy.scale)
    unknowns = Unknowns(nodes, curve.period[None])
    shoot: Callable[..., tuple] = shot_for_derivatives if xp.on_host else linearised_segments
    segments = shoot((propagator, ()), curve.field, problem.path(unknowns, ()), grid, found)
    zs = _kicks(problem, grid, unknowns, segments)
    # The median, because f itself is inaccurate at some points of a stiff orbit.
    products = xp.sum(zs * rates(curve.field, ts, nodes), 1)
    exists = found & (xp.median(abs(products - 1)) < by_precision(1e-5, 1e-2))
    return ts[::stride], xp.where(exists, zs, np.nan)[::stride]
