"""Curves of folds, period doublings, torus points and branch points of orbits."""

import dataclasses
from typing import Any

import numpy as np

from jaxorbit._backend.arrays import on_host, xp
from jaxorbit._backend.precision import real
from jaxorbit._backend.tiers import in_working_precision
from jaxorbit._continuation.equations import Root
from jaxorbit._continuation.step import Position, Stride
from jaxorbit._continuation.trail import Trail
from jaxorbit._dynamics import parameters as _parameters
from jaxorbit._dynamics.pointwise import rates
from jaxorbit._problems.bifurcation.curve_corrector import CurveCorrector
from jaxorbit._problems.bifurcation.orbit_curve_equations import OrbitCurveEquations, halved_gap
from jaxorbit._problems.bifurcation.pencils import OrbitPencil
from jaxorbit._problems.bifurcation.posing import extra_of, orbit_at, periodic_for
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import with_parameters

# An orbit has shrunk to a point at the first share of its largest size; or at the second, if
# rounding errors end the curve there.
_VANISHED, _VANISHING = 1e-2, 0.5
# Likewise for the growth of the period on the way to a homoclinic orbit.
_EXPLODED, _EXPLODING = 20, 1.25
# A solve that stalls at a smaller error than this is tried with precise equations.
_CLOSE = 1e-3
# Over a step this short, the curve's own bend is hardly why a prediction misses.
_STRAIGHT = 1e-3
# Compiling the steps takes as long as some twenty small curves on the host.
_PRICE = 3.0
# With more unknowns, dense matrices take the time, and compiling would save little of it.
_LARGEST_COMPILED = 512


class OrbitCurve(CurveCorrector):
    def __init__(self, source: Bifurcation, parameter: str, span: float, tol: float) -> None:
        orbit, names = source.orbit, [source.parameter, parameter]
        field, self.structure, slots = with_parameters(orbit._curve.field, orbit._structure, names)
        with on_host():
            base, own = periodic_for(orbit, field, slots, real(tol))
            own = xp.append(own, _parameters.read(field, slots))
            base, vector = base.through(own), np.append(own, extra_of(source)).astype(float)
        self.source, self.size, self.entries = source, field.size, base.entries
        start = OrbitCurveEquations, base, vector, np.asarray(base.accuracy.scale, float)
        price = _PRICE if base.size <= _LARGEST_COMPILED else np.inf
        self.start_from(*start, span=span, tol=tol, price=price)

    @property
    def base(self) -> OrbitPencil:
        return self.equations.base

    @property
    def is_compiled(self) -> bool:
        return super().is_compiled and not self.equations.is_precise

    def _become_precise(self) -> None:
        with on_host():
            precise = dataclasses.replace(self.footed(), is_precise=True)
            self.equations = precise.with_mesh_like(precise.base.accuracy)

    def march(self, position: Position, count: int) -> list:
        """A gradient of six digits and the usual mesh serve until a solve stalls near the curve.

        Such a gradient can also point off the curve, and then only the shortest steps fit.
        """
        *earlier, last = super().march(position, count)
        if not isinstance(last, Stride):
            return [*earlier, last]
        if not self.equations.is_precise and self.tol < last.outcome.error < _CLOSE:
            self._become_precise()
            return earlier or self.march(position, count)
        if count and last.outcome.found and not last.fits and last.length < _STRAIGHT:
            self._become_precise()
        return [*earlier, last]

    def _ending(self, points: Trail, position: Position, *, is_stuck: bool) -> str | None:
        if self.equations.is_halving(position, 3e-2 if is_stuck else halved_gap()):
            return "period_halved"
        sizes = points.column(lambda point: point.scale)[:, : self.size].max(1)
        is_autonomous = self.base.field.is_autonomous
        is_small = sizes[-1] < (_VANISHING if is_stuck else _VANISHED) * sizes.max()
        if is_small and sizes[-1] <= sizes[-3:].min():
            return "hopf_point" if is_autonomous else "equilibrium"
        if is_autonomous:
            periods = points.column(lambda point: point.vector[..., self.entries])
            has_grown = periods[-1] > (_EXPLODING if is_stuck else _EXPLODED) * periods.min()
            if has_grown and self._lingers(points[-1]):
                return "period_exploded"
        return None

    def _lingers(self, point: Root) -> bool:
        """Whether the orbit all but stops somewhere, as it does beside a saddle."""
        with on_host():
            curve = self.base.curve(self.equations.own(point.vector), self.base.accuracy)
            speeds = abs(rates(curve.field, 0, curve.nodes)) / point.scale[: self.size]
        return bool(speeds.max(1).min() * curve.period < 0.1)

    def reason_to_stop(self, points: Trail, position: Position) -> str | None:
        return super().reason_to_stop(points, position) or self._ending(
            points, position, is_stuck=False
        )

    def reason_for_failure(self, points: Trail, position: Position) -> str:
        ending = self._ending(points, position, is_stuck=True)
        return ending or super().reason_for_failure(points, position)

    def cost_of_failure(self, stride: Any) -> int:
        # A shorter step seldom helps a solve that has come down to its noise.
        error = stride.outcome.error
        return 5 if (error**2 if self.equations.zigzags else error) < 1e3 * self.tol else 1

    def bifurcation(self, root: Root) -> Bifurcation:
        with on_host():
            own = self.equations.own(root.vector)
            orbit = orbit_at(self.base, self.structure, own, root.facts.others)
        return self.described(root, orbit=in_working_precision(orbit))
