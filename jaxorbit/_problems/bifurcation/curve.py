"""`continue_bifurcation`, and its result."""

import dataclasses
from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import ScalarLike

from jaxorbit._backend.arguments import tolerance
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.equation_corrector import stacked, unstacked
from jaxorbit._continuation.follow import checked_limits, describe_unresolved, follow
from jaxorbit._continuation.scan import Course
from jaxorbit._continuation.test_functions import Event
from jaxorbit._dynamics.display import Table, Tabulated, describe_system, shown_rows
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._problems.bifurcation.condition_curves import (
    EquilibriumConditionCurve,
    OrbitConditionCurve,
)
from jaxorbit._problems.bifurcation.curve_corrector import TwoParameterCorrector
from jaxorbit._problems.bifurcation.curve_events import CurvePoint
from jaxorbit._problems.bifurcation.equilibrium_curves import EquilibriumCurve
from jaxorbit._problems.bifurcation.orbit_curves import OrbitCurve
from jaxorbit._problems.bifurcation.posing import field_of, require_plain, require_test
from jaxorbit._problems.common.bifurcation import Bifurcation, require_bifurcation
from jaxorbit._problems.common.branches import passages
from jaxorbit._problems.common.tables import Columns, WithTable, kinds_at, table_of
from jaxorbit._problems.common.user_tests import USER_KINDS, UserTest, WithZeros, checked_until
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.orbit import Orbit


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SpecialPoint(Tabulated):
    """A point of a `BifurcationCurve` at which a second condition holds.

    Attributes:
        kind: "cusp", "bogdanov_takens", "zero_hopf", "bautin", "double_hopf", "fold_flip", or
            "resonance_1_1" to "resonance_1_4". On a curve of connections, "neutral_saddle",
            "belyakov", "saddle_node_loop" or "bogdanov_takens"; or where a saddle is lost in
            another way, "shilnikov_hopf", "fold" or "branch_point". A curve's `zeros` and
            `extrema` are of the kinds "zero" and "extremum".
        values: Those of the curve's two `parameters`.

    Example:
        >>> class Cubic(jo.System):  # at the cusp it is (1 - x)³
        ...     a: float = 0.0
        ...     b: float = 0.0
        ...     def __call__(self, t, x):
        ...         return self.a + self.b * x + 3 * x**2 - x**3
        >>> branch = jo.continue_equilibrium(jo.find_equilibrium(Cubic(), 3.0), "a", (-5, 1))
        >>> (point,) = jo.continue_bifurcation(branch.bifurcations[0], "b", (-4, 1)).points
        >>> print(point.kind, point.values.round(4))
        cusp [ 1. -3.]
    """

    kind: str
    values: np.ndarray
    # The curve that lists it, which sets this itself.
    _curve: "BifurcationCurve | None" = dataclasses.field(default=None, init=False)

    def _table(self) -> Table:
        return Table(f"{self.kind} at ({self.values[0]:.10g}, {self.values[1]:.10g})", [])


@dataclasses.dataclass(frozen=True)
class Trace:
    """Each point of a curve as its corrector saw it."""

    vectors: np.ndarray
    directions: np.ndarray
    scales: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BifurcationCurve(Tabulated, WithTable, WithZeros[SpecialPoint]):
    """Where a bifurcation lies in a plane of two parameters. Made by `continue_bifurcation`.

    Attributes:
        kind: That of the bifurcation.
        parameters: Their two names, the bifurcation's own first.
        values: Both values at each point, in order along the curve.
        points: The special points, in the same order. They are among its points.
        stop_reasons: Why the curve ends, at its first point and at its last.
        unresolved: Ranges (low, high) of the parameter in which the stability changes by more than
            the bifurcations explain, so that one may be missing. It is nearly always empty.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> (hopf,) = jo.continue_equilibrium(rest, "rho", (20, 30)).bifurcations
        >>> curve = jo.continue_bifurcation(hopf, "sigma", (9, 13))
        >>> print(curve.kind, curve.parameters, f"{curve.at(12)[0].value:.6f}")
        hopf ('rho', 'sigma') 25.440000
    """

    kind: str
    parameters: tuple[str, str]
    values: np.ndarray
    points: list[SpecialPoint]
    stop_reasons: tuple[str, str]
    _source: Bifurcation
    _trace: Trace
    _span: float
    _tol: float
    unresolved: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        for point in self.points:
            object.__setattr__(point, "_curve", self)

    def __len__(self) -> int:
        return len(self.values)

    def at(self, value: float) -> list[Bifurcation]:
        """Every bifurcation of the curve at this value of the second parameter, solved exactly.

        Args:
            value: A value of `parameters[1]`.

        Returns:
            The bifurcations, in order along the curve; none if it does not reach `value`. The
            `value` of each is that of the first parameter.

        Raises:
            OrbitError: If one cannot be solved for, as where it is degenerate.
        """
        require_test(self._source, "at")
        (corrector, known), seconds = self._retraced(), self.values[:, 1]

        def solved(i: int, is_on: bool) -> CurvePoint:
            with on_host():
                if not is_on:
                    return corrector.between(known[i], known[i + 1], float(value))
                corrector.stand_at(known[i])
                return corrector.interpolated(known[i].vector, known[i].direction, known[i])

        found = []
        for place in passages(seconds, float(value), self.stop_reasons):
            try:
                point = solved(*place)
            except NotFound:
                point = None
            if point is None or not point.found:
                raise OrbitError(
                    f"The {self.kind} at {self.parameters[1]} = {value} could not be solved for, "
                    "probably because it is degenerate there. Ask for a value nearby."
                )
            found.append(corrector.bifurcation(point))
        return found

    def _retraced(self) -> tuple[TwoParameterCorrector, list[CurvePoint]]:
        """Its corrector, and its points as that saw them, less their facts."""
        trace = self._trace
        points = unstacked(trace.vectors, trace.directions, trace.scales, self.values[:, 1])
        return curve_corrector(self._source, self.parameters[1], self._span, self._tol), points

    def _solutions(self) -> list[Orbit | Equilibrium]:
        corrector, points = self._retraced()
        return [*map(corrector.solution, points)]

    def _course(self) -> Course:
        require_test(self._source, "zeros` or `extrema")
        corrector, points = self._retraced()
        return Course(self.values[:, 1], *corrector.arcs_along(points), self._tol)

    def _item(self, arc: Arc, event: Event, test: UserTest) -> SpecialPoint:
        index = cast(TwoParameterCorrector, arc.corrector).index
        return SpecialPoint(event.kind, event.point.vector[[index - 1, index]].astype(float))

    def _row_of(self, point: SpecialPoint) -> int:
        return int(abs(self.values - point.values).sum(1).argmin())

    def _columns(self) -> Columns:
        corrector, points = self._retraced()
        periods, *extremes = map(np.array, zip(*map(corrector.extent_at, points)))
        with on_host():
            stable = np.array([*map(corrector.is_stable, points)])
        return table_of(
            dict(zip(self.parameters, self.values.T)),
            periods,
            extremes,
            corrector.structure.components,
            stable,
            kinds_at(len(self), [(self._row_of(point), point.kind) for point in self.points]),
        )

    def _table(self) -> Table:
        line = lambda what, values: (what, *(f"{value:.10g}" for value in values))
        special: Callable[[int], tuple[str, ...]] = lambda i: line(
            self.points[i].kind, self.points[i].values
        )
        rows = [
            line(f"end: {self.stop_reasons[0]}", self.values[0]),
            *(("...",) * 3 if i is None else special(i) for i in shown_rows(len(self.points))),
            line(f"end: {self.stop_reasons[1]}", self.values[-1]),
        ]
        name = describe_system(self._source._solution.system).partition("(")[0]
        owner = "equilibria" if self._source.orbit is None else "orbits"
        kind = f"{self.kind} of {owner}" if self._source._connection is None else self.kind
        title = f"BifurcationCurve of {name}: {kind}, {len(self)} points"
        return Table(
            title,
            rows,
            ("", *self.parameters),
            describe_unresolved(self.unresolved, self.parameters[1]),
        )


@by_kind("_connection")
def curve_corrector(
    source: Bifurcation, parameter: str, span: float, tol: float
) -> TwoParameterCorrector:
    return curve_type(field_of(source), source)(source, parameter, span, tol)


@by_kind()
def curve_type(field: Dynamics, source: Bifurcation) -> Callable[..., TwoParameterCorrector]:
    if source.kind in USER_KINDS:
        return EquilibriumConditionCurve if source.orbit is None else OrbitConditionCurve
    return EquilibriumCurve if source.orbit is None else OrbitCurve


def _first_point(corrector: TwoParameterCorrector, parameter: str) -> CurvePoint:
    """The bifurcation solved again, with a direction in which the parameter does not fall."""
    vector, scale, index = corrector.origin, corrector.first_scale, corrector.index
    point = corrector.solve_at(vector, vector[index], scale)
    # At or near a turning point, a plane of constant parameter only grazes the curve. Right on one,
    # the direction does not even leave that plane as it should.
    shares = corrector.weights(vector, scale) * point.direction**2
    crosses = shares[index] > 1e-6 * shares.sum() and np.isclose(point.direction[index], 1)
    if not (point.found and crosses):
        point = corrector.solve(vector, corrector.across(vector, scale), scale)
    if not point.found:
        raise OrbitError(
            f"The {corrector.kind} could not be solved again as the start of a curve in "
            f"{parameter!r}. It is degenerate, as with a conserved quantity or two equal critical "
            "eigenvalues, or too ill-conditioned: start from another, or pass a larger `tol`."
        )
    return point


def continue_bifurcation(
    bifurcation: Bifurcation,
    parameter: str,
    bounds: tuple[float, float],
    *,
    first_bounds: tuple[float, float] | None = None,
    max_step: float = 0.2,
    max_points: int = 2000,
    until: Callable[..., ScalarLike] | None = None,
    tol: float | None = None,
    progress: bool | None = None,
) -> BifurcationCurve:
    """Follow `bifurcation` both ways as a second `parameter` varies within `bounds`.

    Special points are located on the way. Ctrl-C returns the curve so far.

    The bifurcations of a `Map` are followed as those of any orbit.

    Args:
        bifurcation: A fold or Hopf point of an equilibrium; a fold, period doubling or torus point
            of an orbit; a branch point that persists, as by a symmetry; a connection; or one of a
            branch's `zeros` or `extrema`.
        parameter: The name of the second parameter.
        bounds: Its lowest and highest value.
        first_bounds: Those of the bifurcation's own parameter. If None, it has none.
        max_step, max_points, until, tol, progress: As for `continue_orbit`.

    Returns:
        The curve, with its special points and the reason for each of its ends.

    Raises:
        TypeError: If `bifurcation` is not a `Bifurcation`, or `parameter` not a string.
        ValueError: If it was not found, is traced or a batch, or lies outside the bounds; if it
            belongs to a conservative family or a design problem; if its state has over 512
            components, or its segments over 4,096; if `parameter` does not name one other number;
            or if an option is out of range.
        OrbitError: If it is too degenerate to start from, or a branch point that does not persist.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> (hopf,) = jo.continue_equilibrium(rest, "rho", (20, 30)).bifurcations
        >>> rho, sigma = jo.continue_bifurcation(hopf, "sigma", (9, 13)).values.T
        >>> np.allclose(rho, sigma * (sigma + 17 / 3) / (sigma - 11 / 3))
        True
    """
    require_bifurcation(bifurcation, "continue_bifurcation")
    require_plain(bifurcation, "continue_bifurcation")
    limits, source = checked_limits(bounds, max_step, max_points, progress), to_host(bifurcation)
    limits = limits._replace(until=checked_until(until))
    first = None if first_bounds is None else checked_limits(first_bounds)
    if first is not None:
        first.require_within(source.kind, source.parameter, float(source.value))
        source = dataclasses.replace(source, _span=first.span)
    corrector = curve_corrector(source, parameter, limits.span, float(tolerance(tol)))
    limits.require_within(source.kind, parameter, corrector.origin[corrector.index])
    if first is not None:
        corrector.first_bounds = first.low, first.high
    with on_host():
        start = _first_point(corrector, parameter)
        points, events, reasons, unresolved = next(
            follow(corrector, start, limits, parameter, "points")
        )
    if source.kind == "branch_point" and reasons == ("step_too_small",) * 2:
        raise OrbitError(
            f"The branch_point does not persist when {parameter!r} changes: it breaks up into "
            "folds. Find one of those with a branch at another value, and continue that."
        )
    trace = Trace(*stacked(points))
    both = [corrector.index - 1, corrector.index]
    return BifurcationCurve(
        source.kind,
        (source.parameter, parameter),
        trace.vectors[:, both],
        [SpecialPoint(event.kind, event.point.vector[both].astype(float)) for event in events],
        reasons,
        source,
        trace,
        limits.span,
        corrector.tol,
        unresolved,
    )
