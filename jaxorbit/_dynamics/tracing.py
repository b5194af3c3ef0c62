"""From a user's system to its `Dynamics`. Its base class says which kind it is."""

import functools
from collections.abc import Callable

from jaxtyping import Array

from jaxorbit._dynamics.described import Described
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Skeleton
from jaxorbit._dynamics.ode import ODE
from jaxorbit._dynamics.state import Layout


@functools.singledispatch
def dynamics_type(system: object) -> type[Dynamics]:
    return ODE


def trace_system(skeleton: Skeleton, leaves: tuple, layout: Layout) -> Dynamics:
    kind = dynamics_type.dispatch((skeleton.treedef.node_data() or [object])[0])(None)

    def call(system: Callable, t: Array, x: Array) -> tuple:
        if not callable(system) or isinstance(system, type):
            raise TypeError(
                "The system must be callable as `f(t, x)`: a function, or an instance such as "
                f"`Rossler()`. Got {system!r}."
            )
        lasting = system._lasting() if isinstance(system, Described) else system
        return kind.outputs(lasting, layout, t, x)

    return kind.traced(call, skeleton, leaves, layout)
