"""The way back from a solution's arrays to the user's own objects."""

import dataclasses

from jaxorbit._dynamics.components import Components
from jaxorbit._dynamics.function import Skeleton
from jaxorbit._dynamics.state import Layout


@dataclasses.dataclass(frozen=True)
class UserStructure:
    """How to turn an orbit's arrays back into the user's own objects."""

    layout: Layout
    system: Skeleton
    symmetry: Skeleton | None

    @property
    def components(self) -> Components:
        return Components.of(self.layout, self.system.treedef.unflatten(self.system.rest))
