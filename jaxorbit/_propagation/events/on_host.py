"""Events that the host takes, between two calls of a kernel that only steps.

The logic of events is most of what such a kernel would hold, with dozens of copies of the field.
NumPy needs some milliseconds for each event, so they move into the kernels once there were many.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.host import Kernel, Static, tally
from jaxorbit._backend.tiers import Account, account_of
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot, write
from jaxorbit._propagation.events.modes import Crossing, jump

# So many take as long as compiling them into the kernels would; and so many more for each
# operation of the field.
_MOST_EVENTS, _PER_OPERATION = 200, 4

_T = TypeVar("_T")


def _account(field: Dynamics) -> Account:
    return account_of((__name__, field.program))


def takes_events(field: Dynamics) -> bool:
    most = _MOST_EVENTS + _PER_OPERATION * field.program.length
    return field.features.has_events and _account(field).entries < most


def after_event(field: Dynamics, take: Callable[[_T], _T], now: _T) -> _T:
    """`take(now)`, in the types that the kernel was compiled for."""
    _account(field).entries += 1
    # It has a tier of its own, and is no reason to compile a whole solve.
    spent = tally.python
    later = jax.tree.map(lambda new, old: np.asarray(new, old.dtype), take(now), now)
    tally.python = spent
    return later


@Kernel
def _linearised_jump(
    slots: Static, field: Dynamics, crossing: Crossing, time: Array, x: Array, inputs: Array
) -> tuple[Array, Array]:
    def jumped(both: Array) -> tuple[Array, Array]:
        y, z = both[: len(x)], both[len(x) :]
        return (jnp.append(*jump(write(field, slots.value, z[1:]), crossing, z[0] * time, y)),) * 2

    return jax.jacfwd(jumped, has_aux=True)(jnp.append(x, inputs))[::-1]


def linearised_jump(
    field: Dynamics, slots: tuple[Slot, ...], crossing: Crossing, *place: Array
) -> tuple[Array, Array]:
    """The state and the delay that `jump` gives, in one vector; and its Jacobian by the state and
    the inputs. `place` is the share of the period, the state and the inputs."""
    return _linearised_jump(Static(slots), field, crossing, *place)
