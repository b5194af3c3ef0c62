"""`search_orbits`."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend.blocks import take
from .._backend.progress import progress_bar
from .._backend.tiers import fresh_accounts
from .._batch.batch import prepare_solves, solve_all
from .._batch.batch_input import spread_over
from .._batch.columns import from_columns
from .._batch.identity import View
from .._batch.orbit_set import OrbitSet, SearchReport
from .._batch.stability import floquet
from .._flow.pointwise import on_circles, whole_turns
from .._flow.shot import prepare_shot
from .._model.arrays import on_host
from .._model.precision import integer, real
from .._model.results import RESULTS
from .._model.state import require_concrete
from .._orbit.guess import BareState, Samples, check_values, read_guess
from .._orbit.orbit import Orbit, UserStructure
from .._orbit.simulate import simulation_method, spread
from .._orbit.task import OrbitTask, make_task
from .catalogue import Catalogue
from .close_returns import (
    Returns,
    Signer,
    away_from_jumps,
    close_returns,
    cycle_starts,
    interpolate,
    peaks,
)
from .ensemble import Ensemble, NoAttractor

# How close a return must be, in turn: close ones are reliable, and far ones reach orbits that
# the motion seldom comes near.
_REACHES = (0.02, 0.04, 0.02, 0.08, 0.02, 0.04, 0.02, 0.2)
_MOST_CANDIDATES = 2**14
_SAMPLED = 8
_SOLVES_PER_TRAJECTORY = 16
_MAX_ITERATIONS = 24
# It has dried up after this many rounds without a new orbit, and half as many as it took before.
_DRY_ROUNDS = 16
_FEW_ORBITS = 4

_MESSAGES = {
    "dried_up": "New orbits stopped turning up. Others may exist that the motion seldom comes near.",
    "max_seconds": "Stopped at `max_seconds`.",
    "interrupted": "Interrupted.",
    "stable_orbit": "The motion from `x0` settles on a stable orbit. Other `x0` may lead to others.",
    "equilibrium": "The motion from `x0` comes to rest at an equilibrium. Try another `x0`.",
    "escape": "The motion from `x0` escapes to infinity. Start in the attractor's basin.",
    "too_stiff": "The motion takes too many steps to follow. Pass `solver=diffrax.Kvaerno5()`.",
    "no_returns": "No close return led to an orbit within `max_period`. Try a longer one.",
} | {member.name: member.message for member in RESULTS if member >= RESULTS.chattering}


def search_orbits(
    system: Callable,
    x0: Any,
    max_period: float,
    *,
    seed: int = 0,
    max_seconds: float | None = None,
    solver: Any = None,
    tol: float | None = None,
    progress: bool | None = None,
) -> OrbitSet:
    """Find the periodic orbits in the attractor that `x0` leads to, up to `max_period`.

    Args:
        system: As for `find_orbit`; if it depends on t, it needs a `forcing_period`.
        x0: Any state in the attractor's basin.
        max_period: The longest period wanted. The number of orbits grows exponentially with it.
        seed: The same seed gives the same result, unless `max_seconds` cuts it short.
        max_seconds: Stop after the round in which this time runs out, compilation included.
        solver, tol: As for `find_orbit`.
        progress: As for `find_orbits`.

    Returns distinct orbits, each traversed once, by rising period. Its `report` says why the
    search stopped and whether it was still finding orbits. Ctrl-C returns those found so far.

    An ensemble of trajectories is simulated, and those of its close returns that resemble no
    known orbit are solved in batches (after Auerbach et al., Phys. Rev. Lett. 58, 1987).
    """
    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    layout, source = read_guess(x0)
    if not isinstance(source, BareState):
        raise TypeError("`x0` must be a state. For an orbit, pass its `x0`.")
    check_values(source, None)
    options = {"solver": solver, "tol": tol, "max_iterations": _MAX_ITERATIONS, "segments": 8}
    task, structure = make_task(system, layout, source, None, **options)
    require_concrete((task, max_period), "search_orbits")
    if not 0 < max_period < math.inf or not (max_seconds is None or max_seconds > 0):
        raise ValueError(
            "`max_period` must be positive and finite, and `max_seconds` positive or None."
        )
    if not (task.field.is_autonomous or task.field.is_forced):
        raise ValueError("The system depends on t, so the search needs its `forcing_period`.")

    search = _Search(task, structure, float(max_period), np.random.default_rng(seed))
    with fresh_accounts(), progress_bar(progress, None, "orbits") as bar:
        try:
            reason = search.run(deadline, bar.update)
        except NoAttractor as ending:
            reason = ending.args[0]
        except KeyboardInterrupt:
            reason = "interrupted"
    finding = reason in ("max_seconds", "interrupted") and search.dry_rounds < max(
        len(_REACHES), search.rounds / 10
    )
    message = _MESSAGES[reason] + " It was still finding new orbits." * finding
    return OrbitSet(search.orbits(), SearchReport(reason, finding, search.solves, message))


class _Search:
    def __init__(
        self, task: OrbitTask, structure: UserStructure, max_period: float, rng: np.random.Generator
    ) -> None:
        self.task, self.structure, self.max_period, self.rng = task, structure, max_period, rng
        self.catalogue: Catalogue | None = None
        self.rounds = self.dry_rounds = self.solves = 0

    def run(self, deadline: float, report: Callable[[int], Any]) -> str:
        assert isinstance(self.task.source, BareState)
        method, x0 = simulation_method(self.task.formulation.method), np.asarray(self.task.source.x)
        self.ensemble = ensemble = Ensemble(self.task.field, method, x0, self.rng)
        # Everything compiles side by side. Only very long orbits need more segments than these.
        blank = np.zeros((1, self.task.capacity, len(x0)))
        prepare_solves(self._tasks(blank[..., 0], blank, blank[:, 0, 0]))
        ensemble.prepare()
        with on_host():
            prepare_shot(self.task.field, method, (), tangents=False)
        states = ensemble.settle(self.max_period)
        flat = states.reshape(-1, len(x0))
        view = View.around(
            flat.mean(0), np.where(ensemble.periods > 0, ensemble.periods, spread(flat))
        )
        flat = on_circles(flat, ensemble.periods)
        centre, scale = flat.mean(0), spread(flat)
        in_units = lambda states: (on_circles(states, ensemble.periods) - centre) / scale
        # A close return's period is itself a little off.
        self.longest = 1.01 * self.max_period / ensemble.interval + 2
        turn = ensemble.turn_time / ensemble.interval
        signer = Signer.fitted(in_units(states), turn, self.longest, self.rng)
        self.catalogue = catalogue = Catalogue(view, in_units, signer, ensemble.interval)
        segments = 2 ** int(np.clip(np.ceil(np.log2(self.longest / turn / 3)), 3, 8))
        # A solve that needs many times the attractor's steps has strayed from it.
        steps = min(
            1024 + 32 * ensemble.steps_per_interval * self.longest, int(self.task.max_steps)
        )
        self.task = dataclasses.replace(self.task, capacity=segments, max_steps=integer(steps))

        for reach in itertools.cycle(_REACHES):
            scaled = in_units(states)
            returns = self._returns(scaled, reach)
            signatures = signer.of_returns(scaled, returns)
            chosen = catalogue.worth_solving(signatures, returns.gap)
            chosen = chosen[: _SOLVES_PER_TRAJECTORY * len(ensemble.states)]
            added = 0
            if len(chosen):
                solved = self._solve(states, returns.take(chosen))
                added = catalogue.record(signatures[chosen], solved, self.max_period)
            report(added)
            self.rounds, self.solves = self.rounds + 1, self.solves + len(chosen)
            self.dry_rounds = 0 if added else self.dry_rounds + 1
            if self.dry_rounds >= max(_DRY_ROUNDS, self.rounds / 3):
                break
            if time.monotonic() > deadline:
                return "max_seconds"
            states = ensemble.advance()
        if not len(catalogue):
            return "no_returns"
        is_stable = len(catalogue) <= _FEW_ORBITS and floquet(OrbitSet(self.orbits())).stable.any()
        return "stable_orbit" if is_stable else "dried_up"

    def _returns(self, scaled: np.ndarray, reach: float) -> Returns:
        if self.task.field.is_forced:
            anchors = cycle_starts(scaled, self.ensemble.stride)
        else:
            anchors = peaks(scaled, self.rng.normal(size=scaled.shape[-1:]))
        if self.task.field.has_resets and not self.task.field.is_forced:
            anchors = away_from_jumps(scaled, anchors)
        # Far returns are so many that a part of the trajectories gives all that can be kept.
        within: Any = lambda count: tuple(values[anchors[0] < count] for values in anchors)
        sampled = len(close_returns(scaled, within(_SAMPLED), self.longest, reach).gap)
        anchors = within(_SAMPLED * _MOST_CANDIDATES / max(sampled, 1))
        returns = close_returns(scaled, anchors, self.longest, reach)
        # In many dimensions nothing returns this closely.
        while len(returns.gap) < len(anchors[0]) * reach and reach < 0.3:
            reach *= 1.5
            returns = close_returns(scaled, anchors, self.longest, reach)
        kept = self.rng.permutation(len(returns.gap))[:_MOST_CANDIDATES]
        return returns.take(np.sort(kept))

    def _tasks(self, ts: np.ndarray, nodes: np.ndarray, periods: np.ndarray) -> OrbitTask:
        tasks = spread_over(self.task, len(periods), has_axis=False)
        return dataclasses.replace(
            tasks, source=Samples(real(ts), real(nodes)), period=real(periods)
        )

    def _solve(self, states: np.ndarray, returns: Returns) -> Orbit:
        offsets = returns.length[:, None] * np.arange(self.task.capacity) / self.task.capacity
        nodes = interpolate(states, returns.trajectory[:, None], returns.start[:, None] + offsets)
        nodes -= whole_turns(nodes[:, :1], self.ensemble.periods)
        interval = self.ensemble.interval
        tasks = self._tasks(offsets * interval, nodes, returns.length * interval)
        return solve_all(tasks, self.structure, more_to_come=True)._orbits

    def orbits(self) -> Orbit:
        batches = [b for b in self.catalogue.batches if len(b["period"])] if self.catalogue else []
        if not batches:
            return solve_all(spread_over(self.task, 0, has_axis=False), self.structure)._orbits
        names = [name for name in batches[0] if not name.startswith("system_")]
        columns = {name: np.concatenate([batch[name] for batch in batches]) for name in names}
        columns = take(columns, np.argsort(columns["period"], kind="stable"))
        field = spread_over(self.task.field, len(columns["period"]), has_axis=False)
        return from_columns(
            columns, field, None, self.task.formulation.method, None, self.structure
        )
