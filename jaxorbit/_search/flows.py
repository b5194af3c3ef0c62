"""The search of a flow: close returns of an ensemble, and joins of the orbits that are known."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import cast

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import take
from jaxorbit._backend.deadline import check_time, is_late
from jaxorbit._backend.precision import integer, real
from jaxorbit._batch.batch import solve_all
from jaxorbit._batch.batch_input import spread_over
from jaxorbit._batch.stability import floquet
from jaxorbit._batch.stages import prepare_solves
from jaxorbit._dynamics.pointwise import on_circles, whole_turns
from jaxorbit._problems.common.structure import UserStructure
from jaxorbit._problems.orbit.guess import BareState, Samples
from jaxorbit._problems.orbit.options import max_segments
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit._problems.orbit.sets.columns import from_columns
from jaxorbit._problems.orbit.sets.identity import View
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._problems.orbit.shooting.solve import prepare_kernels
from jaxorbit._problems.orbit.simulate import spread
from jaxorbit._problems.orbit.task import OrbitTask
from jaxorbit._propagation.runge_kutta.bundle import step_cost
from jaxorbit._propagation.runge_kutta.scheme import Scheme
from jaxorbit._search.catalogue import Catalogue
from jaxorbit._search.close_returns import (
    Loops,
    Returns,
    Signer,
    away_from_jumps,
    best_starts,
    close_returns,
    cycle_starts,
    nodes_on,
    peaks,
)
from jaxorbit._search.ensemble import Ensemble
from jaxorbit._search.joins import Joins, Stock

# How close a return must be, in turn: close ones are reliable, and far ones reach orbits that
# the motion seldom comes near.
_REACHES = (0.02, 0.04, 0.02, 0.08, 0.02, 0.04, 0.02, 0.2)
_MOST_CANDIDATES = 2**14
_SAMPLED = 8
_SOLVES_PER_TRAJECTORY, _FEWEST_SOLVES = 16, 4
# So many distinct candidates at once, if each is quick, show that compiling the solve will pay.
_MANY_SOLVES = 192
_ORBITS_PER_TRAJECTORY = 64
# A batch has at first so many solves, or fewer if they would take more operations than this: about
# a second's worth. Later it has this fraction of all the solves so far.
_FIRST_BATCH, _BATCH_OPERATIONS, _SHOTS_PER_SOLVE, _BATCHES_SO_FAR = 32, 2e9, 30, 8
# It has dried up after this many rounds without a new orbit, and half as many as it took before.
# One round for each reach will do if known orbits explain all but this share of the close returns.
_DRY_ROUNDS, _UNEXPLAINED = 16, 0.02
_FEW_ORBITS = 4
# A longer segment may leave a rough node on the wrong side of a saddle.
_TURNS_PER_SEGMENT = 1.3


class FlowSearch:
    def __init__(
        self, task: OrbitTask, structure: UserStructure, max_period: float, rng: np.random.Generator
    ) -> None:
        self.task, self.structure, self.max_period, self.rng = task, structure, max_period, rng
        self.catalogue: Catalogue | None = None
        self.waiting: Joins | None = None
        self.unexplained = 1.0
        # Whether so many orbits are expected that compiling the solve will pay.
        self.is_large = False
        self.rounds = self.dry_rounds = self.solves = 0

    @property
    def is_finding(self) -> bool:
        return self.dry_rounds < max(len(_REACHES), self.rounds / 10)

    def run(self, report: Callable[[int], object], *, chooses: bool) -> str:
        self.report, states = report, self._begin(chooses)
        assert self.catalogue is not None
        for reach in itertools.cycle(_REACHES):
            before = len(self.catalogue)
            self._try_returns(states, reach)
            has_more = bool(self.rounds) and self._try_joins()
            self.rounds += 1
            self.dry_rounds = 0 if len(self.catalogue) > before else self.dry_rounds + 1
            patience = len(_REACHES) if self.unexplained < _UNEXPLAINED else _DRY_ROUNDS
            if self.dry_rounds >= max(patience, self.rounds / 3) and not has_more:
                break
            if is_late():
                return "max_seconds"
            self.ensemble.grow(len(self.catalogue) // _ORBITS_PER_TRAJECTORY)
            states = self.ensemble.advance()
        if not len(self.catalogue):
            return "no_returns"
        is_few = len(self.catalogue) <= _FEW_ORBITS
        is_stable = is_few and floquet(OrbitSet(self.orbits())).stable.any()
        return "stable_orbit" if is_stable else "dried_up"

    def _begin(self, chooses: bool) -> np.ndarray:
        """Settle on the attractor, and fit everything to it. Returns the first window."""
        assert isinstance(self.task.source, BareState)
        propagator, x0 = (
            self.task.formulation.propagator.fitted(self.task.field),
            np.asarray(self.task.source.x),
        )
        with on_host():
            prepare_kernels(dataclasses.replace(self.task, period=real(1)).problem(x0))
        self.ensemble = ensemble = Ensemble(self.task.field, propagator, x0, self.rng, chooses)
        states = ensemble.settle(self.max_period)
        if ensemble.propagator != propagator:
            propagator = ensemble.propagator
            formulation = dataclasses.replace(self.task.formulation, propagator=propagator)
            self.task = dataclasses.replace(self.task, formulation=formulation)
        flat = states.reshape(-1, len(x0))
        view = View.around(
            flat.mean(0), np.where(ensemble.periods > 0, ensemble.periods, spread(flat))
        )
        flat = on_circles(flat, ensemble.periods)
        centre, scale = flat.mean(0), spread(flat)

        def in_units(states: np.ndarray) -> np.ndarray:
            states = on_circles(states, ensemble.periods)
            return (states - centre.astype(states.dtype)) / scale.astype(states.dtype)

        # A close return's period is itself a little off.
        self.longest = 1.01 * self.max_period / ensemble.interval + 2
        turn = ensemble.turn_time / ensemble.interval
        signer = Signer.fitted(in_units(states), turn, self.longest, self.rng)
        section = ensemble.stride if self.task.field.is_forced else self.rng.normal(size=len(scale))
        self.stock = Stock(in_units, signer, self.longest, section)
        self.catalogue = Catalogue(view, self.stock, ensemble.interval, self.max_period)
        segments = 2 ** int(
            np.clip(np.ceil(np.log2(self.longest / turn / _TURNS_PER_SEGMENT)), 2, 8)
        )
        segments = min(segments, max_segments(len(x0)))
        # A solve that needs many times the attractor's steps has strayed from it.
        steps = ensemble.steps_per_interval * self.longest
        limit = min(1024 + 32 * steps, int(self.task.max_steps))
        self.task = dataclasses.replace(self.task, capacity=segments, max_steps=integer(limit))
        work = (
            _SHOTS_PER_SOLVE
            * steps
            * step_cost(self.task.field, cast(Scheme, propagator), len(x0), len(x0) + 2)
        )
        self.least_batch = int(np.clip(_BATCH_OPERATIONS / work, 2, _FIRST_BATCH))
        self.may_compile = self.least_batch == _FIRST_BATCH and not propagator.is_matrix_free
        return states

    def _try_returns(self, states: np.ndarray, reach: float) -> None:
        scaled, count = self.stock.in_units(states), self.task.capacity
        returns = self._returns(scaled, reach)

        def guesses(chosen: np.ndarray) -> Loops:
            some = returns.take(chosen)
            if not self.task.field.is_forced:
                some = some._replace(start=best_starts(scaled, some))
            return nodes_on(states, some, count)

        assert self.catalogue is not None
        signatures = self.stock.signer.of_returns(scaled, returns)
        new = self.catalogue.looks_new(signatures, returns.gap)
        if reach == min(_REACHES):
            self.unexplained = len(new) / len(signatures) if len(signatures) else 1.0
        # Where known orbits explain nearly every close return, the other returns are mostly false.
        most = _SOLVES_PER_TRAJECTORY * len(states) * self.unexplained
        most = max(int(most), _FEWEST_SOLVES) if self.rounds else _FIRST_BATCH
        self._try(signatures, returns.gap, new, guesses, most)

    def _try_joins(self) -> bool:
        """Try about as many as there are orbits, and say whether more are waiting."""
        assert self.catalogue is not None
        enough = self.solves + max(len(self.catalogue), _FIRST_BATCH)
        while self.solves < enough:
            if self.waiting is None or not len(self.waiting.gap):
                self.waiting = self.stock.next_joins()
            if self.waiting is None:
                return False
            # The closest few go first, since they make most of the others needless.
            count = int(np.clip(len(self.waiting.gap) // 8, 8 * _FIRST_BATCH, _MOST_CANDIDATES))
            joins, self.waiting = (self.waiting.take(part) for part in np.s_[:count, count:])
            guesses = lambda chosen, joins=joins: self.stock.loops(
                joins.take(chosen), self.task.capacity
            )
            signatures = self.stock.signatures(joins)
            new = self.catalogue.looks_new(signatures, joins.gap)
            self._try(signatures, joins.gap, new, guesses, _MOST_CANDIDATES)
        return True

    def _try(
        self,
        signatures: np.ndarray,
        gaps: np.ndarray,
        left: np.ndarray,
        guesses: Callable,
        most: int,
    ) -> None:
        """Solve at `most` so many of the candidates `left`, for as long as they look new.
        `guesses` gives their `Loops` from their indices."""
        assert self.catalogue is not None
        while most > 0 and len(left):
            check_time()
            best = left[self.catalogue.best_of_each(signatures[left], gaps[left])]
            was_large = self.is_large
            turns_large = len(best) >= _MANY_SOLVES and self.may_compile and not was_large
            # A batch that runs out of time is lost, so it is a small share of the work so far.
            size = max(self.least_batch * (1 + 3 * was_large), self.solves // _BATCHES_SO_FAR)
            chosen = best[: min(size, most)]
            tasks = self._tasks(guesses(chosen))
            if turns_large and not is_late():
                prepare_solves(tasks)
            solved = solve_all(tasks, self.structure, for_search=was_large)._orbits
            self.report(self.catalogue.record(signatures[chosen], gaps[chosen], solved))
            self.solves, most = self.solves + len(chosen), most - len(chosen)
            if turns_large:
                self.is_large = True
                # These will be needed, and the solve is still compiling.
                self.ensemble.run_ahead(len(_REACHES))
            left = np.setdiff1d(left, chosen)
            left = left[self.catalogue.looks_new(signatures[left], gaps[left])]

    def _returns(self, scaled: np.ndarray, reach: float) -> Returns:
        if self.task.field.is_forced:
            anchors = cycle_starts(scaled, self.ensemble.stride)
        else:
            anchors = peaks(scaled, self.rng.normal(size=scaled.shape[-1:]))
        if self.task.field.has_resets and not self.task.field.is_forced:
            anchors = away_from_jumps(scaled, anchors)
        # Far returns are so many that a part of the trajectories gives all that can be kept.
        within: Callable = lambda count: tuple(values[anchors[0] < count] for values in anchors)
        sampled = len(close_returns(scaled, within(_SAMPLED), self.longest, reach).gap)
        anchors = within(_SAMPLED * _MOST_CANDIDATES / max(sampled, 1))
        returns = close_returns(scaled, anchors, self.longest, reach)
        # In many dimensions nothing returns this closely.
        while len(returns.gap) < len(anchors[0]) * reach and reach < 0.3:
            reach *= 1.5
            returns = close_returns(scaled, anchors, self.longest, reach)
        kept = self.rng.permutation(len(returns.gap))[:_MOST_CANDIDATES]
        return returns.take(np.sort(kept))

    def _tasks(self, loops: Loops) -> OrbitTask:
        nodes = loops.nodes - whole_turns(loops.nodes[:, :1], self.ensemble.periods)
        ts, periods = (v * self.ensemble.interval for v in (loops.times, loops.length))
        return dataclasses.replace(
            spread_over(self.task, len(periods), has_axis=False),
            source=Samples(real(ts), real(nodes)),
            period=real(periods),
        )

    def orbits(self) -> Orbit:
        batches = [b for b in self.catalogue.batches if len(b["period"])] if self.catalogue else []
        if not batches:
            return solve_all(spread_over(self.task, 0, has_axis=False), self.structure)._orbits
        names = [name for name in batches[0] if not name.startswith("system_")]
        columns = {name: np.concatenate([batch[name] for batch in batches]) for name in names}
        columns = take(columns, np.argsort(columns["period"], kind="stable"))
        field = spread_over(self.task.field, len(columns["period"]), has_axis=False)
        return from_columns(
            columns, field, None, self.task.formulation.propagator, None, self.structure
        )
