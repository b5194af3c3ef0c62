"""What a user writes to describe an ODE."""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import PyTree


class System(eqx.Module):
    """An ODE x' = f(t, x), as an Equinox module whose fields are its parameters.

    A periodically forced system also gives `forcing_period`, as a field or a property. Likewise
    `resets` lists its `Reset`s, and `angles` the indices of its angles, or `{index: period}`.
    """

    @abc.abstractmethod
    def __call__(self, t: Any, x: PyTree) -> PyTree:
        """The rate of change of `x`, shaped like `x`."""

    def __getattr__(self, name: str) -> Any:
        # Not a class attribute: a subclass's field of this name would take it for a default.
        if name == "forcing_period" and not hasattr(type(self), name):
            return None
        return object.__getattribute__(self, name)


class VectorField(System):
    """Adapts a Diffrax-style `f(t, y, args)`. The numbers in `args` are its parameters."""

    f: Callable[[Any, PyTree, Any], PyTree]
    args: PyTree = None
    forcing_period: Any = None
    resets: Any = eqx.field(default=None, kw_only=True)
    angles: Any = eqx.field(default=None, kw_only=True)

    def _call_with_args(self, function: Callable, t: Any, x: PyTree) -> Any:
        """The functions of a reset may take `args` too."""
        parameters = inspect.signature(function).parameters.values()
        required = [
            p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
        ]
        return function(t, x, self.args) if len(required) == 3 else function(t, x)

    def __call__(self, t: Any, x: PyTree) -> PyTree:
        return self.f(t, x, self.args)
