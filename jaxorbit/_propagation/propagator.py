"""How the library moves a state through time."""

import abc
from typing import TYPE_CHECKING

import diffrax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._linalg.eigenvalues.periodic_qr import Lap
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.shot import Path, Plan, Shot

if TYPE_CHECKING:
    from jaxorbit._propagation.curve import Curve
    from jaxorbit._propagation.runge_kutta.flow import EventLog


class Propagator(abc.ABC):
    """Where a state goes in a given time, and the derivative of that.

    It is chosen once, by `propagator_for`, and is a static and hashable part of every program. Its
    methods run on the host and under a trace, unless they say otherwise.
    """

    # As the user's options gave them.
    solver: diffrax.AbstractSolver | None
    steps: int | None
    # Whether the host takes its derivatives from `record`.
    is_matrix_free = False
    # Whether fast decays could hold it back, so that `stiff_propagator` would do better.
    may_be_held_back = False
    # Whether a segment may end at any time, so that a solve can cut one that is too unstable.
    may_cut = True

    @abc.abstractmethod
    def shoot(self, field: Dynamics, path: Path, plan: Plan, halved: Array | None = None) -> Shot:
        """Every segment. Where `halved` holds, `extra` is the ends from a second computation, which
        differ from the first by its error. Not differentiable."""

    @abc.abstractmethod
    def linearise(self, field: Dynamics, slots: tuple[Slot, ...], path: Path, plan: Plan) -> Shot:
        """`extra` is each end's Jacobian by its start, the period, and the parameters in `slots`,
        whose values are among the path's inputs. Not differentiable."""

    @abc.abstractmethod
    def record(
        self,
        field: Dynamics,
        slots: tuple[Slot, ...],
        path: Path,
        plan: Plan,
        *,
        probes: bool = False,
    ) -> Shot:
        """`extra` is a `Tape` of the same Jacobians. If it `probes`, its steps also resolve what
        the path does not excite. For the host."""

    @abc.abstractmethod
    def advance(
        self,
        field: Dynamics,
        x: Array,
        span: tuple[Array, Array, Array],
        accuracy: Accuracy,
        *,
        bounded: bool,
        log: "EventLog | None" = None,
        most_steps: Array | None = None,
    ) -> PyTree:
        """The state at the end of a `span` within one segment: its start, its duration and the
        period. With a `log`, also that with the events added. It is for traces, and if `bounded`,
        can be differentiated to any order."""

    @abc.abstractmethod
    def carry_frame(
        self, curve: "Curve", tolerance: Array, active: Array, bounded: bool, lap: Lap
    ) -> Lap:
        """`lap` at the end of the period, with a last frame of NaN if that is not reached."""

    @abc.abstractmethod
    def for_sampling(self, curve: "Curve") -> "Curve":
        """`curve`, in the form from which its states are given to a user."""

    @abc.abstractmethod
    def extent(self, field: Dynamics, shot: Shot, guess: Array, known: Array | None) -> Array:
        """The size of each component's motion, against which errors are measured. The solve began
        at `guess`, and may have `known` the sizes of a similar orbit."""

    @abc.abstractmethod
    def carried_scale(self, scale: np.ndarray, own: np.ndarray) -> np.ndarray:
        """That of a branch, after a point with its `own`."""

    def segments(self, curve: "Curve", usual: int) -> int:
        """Into how many equal segments to cut `curve`: the `usual` number, if any will do."""
        return usual

    def fitted(self, field: Dynamics) -> "Propagator":
        """The nearest one for `field` that fits its own mesh."""
        return self

    def vectorises(self, field: Dynamics) -> bool:
        """Whether the entries of a batch are faster side by side than one after another."""
        return False

    def prepare(self, field: Dynamics, slots: tuple[Slot, ...]) -> None:  # noqa: B027
        """Start compiling the host's kernels, so that several compile side by side."""

    @property
    def is_implicit(self) -> bool:
        return False

    @property
    def order(self) -> int:
        return 1
