"""The manifolds of a cycle: the iterates of one fundamental domain, forwards or backwards."""

import functools

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.host import Kernel, in_pieces
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._linalg.dense import solve_linear
from jaxorbit._maps.fixed_points import fixed_point
from jaxorbit._maps.map import MapDynamics
from jaxorbit._problems.connection.manifold import (
    Sweep,
    floquet_directions,
    require_dimension,
    swept,
)
from jaxorbit._problems.connection.mesh import extent
from jaxorbit._problems.connection.shots import OFFSET, linear_reach
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.orbit import Orbit

_MOST_NEWTON_STEPS = 40
# Successive starts on a surface turn by the golden angle, so that they fill it evenly.
_TURN = np.pi * (3 - 5**0.5)


@Kernel
def _linearised(field: MapDynamics, xs: Array) -> Array:
    """For each state, the Jacobian with the image as one more column."""

    def both(x: Array) -> Array:
        jacobian, image = jax.jacfwd(lambda x: (field.image(x),) * 2, has_aux=True)(x)
        return jax.numpy.concatenate([jacobian, image[:, None]], 1)

    return jax.vmap(both)(xs)


def _at(field: MapDynamics, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    both = in_pieces(functools.partial(_linearised, field), real(xs))
    return both[..., -1], both[..., :-1]


def _preimages(field: MapDynamics, ys: np.ndarray, xs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """By Newton's method from `xs`, so that a map which folds gives the nearest. NaN if it fails."""
    periods, xs = angle_periods(field, xs[0]), xs.copy()
    is_open = np.isfinite(ys).all(1)
    xs[~is_open] = np.nan
    for _ in range(_MOST_NEWTON_STEPS):
        if not is_open.any():
            break
        images, jacobians = _at(field, xs[is_open])
        misses = ys[is_open] - images
        changes = np.array([*map(solve_linear, jacobians, misses - whole_turns(misses, periods))])
        xs[is_open] += changes
        # The error that is left is about the square of the last change.
        allowed = epsilon() ** 0.6 * np.maximum(abs(xs[is_open]), sizes)
        is_open[is_open] = (abs(changes) > allowed).any(1) & np.isfinite(changes).all(1)
    return np.where(is_open[:, None], np.nan, xs)


def _offsets(logs: np.ndarray, vectors: np.ndarray, count: int) -> np.ndarray:
    """Rows that fill the range which one period takes to a size of 1, on both sides."""
    shares = np.arange(count) / count
    if len(logs) == 1:
        mode = vectors[:, 0].real * np.sign(vectors[abs(vectors[:, 0]).argmax(), 0].real)
        side = np.exp((shares - 1) * abs(logs[0]))[:, None] * mode
    else:
        axes = (vectors[:, 0].real, vectors[:, 0].imag) if vectors.imag.any() else vectors.real.T
        circle = np.column_stack(
            [np.cos(_TURN * np.arange(count)), np.sin(_TURN * np.arange(count))]
        )
        side = (np.exp((shares[:, None] - 1) * abs(logs)) * circle) @ np.array(axes)
    return np.vstack([side, -side])


@swept.register(MapDynamics)
def _swept(
    field: MapDynamics, solution: Orbit | Equilibrium, sign: int, time: float, count: int
) -> Sweep:
    if isinstance(solution, Equilibrium):
        solution = fixed_point(field, solution._structure, solution._state, None)
    orbit = to_host(solution)
    with on_host():
        cycle = orbit._curve.nodes[: round(float(orbit._curve.period))]
        logs, vectors = floquet_directions(orbit, sign)
        require_dimension(sign, len(logs))
        if logs.min() < 2 * np.log(epsilon()) / 3 * len(cycle):
            raise ValueError(
                "A multiplier is zero, so the map cannot be taken backwards along its stable "
                "manifold. Only the unstable one can be had."
            )
        offsets = _offsets(logs, vectors, count)
        widest = offsets[abs(offsets).max(1).argmax()]
        rate = max(abs(1 - np.exp(logs / len(cycle))).min(), epsilon())
        offsets *= linear_reach(field, cycle[0], widest, rate)
        sizes = extent(np.vstack([offsets, cycle - cycle[0]]))
        states = [real(cycle[0] + by_precision(*OFFSET) * offsets)]
        for step in range(1, int(time) + 1):
            if sign > 0:
                states.append(_at(field, states[-1])[0])
                continue
            # Where it was a period later is on the same sheet of the inverse.
            near = states[-len(cycle)] if step >= len(cycle) else 0 * states[0] + cycle[-step]
            states.append(_preimages(field, states[-1], np.nan_to_num(near), sizes))
    lengths = np.isfinite(paths := np.stack(states, 1)).all(2).cumprod(1).sum(1)
    return [(real(sign * np.arange(n)), path[:n]) for path, n in zip(paths, lengths)]
