"""Systems that know their own formulas, and so can say what a trace cannot."""

import abc

from jaxtyping import PyTree

from jaxorbit._dynamics.system import System


class Described(System):
    """Its orbits and equilibria are those of what is left once any stimulus is over."""

    @abc.abstractmethod
    def _lasting(self) -> System:
        """The system without a stimulus that ends, or is switched off."""

    @abc.abstractmethod
    def _with_stimulus(self) -> System:
        """The system as it is written, also when it is traced."""

    @abc.abstractmethod
    def _after_stimulus(self, x: PyTree) -> PyTree:
        """The state at the end of the stimulus, from `x` at the start."""

    @abc.abstractmethod
    def _require_variable(self, name: str) -> None:
        """Refuse a parameter that could not change without switching a stimulus on."""

    @abc.abstractmethod
    def _advice(self) -> str:
        """What in the formulas may keep the motion from repeating or resting."""


def advice_on(system: object) -> str:
    return system._advice() if isinstance(system, Described) else ""
