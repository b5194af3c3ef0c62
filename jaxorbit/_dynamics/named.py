"""Systems that bring their own names, for components and for parameters."""

import abc
import dataclasses
from collections.abc import Iterable

import jax
from jaxtyping import ArrayLike

from jaxorbit._dynamics.system import System


class NamedSystem(System):
    """A system whose state is a flat array with a name for each component."""

    @property
    @abc.abstractmethod
    def state_names(self) -> tuple[str, ...]:
        """In the order of the components."""


@dataclasses.dataclass(frozen=True)
class OwnName:
    """The key of a leaf that goes by this name, without that of the field that holds it."""

    name: str

    def __str__(self) -> str:
        return self.name


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class NamedValues:
    """Parameters in their given order, each a leaf with its `OwnName`."""

    items: dict[str, ArrayLike]

    def tree_flatten(self) -> tuple[Iterable, tuple[str, ...]]:
        return self.items.values(), tuple(self.items)

    def tree_flatten_with_keys(self) -> tuple[list, tuple[str, ...]]:
        return [(OwnName(name), value) for name, value in self.items.items()], tuple(self.items)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable) -> "NamedValues":
        return cls(dict(zip(names, values)))
