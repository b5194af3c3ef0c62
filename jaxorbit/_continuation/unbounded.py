"""Noticing a branch whose solution runs off to infinity."""

from collections.abc import Sequence

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon
from jaxorbit._continuation.corrector import Point

# An entry is on its way to infinity if it has twice grown by such a factor, and the second time the
# parameter moved by less than before and than such a share of its bounds.
_POLE, _LOGARITHM = (10, 1e-4), (1.3, 1e-7)
_VERTICAL = 1e6, 1e3


def has_run_away(
    points: Sequence[Point], units: np.ndarray, span: float, tol: float, patience: float = 1.0
) -> bool:
    """Whether an entry grows without end, in these `units`, at an all but constant parameter.

    With `patience`, it goes so many times nearer to a pole, before which the entry may yet level off.
    """
    last = points[-1]
    if len(points) < 2 or abs(last.value - points[-2].value) > by_precision(1e-4, 1e-3) * span:
        return False
    # Near zero, a parameter that is all but constant in its bounds may yet change by decades.
    is_near_zero = patience > 1 and 1e3 * epsilon() * span < abs(last.value) < span
    reach, growth = abs(last.value) if is_near_zero else span, abs(last.vector) / units
    entry = int(np.argmax(growth))

    def before(size: float) -> float:
        """The parameter when the entry was last below this size."""
        return next((p.value for p in reversed(points) if abs(p.vector[entry]) < size), np.nan)

    for factor, drift in ((_POLE[0], _POLE[1] / patience), _LOGARITHM):
        if growth[entry] > factor**2:
            size = abs(last.vector[entry])
            middle = before(size / factor)
            moved, earlier = abs(last.value - middle), abs(middle - before(size / factor**2))
            if moved + earlier < tol * reach:
                # A branch at a constant parameter gets a longer run, to show that it goes on.
                if growth[entry] > by_precision(*_VERTICAL):
                    return True
            elif moved < min(max(drift, epsilon()) * reach, earlier / 2):
                return True
    return False
