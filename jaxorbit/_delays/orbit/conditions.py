"""What a user asks of an orbit besides that it closes: `fix` and `constraints`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.primitives import type_of
from jaxorbit._delays.mesh import DEGREE, Profile
from jaxorbit._delays.orbit.curves import accuracy_of, node_times
from jaxorbit._problems.orbit.shooting.problem import Problem
from jaxorbit._propagation.mesh import Accuracy

# Without constraints the host pads a mesh to this many intervals, or its multiples by 8.
_SHARED_ROOM = 256


def has_conditions(problem: Problem, holds_period: bool) -> bool:
    return bool(problem.constraints is not None or problem.formulation.fixed or holds_period)


def room_of(problem: Problem) -> int | None:
    """The intervals for which any constraints were traced."""
    if problem.constraints is None:
        return None
    # Its last inputs are the nodes, their times, the period and the accuracy.
    nodes = problem.constraints.program.jaxpr.invars[-3 - len(Accuracy._fields)]
    return type_of(nodes).shape[0] // DEGREE


def conditions(problem: Problem, holds_period: bool, profile: Profile, scalars: Array) -> Array:
    """Their values. For traces."""
    field, _, period = problem.resolve(scalars)
    fixed = np.array(problem.formulation.fixed, np.int32)
    parts = [(profile.at(jnp.zeros(1, period.dtype))[0] - problem.start)[fixed]]
    parts += [(period - problem.period)[None]] if holds_period else []
    if problem.constraints is not None:
        edges, nodes = profile.with_spares(room_of(problem) or 0)
        accuracy = accuracy_of(nodes, problem.tol, 1 + 0 * nodes[0])
        parts.append(problem.constraints(field, None, nodes, node_times(edges), period, accuracy))
    return jnp.concatenate(parts)


@Kernel
def _linearised(problem: Problem, holds_period: Static, profile: Profile, scalars: Array) -> tuple:
    values = lambda *unknowns: (conditions(problem, holds_period.value, *unknowns),) * 2
    return jax.jacrev(values, (0, 1), has_aux=True)(profile, scalars)


def linearised_conditions(
    problem: Problem, holds_period: bool, profile: Profile, scalars: Array, *, edges_move: bool
) -> tuple[Array, Array]:
    """Their values, and their rows by the unknowns."""
    count, room = profile.count, room_of(problem) or _SHARED_ROOM
    while room < count:
        room *= 8
    given = profile.with_spares(room) if xp.on_host else profile
    (by_profile, by_scalars), values = _linearised(problem, Static(holds_period), given, scalars)

    def folded(rows: Array, last: int) -> Array:
        """The first node and the spare ones are copies of the last."""
        copies = rows[:, :1] + xp.sum(rows[:, last:], 1)[:, None]
        return xp.concatenate([rows[:, 1:last], copies], 1)

    rows = folded(by_profile.nodes, DEGREE * count)
    if edges_move:
        is_edge = np.arange(DEGREE * count)[None] % DEGREE == DEGREE - 1
        by_times = xp.where(is_edge, xp.repeat(folded(by_profile.edges, count), DEGREE, 1), 0)
        rows = xp.concatenate([rows, by_times[..., None]], -1)
    return values, xp.concatenate([rows.reshape(len(values), -1), by_scalars], 1)
