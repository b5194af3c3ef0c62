"""What a user writes to describe a system with a mass matrix."""

from jaxorbit._dynamics.system import System
from jaxorbit._dynamics.tracing import dynamics_type
from jaxorbit._implicit.dynamics import ImplicitDynamics


class ImplicitSystem(System):
    """M(t, x) x' = f(t, x), or d/dt q(t, x) = f(t, x), as an Equinox module.

    A subclass defines `__call__` as f, and one of `mass` and `charge`. M may be singular, and then
    some of the equations are algebraic. They must have index 1: given M x, they determine the rest
    of the state. A guess need not satisfy them. There are as many multipliers and eigenvalues as M
    has rank.

    Attributes:
        mass: A method `(t, x)`, or an array, that gives M: a matrix on the flattened state, which may
            be a sparse one of JAX or SciPy, or its diagonal, shaped like the state.
        charge: A method `(t, x)` that gives q, shaped like the state.
        forcing_period, resets, angles: As for a `System`.

    Example:
        >>> class Divider(jo.ImplicitSystem):  # a capacitor behind two resistors of 1/2
        ...     forcing_period = 2 * np.pi
        ...     def __call__(self, t, x):
        ...         middle, out = x
        ...         return [jnp.cos(t) + out - 2 * middle, 2 * (middle - out)]
        ...     def mass(self, t, x):
        ...         return [0.0, 1.0]
        >>> orbit = jo.find_orbit(Divider(), [0, 0])
        >>> print(np.round(orbit.x0, 6), np.round(jo.floquet(orbit).exponents.real, 6))
        [0.75 0.5 ] [-1.]
    """


dynamics_type.register(ImplicitSystem, lambda system: ImplicitDynamics)
