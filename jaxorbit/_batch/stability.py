"""`floquet`, for one orbit or many."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import Array

from jaxorbit._backend.arguments import positive_count
from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import Price, block_size, map_entries, on_all_cores, take
from jaxorbit._backend.effort import is_long, single_solve
from jaxorbit._backend.host import Static
from jaxorbit._backend.platforms import on_cpu
from jaxorbit._backend.tiers import tiered, to_device
from jaxorbit._backend.values import is_traced, namespace
from jaxorbit._dynamics.dynamics import Dynamics, by_kind
from jaxorbit._dynamics.sparse_jacobian import DENSE_LIMIT
from jaxorbit._linalg.eigenvalues.rightmost import LEADING
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.equilibrium.forced import periodic
from jaxorbit._problems.orbit.orbit import Orbit, for_each, require_orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._problems.orbit.stability.multipliers import WIDEST_MARGIN, Floquet, analyse
from jaxorbit._problems.orbit.stability.pieces import count_for
from jaxorbit._problems.orbit.stability.route import check_count, multipliers
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.matrix_free.shot import SMALL_STIFF_STATE
from jaxorbit._propagation.runge_kutta.bundle import SMALL_STATE

_PRICE = Price(entries=1024, seconds=3)
# So many orbits repay the compiling of pieces, and of lanes; fewer if the field is long.
_FEWEST, _FEWEST_IF_DEAR = (4096, 4096), (128, 1024)


def floquet(orbit: Orbit | OrbitSet | Equilibrium, count: int | None = None) -> Floquet:
    """The Floquet multipliers of an orbit, or of each orbit of a set.

    They are the eigenvalues of the monodromy matrix M, which maps a small displacement of `x0`
    to the displacement one period later; with a symmetry S, of DS⁻¹ M. They come from a periodic
    QR iteration over the steps, so tiny and huge ones keep their relative accuracy. The flow's
    direction is split off exactly, as in K. Lust, "Improved numerical Floquet multipliers",
    Int. J. Bifurcation and Chaos 11 (2001). A failed entry of a batch gets NaN.

    For a cycle of a `Map`, M is the product of the Jacobians round it, and no multiplier is
    trivial.

    Args:
        orbit: One that was found, or a set; or an `Equilibrium` under forcing or of a `Map`.
        count: Give only that many of the largest, and no `monodromy`; of many components they come
            from a block Arnoldi iteration. Above 512 components the default is the leading 8, and
            any further ones outside the unit circle.

    Returns:
        The multipliers, exponents, vectors and stability; for a set, with a leading axis.

    Raises:
        TypeError: If `orbit` is none of those.
        ValueError: If their estimated error is above 0.1; in a batch or under `jit`, they are NaN
            instead. Also if a single orbit was not found, if `count` is out of range, or under a
            JAX transformation above 512 components.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 5.9)
        >>> print(np.round(jo.floquet(orbit).multipliers[:2].real, 6))
        [ 1.       -0.812252]
    """
    result = _unchecked(orbit := periodic(orbit), count)
    is_lost = namespace(result.error).asarray(result.error) > WIDEST_MARGIN
    if not (is_traced(is_lost) or is_lost.any()):
        return result
    if isinstance(orbit, Orbit) and not is_traced(result) and not is_lost.shape:
        raise ValueError(
            f"The multipliers of this orbit could not be computed: a second computation moves them "
            f"by {float(result.error):.2g}. They are too sensitive to the orbit, as in a canard or "
            "beside a saddle, or the field has an edge too steep to resolve. Solve with a smaller "
            "`tol`, or write such an edge with `sign`."
        )
    return result._unknown_where(is_lost)


def _unchecked(orbit: Orbit | OrbitSet, count: int | None) -> Floquet:
    if not isinstance(orbit, OrbitSet):
        require_orbit(orbit, "floquet")
    field = (orbit._orbits if isinstance(orbit, OrbitSet) else orbit)._curve.field
    count = None if count is None else positive_count("count", count)
    check_count(count, field)
    return floquet_of_any(field, orbit, count)


@by_kind()
def floquet_of_any(field: Dynamics, orbit: Orbit | OrbitSet, count: int | None) -> Floquet:
    size = field.size
    if not isinstance(orbit, OrbitSet):
        with single_solve():
            return to_device(floquet_of(orbit, count))
    if is_traced(orbit):
        return floquet_of(orbit._orbits, count)
    if size > DENSE_LIMIT:
        count = count or LEADING
        if not len(orbit):
            return _of_no_orbits(orbit._orbits._curve, count)
    if len(orbit) and size > (SMALL_STIFF_STATE if on_cpu() else DENSE_LIMIT):
        return _stacked(floquet_of(one, count) for one in orbit)
    if (
        len(orbit)
        and on_cpu()
        and size > SMALL_STATE
        and orbit._orbits._curve.propagator.is_implicit
    ):
        # The host knows which directions need not be resolved. The first compiles for the others.
        first, *others = orbit
        analysed = functools.partial(floquet_of, count=count)
        return _stacked([analysed(first), *on_all_cores(analysed, others)])
    entries = orbit._orbits._curve, orbit.success, orbit.error
    result = _by_pieces(*entries) or _in_turn(entries)
    return result if count is None else result._leading(count)


def _stacked(results: Iterable[Floquet]) -> Floquet:
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def _in_turn(entries: tuple) -> Floquet:
    size = entries[0].field.size
    block = (16 if size <= SMALL_STATE else 1) if on_cpu() else block_size(True, 256 * size**2)
    return map_entries(_Analysis(), entries, block, _PRICE)


def _by_pieces(curves: Curve, found: np.ndarray, errors: np.ndarray) -> Floquet | None:
    """For many orbits on a CPU; else None. The longest shows how many pieces they need."""
    if not (on_cpu() and found.any()):
        return None
    index = np.argmax(np.where(found, curves.period, 0))
    longest, propagator = take((curves, found, errors), index), curves.propagator
    field = longest[0].field
    is_dear = is_long(field.program.scalar_length) or field.size > SMALL_STATE
    fewest, fewest_for_lanes = _FEWEST_IF_DEAR if is_dear else _FEWEST
    if found.sum() < fewest or not propagator.may_be_held_back or field.features.has_events:
        return None
    in_lanes = propagator.vectorises(field) and found.sum() >= fewest_for_lanes
    with on_host():
        rates = analyse(*longest).exponents.real
    if not (pieces := count_for(np.ptp(rates) * longest[0].period)):
        return None
    nodes = 2 ** int(np.ceil(np.log2(np.sum(curves.times[found] < 1, 1).max())))
    trimmed = {"nodes": curves.nodes[:, :nodes], "times": curves.times[:, : nodes + 1]}
    entries = dataclasses.replace(curves, **trimmed), found, errors
    result = map_entries(_Analysis(pieces), entries, block_size(in_lanes, 1), _PRICE.at_once())
    if len(left := np.flatnonzero(found & np.isinf(result.error))):
        again = _in_turn(take((curves, found, errors), left))
        jax.tree.map(lambda column, rows: column.__setitem__(left, rows), result, again)
    return result


def _of_no_orbits(curve: Curve, count: int) -> Floquet:
    numbers: Array = np.empty(0, curve.period.dtype)
    rows: Callable[..., Array] = lambda *shape: np.empty((0, *shape), np.result_type(numbers, 1j))
    multipliers = rows(count), rows(count), rows(count - curve.field.is_autonomous)
    return Floquet(*multipliers, numbers, numbers > 0, None, rows(curve.field.size, count), numbers)


@dataclasses.dataclass(frozen=True)
class _Analysis:
    pieces: int = 0

    def __call__(self, arguments: tuple) -> Floquet:
        curve, found, error = arguments[0]
        return analyse(curve, found, error, pieces=self.pieces)


@tiered(price=1.0)
def _of_curve(curve: Curve, found: Array, error: Array, count: Static) -> Floquet:
    return multipliers(curve, found, error, count.value)


def floquet_of(orbit: Orbit, count: int | None) -> Floquet:
    return for_each(lambda one: _of_curve(one._curve, one.success, one.error, Static(count)), orbit)
