"""The shooting problem: what is given, and what is unknown."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.function import Function
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.pointwise import forcing_period
from jaxorbit._dynamics.totals import Totals
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.shot import Path

# "forced": the period is a set multiple of the system's forcing period.
PeriodKind = Literal["free", "given", "forced"]


class Unknowns(NamedTuple):
    nodes: Float[Array, "segments state"]
    # The period if it is free, then the freed parameters of the system and of the symmetry.
    scalars: Float[Array, " scalars"]

    def plus(self, change: "Unknowns") -> "Unknowns":
        return Unknowns(self.nodes + change.nodes, self.scalars + change.scalars)


class SegmentGrid(NamedTuple):
    """What the residual depends on besides the problem and the unknowns."""

    times: Float[Array, " segments+1"]
    accuracy: Accuracy
    # The inner product of the phase condition; zero lets the phase drift.
    phase_metric: Float[Array, " state"]
    # Those of the totals that this path keeps, where they are not simply the formulation's.
    weights: Float[Array, "totals state"] | None = None

    @property
    def in_use(self) -> Array:
        return self.times[:-1] < 1

    @property
    def is_last(self) -> Array:
        return self.in_use & (self.times[1:] >= 1)


class Planes(NamedTuple):
    """Linear conditions on the flattened unknowns. They stand in for the phase condition."""

    normals: Float[Array, "planes unknowns"]
    origin: Float[Array, " unknowns"]


@dataclasses.dataclass(frozen=True)
class Formulation:
    """The static part of a problem."""

    propagator: Propagator
    fixed: tuple[int, ...]
    period: PeriodKind
    free_system: tuple[Slot, ...]
    free_symmetry: tuple[Slot, ...]
    closure_points: int
    splits_segments: bool
    # What the orbit conserves, and keeps at its values for the guess.
    totals: Totals | None = None
    # Whether `tol` is only the default, and gives way to the rounding in a stiff field.
    yields_to_rounding: bool = False
    # Whether a solve of one segment ends, as if out of iterations, where it would have cut it.
    stops_at_cuts: bool = False
    # Whether it is one of a batch of uneven solves. See `solve_queued`.
    is_queued: bool = False

    @property
    def is_network(self) -> bool:
        return self.propagator.is_implicit or self.totals is not None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    field: Dynamics
    symmetry: Function | None
    constraints: Function | None
    # The guess: it holds the fixed components, and anchors the phase condition.
    start: Float[Array, " state"]
    period: Array
    tol: Array
    max_iterations: Array
    max_steps: Array
    formulation: Formulation = dataclasses.field(metadata={"static": True})
    planes: Planes | None = None
    # If the guess is an orbit: those of its mesh, and its sizes.
    refinements: Array = np.int32(0)
    known_scale: Array | None = None
    # Whether rest under forcing is a solution. Those sizes then stand in for its motion.
    may_rest: Array | None = None
    # Whether it is forced, and its guess is no more than a point, whose motion may settle.
    may_settle: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def is_fixed(self) -> np.ndarray:
        is_fixed = np.zeros(self.field.size, bool)
        is_fixed[list(self.formulation.fixed)] = True
        return is_fixed

    @property
    def has_phase_condition(self) -> bool:
        return self.field.is_autonomous and not self.formulation.fixed and self.planes is None

    @property
    def scalar_count(self) -> int:
        count = (self.formulation.period == "free") + _parameters.count(
            self.field, self.formulation.free_system
        )
        if self.symmetry is not None:
            count += _parameters.count(self.symmetry, self.formulation.free_symmetry)
        return count

    def first_scalars(self) -> Array:
        parts = [self.period[None]] if self.formulation.period == "free" else []
        parts.append(_parameters.read(self.field, self.formulation.free_system))
        if self.symmetry is not None:
            parts.append(_parameters.read(self.symmetry, self.formulation.free_symmetry))
        return xp.concatenate(parts)

    def resolve(self, scalars: Array) -> tuple[Dynamics, Function | None, Array]:
        """The system, symmetry and period that `scalars` stand for."""
        period, symmetry = self.period, self.symmetry
        if self.formulation.period == "free":
            period, scalars = scalars[0], scalars[1:]
        field = _parameters.write(self.field, self.formulation.free_system, scalars)
        if symmetry is not None:
            used = _parameters.count(field, self.formulation.free_system)
            symmetry = _parameters.write(symmetry, self.formulation.free_symmetry, scalars[used:])
        if self.formulation.period == "forced":
            # A symmetry can undo half a cycle of the forcing.
            parts = 1 if symmetry is None else 2
            cycles = stop_gradient(xp.round(parts * period / forcing_period(self.field)))
            period = xp.maximum(cycles, 1) / parts * forcing_period(field)
        return field, symmetry, period

    def pin(self, unknowns: Unknowns) -> Unknowns:
        """`unknowns` with the fixed components as guessed."""
        pinned = (np.arange(len(unknowns.nodes)) == 0)[:, None] & self.is_fixed
        return unknowns._replace(nodes=xp.where(pinned, self.start, unknowns.nodes))

    def path(self, unknowns: Unknowns, slots: tuple[Slot, ...]) -> Path:
        """What a shot starts from. Its inputs are the period and the parameters in `slots`."""
        field, _, period = self.resolve(unknowns.scalars)
        return Path(unknowns.nodes, xp.append(period, _parameters.read(field, slots)))
