"""The propagators of an ODE, and the choice among them."""

import dataclasses
import functools

import diffrax
import numpy as np
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._dynamics.products import Products
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.eigenvalues.periodic_qr import Lap
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE, shoot_large
from jaxorbit._propagation.matrix_free.steps import Motion
from jaxorbit._propagation.mesh import Accuracy, max_steps
from jaxorbit._propagation.propagator import Propagator
from jaxorbit._propagation.runge_kutta.bundle import SMALL_STATE, WithParameters
from jaxorbit._propagation.runge_kutta.dense import prepare_shot, shoot_by, with_halves
from jaxorbit._propagation.runge_kutta.flow import EventLog, flow
from jaxorbit._propagation.runge_kutta.frames import step_by_step
from jaxorbit._propagation.runge_kutta.integrator import Integrand
from jaxorbit._propagation.runge_kutta.radau import Radau9
from jaxorbit._propagation.runge_kutta.scheme import (
    DEFAULT_SCHEME,
    STIFF_SCHEME,
    Scheme,
    choose_scheme,
    solver_name,
)
from jaxorbit._propagation.shot import Path, Plan, Shot


class RungeKutta(Scheme, Propagator):
    """Explicit or implicit, as its scheme is."""

    @property
    def may_be_held_back(self) -> bool:  # type: ignore[override]
        return not self.is_implicit

    def shoot(self, field: Dynamics, path: Path, plan: Plan, halved: Array | None = None) -> Shot:
        return shoot_by(Integrand(WithParameters(), self, False), field, path, plan, halved)

    def linearise(self, field: Dynamics, slots: tuple[Slot, ...], path: Path, plan: Plan) -> Shot:
        return shoot_by(Integrand(WithParameters(slots), self, True), field, path, plan)

    def record(
        self,
        field: Dynamics,
        slots: tuple[Slot, ...],
        path: Path,
        plan: Plan,
        *,
        probes: bool = False,
    ) -> Shot:
        motion = Motion(field, slots, path.inputs)
        return shoot_large(motion, self, path.nodes, plan, records=True, probes=probes)

    def advance(
        self,
        field: Dynamics,
        x: Array,
        span: tuple[Array, Array, Array],
        accuracy: Accuracy,
        *,
        bounded: bool,
        log: EventLog | None = None,
        most_steps: Array | None = None,
    ) -> PyTree:
        return flow(
            self, field, x, *span, accuracy, bounded=bounded, log=log, most_steps=most_steps
        )

    def carry_frame(
        self, curve: Curve, tolerance: Array, active: Array, bounded: bool, lap: Lap
    ) -> Lap:
        return step_by_step(curve, tolerance, active, bounded, lap)

    def for_sampling(self, curve: Curve) -> Curve:
        """The nodes were corrected to a mesh of half steps, which the states between should match."""
        accuracy = curve.accuracy._replace(tolerance=curve.accuracy.tolerance / 8)
        return dataclasses.replace(curve, accuracy=accuracy)

    def extent(self, field: Dynamics, shot: Shot, guess: Array, known: Array | None) -> Array:
        return shot.high - shot.low

    def carried_scale(self, scale: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The orbit's size times each component's largest share so far, which may pass through zero."""
        return np.maximum(scale * (own.max() / scale.max()), own)

    def fitted(self, field: Dynamics) -> "RungeKutta":
        return for_ode(field, Scheme(self.solver, None) if self.is_adaptive else DEFAULT_SCHEME)

    def vectorises(self, field: Dynamics) -> bool:
        return field.size <= SMALL_STATE and self.tableau is not None

    def prepare(self, field: Dynamics, slots: tuple[Slot, ...]) -> None:
        prepare_shot(field, self, slots, tangents=True)
        prepare_shot(field, self, (), tangents=False)


class WithEvents(RungeKutta):
    """Through switches and resets, which happen to one entry of a batch at a time."""

    def vectorises(self, field: Dynamics) -> bool:
        return False


class MatrixFree(RungeKutta):
    """The host steps with sparse factors or products. Under a trace it is its dense parent."""

    is_matrix_free = True

    def shoot(self, field: Dynamics, path: Path, plan: Plan, halved: Array | None = None) -> Shot:
        if not xp.on_host:
            return super().shoot(field, path, plan, halved)
        shot = shoot_large(
            Motion(field, (), path.inputs), self, path.nodes, plan, halved=bool(halved)
        )
        return with_halves(shot, halved)

    def linearise(self, field: Dynamics, slots: tuple[Slot, ...], path: Path, plan: Plan) -> Shot:
        if not xp.on_host:
            return super().linearise(field, slots, path, plan)
        shot = self.record(field, slots, path, plan, probes=True)
        return shot._replace(extra=shot.extra.jacobians(len(path.nodes), len(path.inputs)))

    def prepare(self, field: Dynamics, slots: tuple[Slot, ...]) -> None:
        Products(field).prepare()


@by_kind()
def for_ode(field: Dynamics, scheme: Scheme) -> RungeKutta:
    """The one place that tells small from large, and smooth from switching."""
    if field.features.has_events:
        return _made(WithEvents, scheme)
    is_large = field.size > (SMALL_STIFF_STATE if type(scheme.solver) is Radau9 else DENSE_LIMIT)
    return _made(MatrixFree if is_large else RungeKutta, scheme)


@functools.lru_cache(maxsize=64)
def _made(kind: type[RungeKutta], scheme: Scheme) -> RungeKutta:
    """Kept, since each has to ask Diffrax about its solver."""
    return kind(scheme.solver, scheme.steps)


def explicit_propagator(field: Dynamics) -> RungeKutta:
    return for_ode(field, DEFAULT_SCHEME)


def stiff_propagator(field: Dynamics) -> RungeKutta:
    return for_ode(field, STIFF_SCHEME)


def is_stiff_default(propagator: Propagator) -> bool:
    """Whether it is what a stiff system is handed to."""
    return type(propagator.solver) is Radau9 and propagator.steps is None


@by_kind()
def propagator_for(
    field: Dynamics, solver: diffrax.AbstractSolver | None = None, steps: int | None = None
) -> Propagator:
    """From a user's options, which it checks. Another kind of system registers its own."""
    scheme = choose_scheme(solver, steps)
    _check_large_scheme(field.size, scheme)
    return for_ode(field, scheme)


def _check_large_scheme(size: int, scheme: Scheme) -> None:
    if size > DENSE_LIMIT and scheme.tableau is None and scheme != STIFF_SCHEME:
        raise ValueError(
            f"{solver_name(scheme.solver)} would need dense matrices, and the state has {size} "
            f"components. Above {DENSE_LIMIT}, pass an explicit Runge-Kutta `solver`; or None, which "
            "takes an implicit scheme with sparse matrices if the system is stiff."
        )
    if size > DENSE_LIMIT and (scheme.steps or 0) > max_steps(size):
        raise ValueError(
            f"steps={scheme.steps} is too many to keep for {size} components. Pass at most "
            f"{max_steps(size)}, or None to fit a mesh."
        )
