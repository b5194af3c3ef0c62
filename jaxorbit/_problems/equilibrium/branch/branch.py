"""A branch of equilibria, from its first point to its result."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np
from jaxtyping import PyTree

from jaxorbit._backend.arguments import tolerance
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._backend.tiers import in_working_precision, to_host
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.equation_corrector import Zero, stacked, unstacked
from jaxorbit._continuation.follow import (
    Followed,
    Limits,
    describe_unresolved,
    follow,
)
from jaxorbit._continuation.scan import Course
from jaxorbit._continuation.step import STEP_ASIDE
from jaxorbit._continuation.test_functions import Event
from jaxorbit._dynamics.display import Table, Tabulated, describe_system
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.branches import branch_rows, passages
from jaxorbit._problems.common.parameters import with_parameters
from jaxorbit._problems.common.tables import Columns, WithTable, bifurcation_column, table_of
from jaxorbit._problems.common.user_tests import UserTest, WithZeros
from jaxorbit._problems.equilibrium.branch import corners
from jaxorbit._problems.equilibrium.branch.corrector import (
    EquilibriumCorrector,
    EquilibriumPoint,
    local_sizes,
    steady_for,
)
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at, is_supercritical
from jaxorbit._problems.equilibrium.branch.events import without_fading
from jaxorbit._problems.equilibrium.branch.large import LargeEquilibriumCorrector
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.forced import as_equilibrium, as_orbit, steady_field
from jaxorbit._problems.equilibrium.large_steady import LargeSteady
from jaxorbit._problems.equilibrium.steady import Steady


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EquilibriumBranch(Tabulated, WithTable, WithZeros[Bifurcation]):
    """A curve of equilibria, in order along the curve. Its bifurcations are among its points.

    Attributes:
        parameter: The name of the continued parameter.
        values: Its value at each point.
        states: The state at each point: like the guess, with a leading axis.
        stable: Whether each is stable.
        bifurcations: In order along the curve.
        stop_reasons: Why the branch ends, at its first point and at its last.
        unresolved: Ranges (low, high) of the parameter in which the stability changes by more than
            the bifurcations explain, so that one may be missing. It is nearly always empty.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> branch = jo.continue_equilibrium(rest, "rho", (20, 30))
        >>> print(branch.values[[0, -1]], branch.stable[[0, -1]])
        [20. 30.] [ True False]
        >>> print(np.round(branch.at(25)[0].x, 6))
        [ 8.  8. 24.]
    """

    parameter: str
    values: np.ndarray
    states: PyTree
    stable: np.ndarray
    bifurcations: list[Bifurcation]
    stop_reasons: tuple[str, str]
    # The equilibrium that it was followed from, and the course and scale at each point.
    _start: Equilibrium
    _directions: np.ndarray
    _scales: np.ndarray
    _span: float
    _tol: float
    unresolved: tuple[tuple[float, float], ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def _vectors(self) -> np.ndarray:
        return np.column_stack([self._start._structure.layout.flatten(self.states), self.values])

    def at(self, value: float) -> list[Equilibrium]:
        """Every equilibrium of the branch at this value of the parameter, solved there exactly.

        Args:
            value: A value of `parameter`.

        Returns:
            The equilibria, in order along the curve; none if the branch does not reach `value`.

        Raises:
            OrbitError: If one cannot be solved for, as at a branch point.
        """
        corrector, point = self._corrector(), self._point

        try:
            with on_host():
                found = [
                    point(i) if is_on else corrector.between(point(i), point(i + 1), float(value))
                    for i, is_on in passages(self.values, float(value), self.stop_reasons)
                ]
        except NotFound:
            raise OrbitError(
                f"The equilibrium at {self.parameter} = {value} could not be solved for, probably "
                "because it is at a branch point. Ask for a value nearby, or use `bifurcations`."
            ) from None
        return [equilibrium_at(corrector.steady, corrector.structure, one.vector) for one in found]

    def _corrector(self) -> EquilibriumCorrector:
        corrector = corrector_of(self._start, self.parameter, self._span, self._tol)[0]
        corrector.largest = self._scales.max(0)
        return corrector

    def _point(self, i: int) -> EquilibriumPoint:
        return Zero(
            self._vectors[i], self._directions[i], self.values[i], 0.0, True, self._scales[i]
        )

    def _holds(self, vector: np.ndarray) -> bool:
        """Whether the equilibrium with this vector lies on the branch."""
        units = np.column_stack([self._scales, np.full(len(self), self._span)])[1:]
        chords, offsets = (
            np.diff(self._vectors, axis=0) / units,
            (vector - self._vectors[:-1]) / units,
        )
        squares = np.sum(chords**2, 1) + np.finfo(float).tiny
        shares = np.clip(np.sum(chords * offsets, 1) / squares, 0, 1)
        near = np.flatnonzero(np.sum((offsets - shares[:, None] * chords) ** 2, 1) < squares / 16)
        with on_host():
            for i in near.tolist():
                corrector = self._corrector()
                arc = corrector.arc_between(self._point(i), self._point(i + 1))
                corrector.stand_at(arc.start)
                s = arc.along(vector - arc.start.vector)
                if (
                    -1e-6 < s / arc.length < 1 + 1e-6
                    and (own := arc.solve(arc.interpolate(s))).found
                ):
                    beside = min(abs(s), abs(arc.length - s))
                    if np.max(abs(own.vector - vector) / units[i]) < 1e-3 * beside + 10 * self._tol:
                        return True
        return False

    def _solutions(self) -> list[Equilibrium]:
        corrector = self._corrector()
        return [equilibrium_at(corrector.steady, corrector.structure, v) for v in self._vectors]

    def _course(self) -> Course:
        points = unstacked(self._vectors, self._directions, self._scales, self.values)
        return Course(self.values, *self._corrector().arcs_along(points), self._tol)

    def _item(self, arc: Arc, event: Event, test: UserTest) -> Bifurcation:
        point = _bifurcation(cast(EquilibriumCorrector, arc.corrector), self.parameter, event)
        if self._start._field.is_autonomous:
            return dataclasses.replace(point, _test=test)
        # Like the other bifurcations of a map or under forcing, it is one of an orbit.
        orbit = in_working_precision(as_orbit(to_host(point.equilibrium)))
        place = event.kind, self.parameter, point.value
        return Bifurcation(*place, orbit, None, self._span, _test=test.of(as_equilibrium, orbit))

    def _columns(self) -> Columns:
        states = real(self._vectors[:, :-1])
        return table_of(
            {self.parameter: self.values},
            np.full(len(self), np.nan),
            (states, states),
            self._start._structure.components,
            self.stable,
            bifurcation_column(self.values, states, self.bifurcations),
        )

    def _table(self) -> Table:
        name = describe_system(self._start.system).partition("(")[0]
        title = f"Branch of {name}: {len(self)} equilibria, {int(self.stable.sum())} stable"
        firsts = self._vectors[[0, -1], 0]
        rows = branch_rows(self, firsts, lambda point: point._solution._state[0])
        return Table(
            title,
            rows,
            ("", self.parameter, self._start._structure.components.label(0)),
            describe_unresolved(self.unresolved, self.parameter),
        )


@by_kind("field")
def corrector_type(steady: Steady) -> type[EquilibriumCorrector]:
    return LargeEquilibriumCorrector if isinstance(steady, LargeSteady) else EquilibriumCorrector


def corrector_of(
    equilibrium: Equilibrium, parameter: str, span: float, tol: float | None
) -> tuple[EquilibriumCorrector, np.ndarray]:
    """The corrector for the branch through `equilibrium`, and its vector."""
    field, state = to_host((equilibrium._field, equilibrium.x))
    field, structure, slots = with_parameters(field, equilibrium._structure, [parameter])
    steady = steady_for(
        steady_field(field), slots, x := structure.layout.flatten(state), repr(parameter)
    )
    with on_host():
        vector = np.asarray(steady.vector_of(x), float)
    return corrector_type(steady)(steady, structure, vector, span, float(tolerance(tol))), vector


def _bifurcation(corrector: EquilibriumCorrector, parameter: str, event: Event) -> Bifurcation:
    point, span = event.point, corrector.settings.span
    steady, pair, supercritical = corrector.steady, None, None
    if event.kind == "hopf":
        pair = float(point.spectrum.values[event.rank].imag ** 2)
        supercritical = is_supercritical(steady, point.vector, pair, point.scale)
    place = event.kind, parameter, float(point.value), None, event.direction, span
    equilibrium = equilibrium_at(steady, corrector.structure, point.vector)
    sizes = local_sizes(point.vector[:-1], point.scale)
    return Bifurcation(*place, equilibrium, supercritical, pair, sizes)


def _first_point(corrector: EquilibriumCorrector, limits: Limits) -> EquilibriumPoint:
    """The equilibrium solved again, with a direction in which the parameter does not fall."""
    vector, scale = corrector.origin, corrector.first_scale(corrector.origin)
    normal = corrector.across(vector, scale)
    corrector.heading = along = normal / corrector.weights(vector, scale)
    if corners.is_near_corner(corrector, vector, along, scale):
        for way in corners.exits(corrector, vector, along, scale):
            if (
                limits.low
                <= (point := corners.further(corrector, way, vector)).value
                <= limits.high
            ):
                return dataclasses.replace(
                    point, direction=np.copysign(1, point.direction[-1]) * point.direction
                )
    point = corrector.solve_at(vector, vector[-1], scale)
    slope = abs(normal[-1]) / np.sqrt(corrector.weights(vector, scale)[-1])
    if not point.found or slope < by_precision(1e-7, 1e-3):
        # At or near a fold, a plane of constant parameter only grazes the branch.
        point = corrector.solve(vector, normal, scale)
    is_regular = corrector.is_regular(point)
    for shift in (STEP_ASIDE, -STEP_ASIDE):
        value = vector[-1] + shift * limits.span
        if not is_regular and limits.low <= value <= limits.high:
            point = corrector.solve_at(vector, value, scale)
            is_regular = corrector.is_regular(point)
    if not is_regular:
        raise ValueError(
            "No single branch passes through this equilibrium: it is one of a family, as with a "
            "continuous symmetry or a conserved quantity that is not linear, or the field is not "
            "smooth there. Eliminate a component, or start from another value of the parameter."
        )
    return point


def _described(
    corrector: EquilibriumCorrector, start: Equilibrium, parameter: str, followed: Followed
) -> EquilibriumBranch:
    points, events, reasons, unresolved = followed
    vectors, directions, scales = stacked(points)
    return EquilibriumBranch(
        parameter,
        vectors[:, -1],
        corrector.structure.layout.unflatten(real(vectors[:, :-1])),
        np.array([point.spectrum.unstable == 0 for point in points]),
        [_bifurcation(corrector, parameter, event) for event in without_fading(points, events)],
        reasons,
        dataclasses.replace(start, _field=corrector.steady.field, _structure=corrector.structure),
        directions,
        scales,
        corrector.settings.span,
        corrector.tol,
        unresolved,
    )


def steady_branch(
    equilibrium: Equilibrium, parameter: str, limits: Limits, tol: float | None
) -> Iterator[EquilibriumBranch]:
    """That of an autonomous system, at each deadline and at its end."""
    corrector, vector = corrector_of(equilibrium, parameter, limits.span, tol)
    limits.require_within("equilibrium", parameter, float(vector[-1]))
    with on_host():
        stages = follow(corrector, _first_point(corrector, limits), limits, parameter, "equilibria")
    while True:
        with on_host():
            followed = next(stages, None)
        if followed is None:
            return
        yield _described(corrector, equilibrium, parameter, followed)
