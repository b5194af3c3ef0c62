"""From a special point of one curve to a bifurcation on another that is born there."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.arrays import on_host, tracing
from jaxorbit._backend.precision import by_precision, default_tolerance, real
from jaxorbit._backend.tiers import to_host
from jaxorbit._continuation.corrector import PARAMETER_UNIT
from jaxorbit._dynamics.dynamics import require_point_states
from jaxorbit._dynamics.results import OrbitError
from jaxorbit._linalg.decompositions import two_sided_eigen
from jaxorbit._linalg.scaled import solve_scaled
from jaxorbit._problems.bifurcation.curve import BifurcationCurve, SpecialPoint, curve_corrector
from jaxorbit._problems.bifurcation.hopf import Oscillation
from jaxorbit._problems.bifurcation.orbit_curves import OrbitCurve
from jaxorbit._problems.bifurcation.orbit_switching import step_off
from jaxorbit._problems.bifurcation.posing import field_of
from jaxorbit._problems.bifurcation.small_orbits import small_orbit
from jaxorbit._problems.bifurcation.takens import pair_equations, units_of, with_pair
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.common.parameters import named_value, with_parameters
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.equilibrium.branch.corrector import local_sizes, steady_for
from jaxorbit._problems.equilibrium.branch.description import equilibrium_at, is_supercritical
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.branch.setup import corrector_for
from jaxorbit._problems.orbit.orbit import Orbit

# In steps of the parameters, a start beside a Bogdanov-Takens point lies this far off; and one of
# orbits, which rounding keeps from being tiny, at most that far.
_TAKENS_STEP, _FURTHEST = (0.02, 0.2), 0.1
# The equilibrium moves by at most this share of its size, and each further try is that much nearer.
_LONGEST_MOVE, _NEARER, _TRIES = 0.1, 4, 6
# The sizes of orbit that are tried, as multiples of one whose field is all but linear.
_ENLARGEMENTS = 3, 8, 1, 20, 0.3


class Origin(NamedTuple):
    """A special point of a curve of equilibria or of connections."""

    steady: Steady
    structure: UserStructure
    parameters: tuple[str, str]
    # The state and the two parameters, a size for each component, and the widths of the bounds.
    point: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray
    # That of the pair which is critical all along the curve, or zero.
    frequency: float

    @classmethod
    def on(cls, curve: BifurcationCurve, values: np.ndarray) -> "Origin":
        index, source = int(abs(curve.values - values).sum(1).argmin()), to_host(curve._source)
        corrector = curve_corrector(source, curve.parameters[1], curve._span, curve._tol)
        rest, vector = source.equilibrium, curve._trace.vectors[index]
        field, structure, slots = with_parameters(rest._field, rest._structure, curve.parameters)
        steady = steady_for(field, slots, rest._state, " or ".join(map(repr, curve.parameters)))
        point = real(np.append(corrector.equilibrium_of(vector), values))
        sizes, spans = curve._trace.scales[:, : steady.size].max(0), [source._span, curve._span]
        frequency = max(vector[-1], 0) ** 0.5 if curve.kind == "hopf" else 0.0
        return cls(steady, structure, curve.parameters, point, real(sizes), real(spans), frequency)

    def steps_to(self, change: np.ndarray) -> float:
        """The length of a `change` of the two parameters."""
        return float(np.linalg.norm(change / (PARAMETER_UNIT * self.spans)))


def beside_takens(
    origin: Origin, total: float, product: float, most: float = np.inf
) -> Iterator[tuple[float, np.ndarray]]:
    """Ever smaller multiples of this sum and product of the critical pair, of at `most` that; each
    with the state and the parameters that have it."""
    steady, start, sizes = origin.steady, origin.point, origin.sizes
    units, wanted = units_of(start, sizes, origin.spans), np.append(0 * sizes, [total, product])
    slope = solve_scaled(pair_equations(steady, start, sizes)[1], wanted[:, None], units)[:, 0]
    by_parameters = by_precision(*_TAKENS_STEP) / np.float64(origin.steps_to(slope[-2:]))
    multiple = min(by_parameters, _LONGEST_MOVE / np.max(abs(slope / units)[:-2]), most)
    for _ in range(_TRIES if 0 < multiple < np.inf else 0):
        guess, pair = start + multiple * slope, (multiple * total, multiple * product)
        point = with_pair(steady, guess, sizes, origin.spans, *pair)
        length = lambda change: np.linalg.norm(change / units)
        if point is not None and length(point - guess) < length(guess - start):
            yield multiple, point
        multiple /= _NEARER


def _of_equilibria(kind: str, origin: Origin) -> Bifurcation | None:
    """A Hopf point's pair has the sum zero, and a fold's the product."""
    is_hopf = kind == "hopf"
    for multiple, point in beside_takens(origin, float(not is_hopf), float(is_hopf)):
        steady, sizes = origin.steady, origin.sizes
        return Bifurcation(
            kind,
            origin.parameters[0],
            float(point[-2]),
            None,
            None,
            float(origin.spans[0]),
            equilibrium_at(steady, origin.structure, point),
            is_supercritical(steady, point, multiple, sizes) if is_hopf else None,
            float(multiple) if is_hopf else None,
            local_sizes(point[:-2], sizes),
        )
    return None


def _enlarged(orbit: Orbit, origin: Origin, factor: float) -> Orbit | None:
    """The orbit of the same branch that is so many times as large."""
    corrector, orbit = corrector_for(orbit, origin.parameters[0], float(origin.spans[0]), None)
    corrector.needs_multipliers, nodes = False, np.asarray(orbit._curve.nodes)
    vector, scale = corrector.vector_of(orbit._curve, len(nodes)), orbit._curve.accuracy.scale
    # Its mean and the parameter move as the square of its size.
    own, start = np.append(nodes.mean(0), vector[-1]), origin.point[:-1]
    *mean, value = start + factor**2 * (own - start)
    centre = np.concatenate([np.tile(mean, len(nodes)), vector[-2:-1], [value]])
    change = np.append(factor * (nodes - nodes.mean(0)), [0, 0])
    point = step_off(corrector, centre, change, factor * np.asarray(scale))
    return None if point is None else corrector.orbit(point)


def _critical(
    kind: str, orbit: Orbit, origin: Origin, cosine: float | None
) -> tuple[Bifurcation, float] | None:
    """The bifurcation of an orbit of this size, and how many steps it lies from the origin."""
    first, second = origin.parameters
    value, spans = named_value(orbit.system, first), origin.spans.tolist()
    source = to_host(Bifurcation(kind, first, value, orbit, None, spans[0], _pair=cosine))
    curve = OrbitCurve(source, second, spans[1], default_tolerance())
    vector, scale, nodes = curve.origin, curve.first_scale, curve.base.unknowns(curve.origin).nodes
    outward = np.append(nodes - nodes.mean(0), np.zeros(len(vector) - nodes.size))
    normal = curve.weights(vector, scale) * outward
    point = curve.searched(vector, normal, scale) or curve.solve(vector, normal, scale)
    if not (point.found and curve.critical.is_genuine(point.vector)):
        return None
    values = point.vector[[curve.index - 1, curve.index]]
    return curve.bifurcation(point), origin.steps_to(values - origin.point[-2:])


def _modes(origin: Origin) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[int]]:
    """The eigenvalues, the right vectors and their duals as rows; and the places of the pairs, first
    that of the curve and then by their nearness to the axis."""
    jacobian, sizes = origin.steady.linearised(origin.point)[1][:, :-2], origin.sizes
    values, lefts, rights = two_sided_eigen(jacobian * sizes / sizes[:, None])
    duals = lefts.T.conj() / np.sum(lefts.conj() * rights, 0)[:, None]
    pairs = sorted(
        np.flatnonzero(values.imag > 0).tolist(), key=lambda i: abs(values[i].real / values[i].imag)
    )
    if origin.frequency:
        pairs.insert(0, pairs.pop(int(abs(values[pairs] - 1j * origin.frequency).argmin())))
    return values, rights.T * sizes, duals / sizes, pairs


def _at_bautin(origin: Origin) -> Bifurcation | None:
    return _of_orbits("fold", origin, origin.frequency, lambda orbit: None)


def _at_double_hopf(origin: Origin) -> Bifurcation | None:
    values, _, _, pairs = _modes(origin)
    own, other = values[pairs[:2]].imag
    return _of_orbits("torus", origin, own, lambda orbit: np.cos(2 * np.pi * other / own))


def _at_zero_hopf(origin: Origin) -> Bifurcation | None:
    """With ξ' = b|z|² and |z|' = cξ|z| among its terms, the second frequency is |z|√(-2bc)."""
    values, rights, duals, (pair, *_) = _modes(origin)
    zero, mode = abs(values).argmin(), rights[pair]
    bent = lambda along: origin.steady.bent_by_state(origin.point, real(along))[0]
    b = duals[zero] @ (bent(mode.real) @ mode.real + bent(mode.imag) @ mode.imag)
    c = duals[pair] @ bent(rights[zero].real) @ mode
    if not (squared := -2 * b.real * c.real) > 0:
        raise ValueError(
            "No curve of torus points is born at this zero_hopf. Its small orbits have real "
            "multipliers there: they are neutral saddles. Follow one with `continue_orbit`."
        )

    def cosine(orbit: Orbit) -> float:
        nodes = np.asarray(orbit._curve.nodes)
        radius = abs((nodes - nodes.mean(0)) @ duals[pair]).mean()
        return np.cos(radius * squared**0.5 * float(orbit.period))

    return _of_orbits("torus", origin, values[pair].imag, cosine)


def _of_orbits(
    kind: str, origin: Origin, frequency: float, cosine: Callable[[Orbit], float | None]
) -> Bifurcation | None:
    """A small orbit of this `frequency` is held at its size while both parameters move. `cosine`
    estimates that of its critical multipliers' angle."""
    rest = equilibrium_at(origin.steady, origin.structure, origin.point)
    with tracing():
        oscillation = Oscillation(rest, frequency, origin.sizes)
        smallest = small_orbit(oscillation, origin.parameters[0], None, None)

    def of_size(factor: float) -> tuple[Bifurcation, float] | None:
        with tracing():
            orbit = smallest if factor == 1 else _enlarged(smallest, origin, factor)
        return None if orbit is None else _critical(kind, orbit, origin, cosine(orbit))

    for factor in _ENLARGEMENTS:
        if (start := of_size(factor)) is not None:
            # The parameters move as the square of the size.
            nearer = (
                of_size(factor * (_FURTHEST / start[1] / 2) ** 0.5)
                if start[1] > _FURTHEST
                else None
            )
            return (nearer or start)[0]
    return None


# By the kind of a special point and of a curve. Each runs on the host, and may find nothing.
STARTS: dict[str, dict[str, Callable[[Origin], Bifurcation | None]]] = {
    "bogdanov_takens": {kind: functools.partial(_of_equilibria, kind) for kind in ("fold", "hopf")},
    "bautin": {"fold": _at_bautin},
    "zero_hopf": {"torus": _at_zero_hopf},
    "double_hopf": {"torus": _at_double_hopf},
}


def born_at(point: SpecialPoint, kind: str | None) -> Bifurcation:
    if point.kind not in STARTS or point._curve is None:
        raise ValueError(
            f"No curve can be started at a {point.kind}. Pass one of a curve's `points` that is a "
            f"{', a '.join(STARTS)}."
        )
    if not isinstance(kind, str) or kind not in STARTS[point.kind]:
        choices = " or ".join(map(repr, STARTS[point.kind]))
        raise ValueError(f"At a {point.kind}, `kind` must be {choices}, not {kind!r}.")
    require_point_states(field_of(point._curve._source), "switch_branch(point, kind)")
    origin = Origin.on(point._curve, point.values)
    with on_host():
        found = STARTS[point.kind][kind](origin)
    if found is None:
        raise OrbitError(
            f"No {kind} was found beside this {point.kind}. It may be degenerate, as by a symmetry. "
            "Look for one on a branch in one parameter, at a value of the other nearby."
        )
    return found
