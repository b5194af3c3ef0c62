"""`floquet`, for one orbit or many."""

from .._backend.blocks import Price, block_size, map_entries
from .._backend.native import on_cpu
from .._backend.tiers import Tiered, to_device
from .._flow.bundle import SMALL_STATE
from .._model.state import is_traced
from .._orbit.orbit import Orbit, for_each, require_orbit
from .._stability.floquet import Floquet, analyse
from .orbit_set import OrbitSet

_analyse = Tiered(analyse, price=1.0)
_PRICE = Price(entries=1024, seconds=3)


def floquet(orbit: Orbit | OrbitSet) -> Floquet:
    """The Floquet multipliers of an orbit, or of each orbit of a set.

    They are the eigenvalues of the monodromy matrix M, which maps a small displacement of `x0`
    to the displacement one period later; with a symmetry S, of DS⁻¹ M. They come from a periodic
    QR iteration over the steps, so tiny and huge ones keep their relative accuracy. The flow's
    direction is split off exactly, as in K. Lust, "Improved numerical Floquet multipliers",
    Int. J. Bifurcation and Chaos 11 (2001). A failed entry of a batch gets NaN.
    """
    if isinstance(orbit, OrbitSet):
        if is_traced(orbit):
            return _of_orbit(orbit._orbits)
        size = orbit._orbits._structure.layout.size
        block = (16 if size <= SMALL_STATE else 1) if on_cpu() else block_size(True, 256 * size**2)
        return map_entries(
            _of_entry, (orbit._orbits._curve, orbit.success, orbit.error), block, _PRICE
        )
    require_orbit(orbit, "floquet")
    return to_device(_of_orbit(orbit))


def _of_entry(arguments: tuple) -> Floquet:
    return analyse(*arguments[0])


def _of_orbit(orbit: Orbit) -> Floquet:
    return for_each(lambda one: _analyse(one._curve, one.success, one.error), orbit)
