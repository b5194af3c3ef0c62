"""The homoclinic orbit that is born at a Bogdanov-Takens point."""

import numpy as np

from jaxorbit._backend.precision import default_tolerance, real
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._problems.bifurcation.special_starts import STARTS, Origin, beside_takens
from jaxorbit._problems.bifurcation.takens import normal_form
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.connection.equations import Truncated
from jaxorbit._problems.connection.guess import from_drawing
from jaxorbit._problems.connection.mesh import Draft, extent
from jaxorbit._problems.connection.solve import described, first_tolerance, refusal, solve

# The loop's shape is that of the normal form to within the ratio of the saddle's trace to its rate.
_LARGEST_RATIO = 0.1
# The guess spans so many of the saddle's time constants each way.
_HALF_SPAN, _SAMPLES = 12, 257


def _homoclinic(origin: Origin) -> Bifurcation | None:
    """In w'' = β₁ + β₂w' + aw² + bww', a saddle of rates ±λ has the loop -3λ² sech²(λt/2) / 2a.
    By Melnikov's integral, that survives where the saddle's trace is 6bλ² / 7a."""
    steady = origin.steady
    if reason := refusal(steady.field):
        raise ValueError(f"No homoclinic can be followed, since {reason}.")
    a, b, axes = normal_form(steady, origin.point, origin.sizes)
    trace = 6 * b / (7 * a)
    for squared, point in beside_takens(origin, trace, -1.0, (_LARGEST_RATIO / trace) ** 2):
        rate, saddle = squared**0.5, point[:-2]
        phases = np.linspace(-_HALF_SPAN, _HALF_SPAN, _SAMPLES)
        height = -1.5 * squared / a / np.cosh(phases / 2) ** 2
        xs = saddle + np.column_stack([height, -rate * np.tanh(phases / 2) * height]) @ axes
        unstable = int(spectrum(steady.linearised(point)[1][:, :-2]).unstable)
        given = real(phases / rate), real(extent(xs)), first_tolerance(default_tolerance())
        problem = Truncated(steady, *given, origin.spans, "homoclinic", unstable)
        draft = from_drawing(Draft(problem, real(np.concatenate([xs.ravel(), saddle, point]))))
        normal = real((point - origin.point)[-2:] / origin.spans**2)
        if draft is not None and (solved := solve(draft, normal)) is not None:
            return described(solved, origin.structure, origin.parameters[0])
    return None


STARTS["bogdanov_takens"]["homoclinic"] = _homoclinic
