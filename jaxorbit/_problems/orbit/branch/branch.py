"""The result of a continuation."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.optimize import brentq

from jaxorbit._backend.precision import default_tolerance, real
from jaxorbit._continuation.arc import Arc, NotFound
from jaxorbit._continuation.follow import describe_unresolved
from jaxorbit._continuation.scan import Course
from jaxorbit._continuation.test_functions import Event
from jaxorbit._dynamics.display import Table, Tabulated, describe_system
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.branches import branch_rows, passages
from jaxorbit._problems.common.tables import Columns, WithTable, bifurcation_column, table_of
from jaxorbit._problems.common.user_tests import UserTest, WithZeros
from jaxorbit._problems.orbit.branch.arcs import arc_between, chord, step_lengths
from jaxorbit._problems.orbit.branch.corrector import OrbitCorrector
from jaxorbit._problems.orbit.branch.relaxation import walked_to
from jaxorbit._problems.orbit.branch.resets import stepped_to
from jaxorbit._problems.orbit.branch.setup import corrector_for, without_spare_nodes
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._propagation.curve import has_moving_nodes


def bifurcation_at(corrector: OrbitCorrector, parameter: str, event: Event) -> Bifurcation:
    point, span = event.point, corrector.settings.span
    cosine = math.cos(point.logs[event.rank].imag) if event.kind == "torus" else None
    orbit, direction = corrector.orbit(point), corrector.on_own_nodes(point, event.direction)
    return Bifurcation(event.kind, parameter, point.value, orbit, direction, span, _pair=cosine)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Branch(Tabulated, WithTable, WithZeros[Bifurcation]):
    """A curve of orbits, in order along the curve. Its bifurcations are among its points.

    Attributes:
        parameter: The name of the continued parameter.
        values: Its value at each point.
        orbits: The orbit at each point.
        stable: Whether each is stable.
        bifurcations: In order along the curve.
        limits: The connections in which it ends, where its period explodes.
        stop_reasons: Why the branch ends, at its first point and at its last.
        unresolved: Ranges (low, high) of the parameter in which the stability changes by more than
            the bifurcations explain, so that one may be missing. It is nearly always empty.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(0.2, 0.2, 2.5), [4, 1, 2], 5.7)
        >>> branch = jo.continue_orbit(orbit, "c", (2.5, 3))
        >>> print(branch.values[[0, -1]], branch.stable[[0, -1]], branch.stop_reasons)
        [2.5 3. ] [ True False] ('bound', 'bound')
        >>> print([f"{one.period:.4f}" for one in branch.at(2.8324)])
        ['5.7698']
    """

    parameter: str
    values: np.ndarray
    orbits: OrbitSet
    stable: np.ndarray
    bifurcations: list[Bifurcation]
    stop_reasons: tuple[str, str]
    _span: float
    _tol: float
    unresolved: tuple[tuple[float, float], ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @functools.cached_property
    def _limits(self) -> dict[int, Bifurcation | str]:
        """By the index of each end that is `period_exploded`: its limit, or why it has none."""
        ends = (end for end in (0, -1) if self.stop_reasons[end] == "period_exploded")
        return {end: limit_of(self, end) for end in ends}

    @property
    def limits(self) -> list[Bifurcation]:
        """A "homoclinic", "heteroclinic" or "snic" for each end that is `period_exploded`.

        They are solved for when first asked for. One that cannot be is left out with a warning.
        """
        for end, limit in self._limits.items():
            if isinstance(limit, str):
                place = f"{self.parameter} = {self.values[end]:.8g}"
                warnings.warn(f"The end at {place} is left out of `limits`: {limit}.", stacklevel=2)
        return [limit for limit in self._limits.values() if isinstance(limit, Bifurcation)]

    def at(self, value: float) -> list[Orbit]:
        """Every orbit of the branch at this value of the parameter, solved there exactly.

        Args:
            value: A value of `parameter`.

        Returns:
            The orbits, in order along the curve; none if the branch does not reach `value`.

        Raises:
            OrbitError: If one cannot be solved for, as at a branch point or a canard.
            ValueError: Between the points of a loaded branch that had `constraints`, which a file
                cannot hold.
        """
        return [
            self.orbits[index] if is_on else self._between(index, float(value))
            for index, is_on in passages(self.values, float(value), self.stop_reasons)
        ]

    def _corrector(self, orbit: Orbit) -> tuple[OrbitCorrector, Orbit]:
        tol = None if self._tol == real(default_tolerance()) else self._tol
        corrector, orbit = corrector_for(orbit, self.parameter, self._span, tol)
        corrector.needs_multipliers = False
        return corrector, orbit

    def _between(self, index: int, value: float) -> Orbit:
        ends = [without_spare_nodes(self.orbits[i]) for i in (index, index + 1)]
        if any(has_moving_nodes(orbit._curve) for orbit in ends):
            return self._walked(walked_to, ends, value)
        if ends[0]._curve.field.has_resets:
            return self._walked(stepped_to, ends, value)
        corrector, first = self._corrector(ends[0])
        start, end, scale, tolerance = chord(corrector, ends)
        normal = corrector.weights(start, scale) * (end - start)
        vectors = {0.0: start, 1.0: end}

        def along(share: float) -> np.ndarray:
            if share not in vectors:
                point = corrector.solve(start + share * (end - start), normal, scale, tolerance)
                # Only the last solve has to be accurate.
                if not np.isfinite(point.error):
                    raise NotFound
                vectors[share] = point.vector
            return vectors[share]

        # Searching along the chord first keeps to this side of a nearby fold.
        try:
            share = brentq(lambda share: along(share)[corrector.index] - value, 0, 1, xtol=1e-12)
            point = corrector.solve(along(share), normal, scale, tolerance)
        except NotFound:
            point = None
        if point is None or not point.found:
            raise self._unsolved(value, first)
        vector = point.vector.copy()
        vector[corrector.index] = value
        return corrector.orbit(corrector.moved_to(point, vector))

    def _walked(self, reach: Callable, ends: list[Orbit], value: float) -> Orbit:
        for end in ends:
            corrector, orbit = self._corrector(end)
            if (point := reach(corrector, orbit._curve, value)) is not None:
                return corrector.orbit(point)
        raise self._unsolved(value, ends[0])

    def _unsolved(self, value: float, near: Orbit) -> OrbitError:
        return OrbitError(
            f"The orbit at {self.parameter} = {value} could not be solved for, probably because it "
            "is at a branch point or a canard, or so small that rounding spoils it. Ask for a value "
            "nearby, use `bifurcations` or `orbits`, or follow the branch with a larger `tol`.",
            near,
        )

    def _solutions(self) -> OrbitSet:
        return self.orbits

    def _course(self) -> Course:
        def arc(index: int) -> Arc:
            ends = [without_spare_nodes(self.orbits[i]) for i in (index, index + 1)]
            return arc_between(self._corrector, ends, self.values[index : index + 2])

        lengths = step_lengths(self.orbits._orbits._curve, self.values, self._span)
        return Course(self.values, lengths, arc, self._tol)

    def _item(self, arc: Arc, event: Event, test: UserTest) -> Bifurcation:
        point = bifurcation_at(cast(OrbitCorrector, arc.corrector), self.parameter, event)
        return dataclasses.replace(point, _test=test)

    def _columns(self) -> Columns:
        orbits, structure = self.orbits._orbits, self.orbits._orbits._structure
        freed = {} if orbits._design is None else self.orbits._varied_parameters()
        is_own = lambda values: np.ptp(values) > 0 and not np.array_equal(values, self.values)
        # A conservative family's parameter is its period.
        parameters = {} if self.parameter == "period" else {self.parameter: self.values}
        return table_of(
            parameters | {name: values for name, values in freed.items() if is_own(values)},
            orbits.period,
            [structure.layout.flatten(part) for part in self.orbits.extrema()],
            structure.components,
            self.stable,
            bifurcation_column(self.values, orbits._state, self.bifurcations),
        )

    def _table(self) -> Table:
        rows = branch_rows(self, self.orbits.period, lambda point: point.orbit.period)
        name = describe_system(self.orbits.system).partition("(")[0]
        title = f"Branch of {name}: {len(self)} orbits, {int(self.stable.sum())} stable"
        return Table(
            title,
            rows,
            ("", self.parameter, "period"),
            describe_unresolved(self.unresolved, self.parameter),
        )


@by_kind("orbits._orbits._curve.field")
def limit_of(branch: Branch, end: int) -> Bifurcation | str:
    """The connection at the end with this index, or why there is none."""
    return "this kind of system has no connections"
