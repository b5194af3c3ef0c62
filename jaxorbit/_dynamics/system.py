"""What a user writes to describe an ODE."""

import abc
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree, ScalarLike

if TYPE_CHECKING:
    from jaxorbit._dynamics.declarations import Reset


class System(eqx.Module):
    """An ODE x' = f(t, x), as an Equinox module whose fields are its parameters.

    A subclass defines `__call__` with `jax.numpy`. It may give any of these attributes, each as a
    field or a property.

    Attributes:
        forcing_period: The period of its forcing; None if it has none.
        resets: A list of its `Reset`s.
        angles: The indices of its angles, or `{index: period}`.

    Example:
        >>> class Circle(jo.System):  # its limit cycle has the period 2π / omega
        ...     omega: float = 2.0
        ...     def __call__(self, t, x):
        ...         growth = 1 - x[0] ** 2 - x[1] ** 2
        ...         return [growth * x[0] - self.omega * x[1], growth * x[1] + self.omega * x[0]]
        >>> print(f"{jo.find_orbit(Circle(), [1, 0], 3).period:.6f}")
        3.141593
    """

    @abc.abstractmethod
    def __call__(self, t: ScalarLike, x: PyTree) -> PyTree:
        """The rate of change of `x`, shaped like `x`."""

    def __getattr__(self, name: str) -> PyTree:
        # Not a class attribute: a subclass's field of this name would take it for a default.
        if name == "forcing_period" and not hasattr(type(self), name):
            return None
        return object.__getattribute__(self, name)


def _as_indices(angles: object) -> object:
    """An array would be a parameter, and be traced."""
    if isinstance(angles, jax.core.Tracer):
        return angles
    if isinstance(angles, np.ndarray | np.generic | jax.Array):
        return tuple(np.atleast_1d(np.asarray(angles)).tolist())
    if isinstance(angles, list | tuple) and any(isinstance(v, np.integer) for v in angles):
        return tuple(v.item() if isinstance(v, np.integer) else v for v in angles)
    return angles


class VectorField(System):
    """Adapts a Diffrax-style `f(t, y, args)`. The numbers in `args` are its parameters.

    Attributes:
        f: The function, which returns the rate of change of `y`.
        args: Any pytree. Its numbers are named "args", "args.k" or "args.0".
        forcing_period, resets, angles: As for a `System`. A function of a `Reset` is given `args`
            too if it has a third argument.

    Example:
        >>> def van_der_pol(t, y, args):
        ...     return [y[1], args["mu"] * (1 - y[0] ** 2) * y[1] - y[0]]
        >>> system = jo.VectorField(van_der_pol, {"mu": 1.0})
        >>> print(f"{jo.find_orbit(system, [2, 0], 6.7).period:.6f}")
        6.663287
    """

    f: Callable[[ScalarLike, PyTree, PyTree], PyTree]
    args: PyTree = None
    forcing_period: ScalarLike | None = None
    resets: "Reset | Sequence[Reset] | None" = eqx.field(default=None, kw_only=True)
    angles: ArrayLike | Collection[int] | Mapping[int, ScalarLike] | None = eqx.field(
        default=None, kw_only=True, converter=_as_indices
    )

    def _call_with_args(self, function: Callable, t: ScalarLike, x: PyTree) -> PyTree:
        """The functions of a reset may take `args` too."""
        parameters = inspect.signature(function).parameters.values()
        required = [
            p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
        ]
        return function(t, x, self.args) if len(required) == 3 else function(t, x)

    def __call__(self, t: ScalarLike, x: PyTree) -> PyTree:
        return self.f(t, x, self.args)
