"""The names of a state's components: a model's own, or the keys and fields of a pytree."""

import dataclasses
import operator
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxorbit._dynamics.named import NamedSystem
from jaxorbit._dynamics.state import Layout

_MOST_LISTED = 24


def _names_in(layout: Layout) -> Iterator[str | None]:
    """As in "v", "cell.v", "u[3]" and "z.real"; None where no key or field leads to it."""
    leaves = jax.tree.leaves_with_path(layout.treedef.unflatten(range(len(layout.shapes))))
    for (path, _), shape, is_complex in zip(leaves, layout.shapes, layout.is_complex):
        is_named = any(
            isinstance(k, jax.tree_util.DictKey | jax.tree_util.GetAttrKey) for k in path
        )
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        for index in np.ndindex(shape):
            entry = f"{name}[{','.join(map(str, index))}]" if index else name
            for part in (".real", ".imag") if is_complex else ("",):
                yield entry + part if is_named else None


@dataclasses.dataclass(frozen=True)
class Components:
    """One name, or None, for each place in the flattened state."""

    names: Sequence[str | None]

    @classmethod
    def of(cls, layout: Layout, system: object = None) -> "Components":
        return cls(system.state_names if isinstance(system, NamedSystem) else [*_names_in(layout)])

    @property
    def size(self) -> int:
        return len(self.names)

    def label(self, index: int) -> str:
        return self.names[index] or f"x[{index % self.size}]"

    def listed(self) -> str:
        """For an error: how components are picked."""
        known = [name for name in self.names if name is not None]
        more = f" and {len(known) - _MOST_LISTED} more" * (len(known) > _MOST_LISTED)
        names = f", or a name: {', '.join(known[:_MOST_LISTED])}{more}" if known else ""
        return f"Use 0 to {self.size - 1}{names}."

    def under(self, name: str) -> list[int]:
        """The component of this name; or all of the array, or the part of the state, that has it."""
        if name in self.names:
            return [self.names.index(name)]
        is_part = lambda own: own is not None and own.startswith((f"{name}.", f"{name}["))
        return [index for index, own in enumerate(self.names) if is_part(own)]

    def index(self, component: object) -> int:
        """Of the one component with this name or index."""
        if isinstance(component, int | np.integer) and -self.size <= component < self.size:
            return operator.index(component) % self.size
        found = self.under(component) if isinstance(component, str) else []
        if len(found) > 1:
            example = self.names[found[0]]
            raise ValueError(
                f"{component!r} is {len(found)} components. Pick one, as in {example!r}."
            )
        if not found:
            raise ValueError(f"There is no component {component!r}. {self.listed()}")
        return found[0]
