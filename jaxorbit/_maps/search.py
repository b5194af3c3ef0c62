"""The search of a map: close returns of its motion, and loops that are pieced from known cycles."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxorbit._backend.blocks import is_repeated, repeat, take
from jaxorbit._backend.deadline import check_time, is_late
from jaxorbit._backend.precision import by_precision, real
from jaxorbit._batch.batch import solve_all
from jaxorbit._batch.batch_input import spread_over
from jaxorbit._dynamics.pointwise import angle_periods, on_circles
from jaxorbit._maps.candidates import Loops, arcs, close_returns, joins, rotations, signatures
from jaxorbit._maps.identity import cycle_fingerprints, each_once
from jaxorbit._maps.map import MapDynamics
from jaxorbit._maps.settling import iterates
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import Samples, capacity_for
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.identity import first_of_each, radius
from jaxorbit._problems.orbit.simulate import spread
from jaxorbit._problems.orbit.task import OrbitTask, first_states
from jaxorbit._search.ensemble import NoAttractor
from jaxorbit._search.search import search_for

# How close a return must be, in turn, as a share of the attractor's size.
_REACHES = (0.03, 0.01, 0.1, 0.02, 0.05, 0.2)
_PATHS, _STEPS = 256, 256
_TRANSIENT = 4096
_DRY_ROUNDS = len(_REACHES)
# A loop that lies within this multiple of its gap from a known one would lead to the same cycle.
_SHADOW = 4
_FIRST_BATCH = 16
# After so many solves on the host, compiling will pay.
_MANY_SOLVES = 128


def _joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    is_shared = is_repeated(old) and (
        not len(new) or (is_repeated(new) and np.array_equal(old[0], new[0]))
    )
    return repeat(old[0], len(old) + len(new)) if is_shared else np.concatenate([old, new])


class MapSearch:
    def __init__(
        self, task: OrbitTask, structure: UserStructure, max_period: float, rng: np.random.Generator
    ) -> None:
        self.longest, self.structure, self.rng = int(max_period), structure, rng
        source, formulation = task.source, task.formulation
        capacity = capacity_for(task.field, source, real(max_period), formulation, None)
        self.task = dataclasses.replace(task, capacity=capacity)
        self.found: Orbit | None = None
        self.fingerprints: list[np.ndarray] = []
        # By period: the points of the cycles, and the signatures of the loops that were solved.
        self.cycles: dict[int, np.ndarray] = {}
        self.tried: dict[int, list[np.ndarray]] = collections.defaultdict(list)
        self.rounds = self.dry_rounds = self.solves = self.count = 0

    @property
    def is_finding(self) -> bool:
        return self.dry_rounds < _DRY_ROUNDS // 2

    def run(self, report: Callable[[int], object], *, chooses: bool) -> str:
        self.report, attractor = report, self._settled()
        # A fixed point may lie in a gap of the attractor, or on the edge of its basin.
        low, high = attractor.min(0), attractor.max(0)
        scattered = self.rng.uniform(low, high, (2 * _FIRST_BATCH, 1, len(low)))
        self._solve(Loops(scattered, np.ones(len(scattered))))
        for reach in itertools.cycle(_REACHES):
            before, paths = self.count, self._paths(attractor)
            scaled = self._in_units(paths)
            for period in range(1, self.longest + 1):
                parts = [close_returns(paths, scaled, period, reach), *self._pieced(period, reach)]
                self._try(Loops(*map(np.concatenate, zip(*parts))))
            self.rounds += 1
            self.dry_rounds = 0 if self.count > before else self.dry_rounds + 1
            if self.dry_rounds >= max(_DRY_ROUNDS, self.rounds / 3):
                break
            if is_late():
                return "max_seconds"
        if self.found is None:
            return "no_returns"
        return "stable_orbit" if self.is_periodic else "dried_up"

    def _settled(self) -> np.ndarray:
        """Points of the attractor, to which the units are fitted."""
        x = np.asarray(first_states(self.task.source))
        for _ in range(2):
            x = (attractor := iterates(self.task.field, x[None], _TRANSIENT)[0])[-1]
        if not np.isfinite(attractor).all():
            raise NoAttractor("escape")
        self.turns = np.asarray(angle_periods(self.task.field, x))
        self.size = np.maximum(spread(attractor), 1e-2 * abs(attractor).max(0))
        self.units = np.append(self.size[self.turns == 0], np.full(2 * np.sum(self.turns > 0), 2))
        distances = abs(self._in_units(attractor[:-1]) - self._in_units(x)).max(1)
        self.is_periodic = distances.min() < by_precision(1e-12, 1e-7)
        return attractor

    def _in_units(self, points: np.ndarray) -> np.ndarray:
        return on_circles(points, self.turns) / self.units

    def _paths(self, attractor: np.ndarray) -> np.ndarray:
        """New ones on the attractor. Each is moved a little, and given time to come back."""
        starts = self.rng.choice(attractor, _PATHS)
        starts = starts + by_precision(1e-6, 1e-3) * self.size * self.rng.normal(size=starts.shape)
        paths = iterates(self.task.field, starts, _STEPS + self.longest + 32)[:, 32:]
        return paths[np.isfinite(paths).all((1, 2))]

    def _pieced(self, period: int, reach: float) -> Iterator[Loops]:
        """Loops from known cycles. They reach those that the motion seldom comes near."""
        for own, cycles in self.cycles.items():
            if period % own:
                yield arcs(cycles, self._in_units(cycles), period, reach)
            if own <= period - own and period - own in self.cycles:
                yield joins(cycles, self.cycles[period - own], self._in_units, reach)

    def _try(self, loops: Loops) -> None:
        """Solve from those that are least like any known, for as long as that gives new cycles."""
        period, own = loops.points.shape[1], signatures(self._in_units(loops.points))
        size = _FIRST_BATCH + len(self.cycles.get(period, ()))
        left = np.arange(len(own))
        while len(left):
            check_time()
            repeated = (rotations(v, period) for p, v in self.cycles.items() if period % p == 0)
            known = [*(signatures(self._in_units(v)) for v in repeated), *self.tried[period]]
            distances = KDTree(np.concatenate(known)).query(own[left])[0] if known else np.inf
            novelty = distances / (loops.gaps[left] + by_precision(1e-7, 1e-3))
            left = left[np.argsort(-novelty, kind="stable")[: np.sum(novelty > _SHADOW)]]
            chosen, left, before = left[:size], left[size:], self.count
            if len(chosen):
                self.tried[period].append(own[chosen])
                self._solve(loops.take(chosen))
            if self.count == before:
                break
            size = max(size, 4 * (self.count - before))

    def _solve(self, loops: Loops) -> None:
        count, period, _ = loops.points.shape
        steps = np.arange(self.task.capacity)
        tasks = dataclasses.replace(
            spread_over(self.task, count, has_axis=False),
            source=Samples(repeat(real(steps), count), real(loops.points[:, steps % period])),
            period=repeat(real(period), count),
        )
        solved = solve_all(tasks, self.structure, for_search=self.solves >= _MANY_SOLVES)._orbits
        self.solves += count
        if solved.success.any():
            self._keep(take(solved, np.flatnonzero(solved.success)))

    def _new(self, orbits: Orbit) -> tuple[Orbit, np.ndarray]:
        """Those that are not known, each once, and their fingerprints."""
        points = cycle_fingerprints(orbits._curve, self.size)
        firsts = first_of_each(np.concatenate([*self.fingerprints, points]), radius(orbits))
        kept = firsts[firsts >= self.count] - self.count
        return take(orbits, kept), points[kept]

    def _keep(self, orbits: Orbit) -> None:
        if not len((orbits := self._new(orbits)[0]).error):
            return
        orbits, points = self._new(each_once(orbits))
        self.fingerprints.append(points)
        self.found = orbits if self.found is None else jax.tree.map(_joined, self.found, orbits)
        periods = self.found.period
        for period in np.unique(orbits.period).tolist():
            self.cycles[period] = self.found._curve.nodes[periods == period, :period]
        self.count = len(periods)
        self.report(len(orbits.error))

    def orbits(self) -> Orbit:
        if self.found is None:
            return solve_all(spread_over(self.task, 0, has_axis=False), self.structure)._orbits
        return take(self.found, np.argsort(self.found.period, kind="stable"))


search_for.register(MapDynamics, MapSearch)
