"""Rough paths between two equilibria, from those alone.

Where one of the two manifolds is a curve, it is followed at values of the parameter ever further
from the given one. Between two at which it misses on opposite sides, bisection closes in. Each shot
starts where its two neighbours part, so that a slow and unstable stretch, as on a pulse's back,
takes no more digits than a short one.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._linalg.decompositions import eigenpairs, least_squares
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._problems.connection.mesh import extent
from jaxorbit._problems.connection.shots import OFFSET, followed, linear_reach, reversed_in_time
from jaxorbit._problems.connection.solve import equilibrium_near
from jaxorbit._problems.equilibrium.steady import Steady

_TOLERANCE = 1e-10, 1e-6
# It lasts for so many time constants of its growth, and more of the slowest decay.
_GROWTHS, _DECAYS = 48, 10
_SAMPLES, _MOST_SAMPLES = 400, 4096
# The parameter moves by this share of its span at first, then by this factor more each time.
_FIRST_MOVE, _WIDENING, _FURTHEST = 2e-3, 1.6, 100
# So often, it halves the way to a value at which the equilibria are lost.
_HALVINGS = 6
# Shots that are this close to each other, in 64 and 32 bits, can be interpolated.
_TOGETHER = 1e-5, 1e-3
_MOST_BISECTIONS, _MOST_IDLE = 4000, 24
# The first pass that comes this near is the one that counts. Paths are offered from these on.
_CLOSE_PASS, _WORTH_SOLVING = 0.2, (0.4, 0.1, 0.01)
# A manifold of more dimensions is sampled by so many shots at each of these moves of the parameter.
_FAN, _FAN_MOVES, _BEST_OF_FAN = 64, (0, 0.03, -0.03, 0.1, -0.1, 0.3, -0.3), 8


class Rough(NamedTuple):
    """A motion from near the source to near the target, at this value of the parameter."""

    ts: np.ndarray
    xs: np.ndarray
    equilibria: np.ndarray
    value: float


class _Site(NamedTuple):
    """At one value of the parameter: where shots start and where they aim."""

    value: float
    equilibria: np.ndarray
    # The eigenvalues that grow at the start, and their vectors as columns.
    rates: np.ndarray
    modes: np.ndarray
    # At each of the two, the coordinate along the fastest that grows.
    coordinates: np.ndarray
    slowest_decay: float


@dataclasses.dataclass
class _Shot:
    site: _Site
    # 1 or -1.
    side: int
    xs: np.ndarray
    # Where it ended, which after a blow-up is far beyond its last sample.
    last: np.ndarray
    # The periods of the angles whose turns do not matter.
    periods: np.ndarray

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        offsets = self.xs - self.site.equilibria[1]
        return offsets - whole_turns(offsets, self.periods)

    @functools.cached_property
    def distances(self) -> np.ndarray:
        """From the aim, with each component as a share of its furthest so far. It starts near 1."""
        furthest = np.maximum.accumulate(abs(self.offsets))
        moves = furthest > epsilon() ** 0.5 * abs(self.site.equilibria[1])
        shares = np.where(moves, self.offsets / furthest, 0)
        return np.nan_to_num(np.sqrt(np.sum(shares**2, 1) / moves.sum(1)), nan=1)

    @functools.cached_property
    def passage(self) -> tuple[int, int]:
        """The samples at which it passes closest, and at which it has left again."""
        least = np.minimum.accumulate(self.distances)
        has_left = (least <= max(least[-1], _CLOSE_PASS)) & (self.distances > np.sqrt(least))
        left = int(has_left.argmax()) if has_left.any() else len(least) - 1
        return int(self.distances[: left + 1].argmin()), left

    @property
    def nearness(self) -> float:
        return float(self.distances[self.passage[0]])

    def side_on_leaving(self) -> bool:
        return bool(self.offsets[self.passage[1]] @ self.site.coordinates[1] > 0)

    def side_in_the_end(self) -> bool:
        return bool((self.last - self.site.equilibria[1]) @ self.site.coordinates[1] > 0)


class Search:
    """It goes backwards from the target if that one's manifold has fewer dimensions."""

    def __init__(
        self,
        steady: Steady,
        equilibria: np.ndarray,
        value: float,
        span: float,
        dimensions: tuple[int, int],
    ) -> None:
        self.steady, self.span, self.unstable = steady, span, dimensions[0]
        self.sign, self.dimension = 1 if dimensions[0] <= dimensions[1] else -1, min(dimensions)
        self.is_loop, self.is_stiff = np.array_equal(*equilibria), False
        self.periods = self.is_loop * angle_periods(steady.field, equilibria[0])
        self.first = site = self._site(value, equilibria[:: self.sign], None)
        mode, rate = site.modes[:, 0].real + site.modes[:, 0].imag, site.rates[0].real
        self.reach = linear_reach(steady.field, site.equilibria[0], mode, abs(site.rates[0]))
        self.sizes = self.reach * extent(np.array([0 * mode, mode]))
        self.sizes = np.maximum(self.sizes, abs(equilibria[1] - equilibria[0]))
        # The lowest and highest value that has been tried.
        self.tried = [value, value]
        horizon = _GROWTHS / site.rates[-1].real + _DECAYS / site.slowest_decay
        # Samples are close at first, and then spread out as far as the horizon needs.
        count = int(np.clip(horizon * rate, _SAMPLES, _MOST_SAMPLES))
        shortest = min(horizon / count, 0.2 / rate)
        steps = shortest + np.linspace(0, 2 * (horizon / count - shortest), count)
        self.ts = np.append(0, np.cumsum(steps))

    def _by_growth(self, values: np.ndarray) -> np.ndarray:
        """Their places, without the fastest decays where those stand for algebraic equations."""
        return np.argsort(-self.sign * values.real)[: self.steady.field.dimension][:: self.sign]

    def _site(self, value: float, equilibria: np.ndarray, near: _Site | None) -> _Site:
        coordinates, spectra = [], []
        for end, x in enumerate(equilibria):
            jacobian = self.sign * self.steady.plain(real(np.append(x, value)))[1][:, :-1]
            values, vectors = eigenpairs(jacobian)
            lefts, rights = eigenpairs(jacobian.T)
            order, left = self._by_growth(values), rights[:, self._by_growth(lefts)[0]].real
            left = left if near is None or left @ near.coordinates[end] > 0 else -left
            coordinates.append(left)
            spectra.append((values[order], vectors[:, order[: self.dimension]]))
        (rates, modes), decays = spectra[0], -spectra[1][0].real
        if self.dimension == 1:
            modes = modes.real * np.sign(coordinates[0] @ modes.real)
        # Conservation laws bring zeros.
        slowest = decays[decays > epsilon() ** 0.75 * decays.max()].min(initial=np.inf)
        return _Site(
            value, equilibria, rates[: self.dimension], modes, np.array(coordinates), slowest
        )

    def _moved(self, near: _Site, value: float) -> _Site | None:
        """None if an equilibrium is lost on the way, or changes its kind."""
        equilibria = []
        for x in near.equilibria[: 2 - self.is_loop]:
            if (found := equilibrium_near(self.steady, x, real([value]), self.sizes)) is None:
                return None
            jacobian = self.steady.linearised(real(np.append(found, value)))[1]
            if spectrum(jacobian[:, :-1]).unstable != self.unstable:
                return None
            equilibria.append(found)
        return self._site(value, np.array([equilibria[0], equilibria[-1]]), near)

    def _onward(self, site: _Site, side: int, xs: np.ndarray) -> _Shot:
        """The shot that begins with these samples."""
        last = xs[-1]
        if len(xs) < len(self.ts):
            field = self.steady.field_at(real(np.append(xs[0], site.value)))
            field = field if self.sign > 0 else reversed_in_time(field)
            scale = np.maximum(by_precision(*OFFSET) * self.sizes, np.ptp(xs, axis=0))
            given = xs[-1], self.ts[len(xs) - 1 :], scale, by_precision(*_TOLERANCE)
            motion = followed(field, *given, is_stiff=self.is_stiff, is_hasty=True)
            xs, last = np.vstack([xs[:-1], motion.states]), motion.last
            self.is_stiff = motion.is_stiff
        return _Shot(site, side, xs, last, self.periods)

    def _shot(self, site: _Site, side: int, mode: np.ndarray | None = None) -> _Shot:
        mode = site.modes[:, 0] if mode is None else mode
        start = site.equilibria[0] + side * by_precision(*OFFSET) * self.reach * mode
        return self._onward(site, side, start[None])

    def _rough(self, shot: _Shot) -> Rough:
        last, (start, aim) = shot.passage[0], shot.site.equilibria
        aim = aim + whole_turns(shot.xs[last] - aim, self.periods)
        ts, xs, both = self.sign * self.ts[: last + 1], shot.xs[: last + 1], np.array([start, aim])
        turns = whole_turns(both[:: self.sign][0] - start, self.periods)
        return Rough(
            ts[:: self.sign], xs[:: self.sign] - turns, both[:: self.sign] - turns, shot.site.value
        )

    def _between(self, one: _Shot, other: _Shot) -> tuple[_Shot | None, int]:
        """The shot halfway, and for how many samples the two keep together."""
        count = min(len(one.xs), len(other.xs))
        gaps, sizes = (
            one.xs[:count] - other.xs[:count],
            np.maximum.accumulate(abs(one.xs - one.xs[0])),
        )
        allowed = by_precision(*_TOGETHER) * np.maximum(sizes[:count], self.sizes)
        together = int(np.append((abs(gaps) > allowed).any(1), True).argmax())
        value = (one.site.value + other.site.value) / 2
        if abs(one.site.value - value) > by_precision(*_TOGETHER) * self.span or not together:
            site = self._moved(one.site, value)
            return site and self._shot(site, one.side), 0
        equilibria = (one.site.equilibria + other.site.equilibria) / 2
        site = one.site._replace(value=value, equilibria=equilibria)
        return self._onward(site, one.side, one.xs[:together] - gaps[:together] / 2), together

    def _bisected(
        self, one: _Shot, other: _Shot, side_of: Callable[[_Shot], bool]
    ) -> Iterator[Rough]:
        bars, longest, idle = list(_WORTH_SOLVING), 0, 0
        for _ in range(_MOST_BISECTIONS):
            middle, together = self._between(one, other)
            if middle is None:
                return
            longest, idle = max(longest, together), 0 if together > longest else idle + 1
            is_over = idle > _MOST_IDLE or together == len(self.ts)
            if middle.nearness < (bars[0] ** 0.5 if is_over else bars[0]):
                yield self._rough(middle)
                bars = [bar for bar in bars if bar < middle.nearness]
            if is_over or not bars:
                return
            one, other = (middle, other) if side_of(middle) == side_of(one) else (one, middle)

    def _sites(self, direction: int) -> Iterator[_Site]:
        site, move, lost, halvings = self.first, _FIRST_MOVE, None, 0
        while move < _FURTHEST and halvings < _HALVINGS:
            value = self.first.value + direction * move * self.span
            if lost is None:
                move *= _WIDENING
            else:
                value, halvings = (site.value + lost) / 2, halvings + 1
            if (moved := self._moved(site, value)) is None:
                lost = value
                continue
            self.tried = [min(self.tried[0], value), max(self.tried[1], value)]
            yield (site := moved)

    def _scan(self, sides: tuple[int, ...]) -> Iterator[Rough]:
        first = [self._shot(self.first, side) for side in sides]
        yield from (self._rough(shot) for shot in first if shot.nearness < _CLOSE_PASS)
        last, nearest = [first, first], min(first, key=lambda shot: shot.nearness)
        for pair in itertools.zip_longest(self._sites(1), self._sites(-1)):
            for way, site in enumerate(pair):
                shots = [self._shot(site, side) for side in sides] if site else []
                for before, shot in zip(last[way], shots):
                    for side_of in (_Shot.side_on_leaving, _Shot.side_in_the_end):
                        if side_of(before) != side_of(shot):
                            yield from self._bisected(before, shot, side_of)
                last[way], nearest = shots, min(nearest, *shots, nearest, key=lambda s: s.nearness)
        if nearest.passage[0] > 1:
            yield self._rough(nearest)

    def _fan(self) -> Iterator[Rough]:
        random, shots = np.random.default_rng(0), []
        for site in filter(
            None,
            (self._moved(self.first, self.first.value + move * self.span) for move in _FAN_MOVES),
        ):
            self.tried = [min(self.tried[0], site.value), max(self.tried[1], site.value)]
            # A faster mode must start that much smaller, if it is not to take over.
            lead = (site.rates.real / site.rates.real.min() - 1).clip(0, 1)
            for _ in range(_FAN):
                shares = [1, 1j] @ random.normal(size=(2, self.dimension))
                shares *= by_precision(*OFFSET) ** (lead * random.random())
                shots.append(self._shot(site, 1, (site.modes @ shares).real))
        shots.sort(key=lambda shot: shot.nearness)
        return (self._rough(shot) for shot in shots[:_BEST_OF_FAN] if shot.passage[0] > 1)

    def closest_pass(self) -> Rough | None:
        """The way to the target at the given parameter itself, if a manifold that is a curve has one."""
        shots = [self._shot(self.first, side) for side in (1, -1) if self.dimension == 1]
        shots = [shot for shot in shots if shot.nearness < _CLOSE_PASS]
        return self._rough(min(shots, key=lambda shot: shot.nearness)) if shots else None

    def side_of(self, xs: np.ndarray) -> int:
        """That on which a path with these states leaves, or backwards arrives."""
        offsets = xs[:: self.sign] - self.first.equilibria[0]
        sizes = abs(offsets / extent(xs)).max(1)
        early = offsets[np.argmax(sizes >= min(_CLOSE_PASS, sizes.max()))]
        scale = extent(xs)[:, None]
        return 1 if least_squares(self.first.modes.real / scale, early / scale[:, 0])[0] > 0 else -1

    def paths(self, side: int | None = None) -> Iterator[Rough]:
        """The likeliest first. They leave a manifold that is a curve on this `side`, or on either."""
        return (
            self._scan((1, -1) if side is None else (side,)) if self.dimension == 1 else self._fan()
        )
