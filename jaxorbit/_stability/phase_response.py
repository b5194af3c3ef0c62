"""The infinitesimal phase response."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.tangents import hold_unless
from .._flow.curve import Curve, equally_spaced
from .._flow.stepper import Method
from .._model.precision import by_precision, usual_promotion
from .._model.state import Trajectory, is_traced
from .._orbit.options import max_segments
from .._orbit.orbit import Orbit, for_each, positive_count, require_orbit
from .._shooting.implicit import linearised_segments, response
from .._shooting.problem import Formulation, Problem, Residual, SegmentGrid, Unknowns

_FEWEST_SEGMENTS = 32


def phase_response(orbit: Orbit, n: int) -> Trajectory:
    """The phase response Z at the times of `orbit.sample(n)`, normalised to Z·f = 1.

    A small kick dx at time t advances the oscillation by the time Z(t)·dx. Z is the periodic
    solution of Z' = -Df(x)ᵀ Z, found here as the sensitivity of the period to a gap at t, so it
    is as accurate on an unstable orbit as on a stable one.

    E. Brown, J. Moehlis and P. Holmes, Neural Computation 16 (2004).
    """
    require_orbit(orbit, "phase_response")
    count, size = positive_count("n", n), orbit._structure.layout.size
    if not orbit._curve.field.is_autonomous:
        raise ValueError(
            "A forced system has no phase response, since the forcing sets its phase. Pass an "
            "orbit of a system that does not depend on t."
        )
    if count > max_segments(size):
        raise ValueError(
            f"n={count} is too many for {size} components; pass at most {max_segments(size)}."
        )
    ts, zs = for_each(lambda one: _response(one._curve, one.success, count), orbit)
    if not is_traced(zs) and zs.ndim == 2 and np.isnan(zs).any():
        raise ValueError(
            "This orbit has no phase response: it has a second multiplier of 1, as in a "
            "conservative system or at a fold, so a kick changes its period. Pass an isolated orbit."
        )
    return Trajectory(ts, orbit._structure.layout.unflatten(zs))


@jax.jit(static_argnums=2)
@usual_promotion
def _response(curve: Curve, found: Array, count: int) -> tuple[Array, Array]:
    curve = hold_unless(found, curve)
    stride = -(-_FEWEST_SEGMENTS // count)
    ts, nodes = equally_spaced(curve, found, count * stride)
    times = jnp.linspace(0, 1, len(nodes) + 1, dtype=nodes.dtype)
    accuracy = lax.stop_gradient(curve.accuracy)
    method = Method(curve.method.solver, None) if curve.method.is_adaptive else curve.method
    formulation = Formulation(method, (), "free", (), (), 1, False)
    unused = jnp.zeros(())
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
    grid, unknowns = (
        SegmentGrid(times, accuracy, 1 / accuracy.scale),
        Unknowns(nodes, curve.period[None]),
    )
    shot = linearised_segments((method, ()), curve.field, problem.path(unknowns, ()), grid, found)
    respond = response(problem, grid, unknowns, *shot, ())

    delay = lambda gaps: respond(Residual(gaps, jnp.zeros(1))).scalars[0]
    at_ends = -jax.grad(delay)(jnp.zeros_like(nodes))
    at_start = jax.vjp(lambda x: problem.target(x, unknowns.scalars), nodes[0])[1](at_ends[-1])[0]
    zs = jnp.concatenate([at_start[None], at_ends[:-1]])
    # The median, because f itself is inaccurate at some points of a stiff orbit.
    products = jnp.sum(zs * jax.vmap(curve.field)(ts, nodes), 1)
    exists = found & (jnp.median(abs(products - 1)) < by_precision(1e-5, 1e-2))
    return ts[::stride], jnp.where(exists, zs, jnp.nan)[::stride]
