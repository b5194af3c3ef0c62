"""Where the entries of a batch are solved: in lanes, in a queue, in a compiled loop, or on the host.

Lanes wait for the slowest of their group, so they gain only on even work. There they get every
entry for a few iterations. Whatever is left starts again where it holds up no other: in a queue if
there is enough of it, and otherwise in the loop, which compiles in half the time.
"""

import dataclasses
import functools
import math
from collections.abc import Generator, Iterator

import numpy as np

from jaxorbit._backend.arrays import on_host
from jaxorbit._backend.blocks import (
    Price,
    batch_account,
    block_runner,
    block_size,
    has_left_host,
    map_blocks,
    map_on_host,
    take,
    without_lanes,
)
from jaxorbit._backend.lanes import GROUP
from jaxorbit._backend.platforms import on_cpu
from jaxorbit._backend.primitives import equations
from jaxorbit._backend.tiers import in_working_precision
from jaxorbit._batch.methods import Solved, apart, limited, setting_aside
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._dynamics.results import RESULTS
from jaxorbit._problems.orbit.guess import BareState
from jaxorbit._problems.orbit.run import COMPILED_STEPS, solve_task
from jaxorbit._problems.orbit.sets.columns import Columns, to_columns, varying
from jaxorbit._problems.orbit.task import OrbitTask
from jaxorbit._propagation.curve import Curve

# Compiling the solve takes as long as several hundred easy solves on the host. A call with enough
# `entries` gets lanes or a queue at once, since they quarter the time.
_PRICE = Price(entries=2048, seconds=8, entries_for_lanes=20_000)
# The iterations that lanes allow. An accelerator has only lanes, and so goes on to the second.
_BUDGETS = (8, 32)
# Work is even if no more than this share of a sample needs more than the first budget.
_SLOW_SHARE = 1 / 4
# The sample before any lanes are compiled is small, so it must be well within that share.
_FIRST_SAMPLE, _MOST_SLOW_AT_FIRST = 12, 1

# The Python round each block of solves costs as much as a group of easy ones.
_GROUPS = 8
# So many entries share a queue, which keeps it full until the last few; or as many as fit
# in this many numbers.
_MOST_QUEUED, _NUMBERS_QUEUED = 512, 2**21

# Yields results as `Solved` does, and returns the indices that are left.
_Attempt = Generator[tuple[np.ndarray, Columns], None, np.ndarray]


def _solve_entry(arguments: tuple[OrbitTask, tuple]) -> Columns:
    task = arguments[0]
    _, *verdict, curve = solve_task.function(task)
    return varying(task.formulation, to_columns(curve, *verdict))


def _solve_lane(arguments: tuple[OrbitTask, tuple]) -> Columns:
    """The same, with an account of its own."""
    return _solve_entry(arguments)


@by_kind("field")
def solve_on_host(task: OrbitTask) -> Columns:
    """As a batch of one."""
    with on_host():
        columns = in_working_precision(_solve_entry((task, ())))
    return {name: values[None] for name, values in columns.items()}


def block_for(tasks: OrbitTask) -> int:
    numbers = 64 * tasks.capacity * tasks.layout.size**2
    return block_size(tasks.formulation.propagator.vectorises(tasks.field), numbers, _GROUPS)


def _can_queue(tasks: OrbitTask) -> bool:
    if not on_cpu() or block_for(tasks) == 1 or len(tasks.tol) < GROUP:
        return False
    if batch_account(_solve_entry, tasks).entries < _PRICE.entries_for_lanes:
        return False
    # A real power does not vectorise, so it would cost an idle lane as much as a busy one.
    return not any(e.primitive.name == "pow" for e in equations(tasks.field.program.jaxpr))


def _for_queue(tasks: OrbitTask) -> tuple[OrbitTask, int]:
    """The tasks and the block to compile for."""
    formulation = dataclasses.replace(tasks.formulation, is_queued=True)
    room = _NUMBERS_QUEUED // (8 * tasks.capacity * tasks.layout.size**2)
    block = max(min(room, _MOST_QUEUED), GROUP)
    return dataclasses.replace(tasks, formulation=formulation), block


def prepare_solves(tasks: OrbitTask) -> None:
    """Start compiling for tasks like these, if many small batches are to come."""
    block_runner(_solve_entry, tasks, without_lanes(block_for(tasks)))


def _limited(tasks: OrbitTask, iterations: float = math.inf) -> OrbitTask:
    """A CPU leaves long solves to the host, where they can be interrupted."""
    return limited(tasks, iterations, COMPILED_STEPS if on_cpu() else math.inf)


def _forms(tasks: OrbitTask) -> list[OrbitTask]:
    """Room for segments takes a third of the time, so it is left out where it may not be needed."""
    is_whole = isinstance(tasks.source, BareState) and tasks.formulation.splits_segments
    if not is_whole or tasks.constraints is not None:
        return [tasks]
    formulation = dataclasses.replace(tasks.formulation, stops_at_cuts=True)
    return [dataclasses.replace(tasks, formulation=formulation, capacity=1), tasks]


def _with_room(columns: Columns, capacity: int) -> Columns:
    if columns["nodes"].shape[1] == capacity:
        return columns
    nodes, times = columns["nodes"], columns["node_times"]
    ends = np.minimum(np.arange(capacity + 1), 1)
    return columns | {"nodes": nodes.repeat(capacity, 1), "node_times": times[:, ends]}


def _is_unfinished(columns: Columns, tasks: OrbitTask, budget: float) -> np.ndarray:
    """Which of these solves of `_limited(tasks, budget)` would have gone on."""
    result = columns["result"]
    is_long = (
        (result == RESULTS.max_steps_reached) & on_cpu() & (tasks.max_steps[0] > COMPILED_STEPS)
    )
    is_slow = (result != RESULTS.successful) & (columns["iterations"] >= budget)
    lacks_room = (result == RESULTS.max_iterations_reached) & tasks.formulation.stops_at_cuts
    return is_long | lacks_room | (is_slow & (budget < tasks.max_iterations[0]))


def _attempt(tasks: OrbitTask, pending: np.ndarray, budget: float, capacity: int) -> _Attempt:
    left = [pending[:0]]
    for indices, columns in map_blocks(
        _solve_lane, _limited(tasks, budget), pending, block_for(tasks)
    ):
        is_left = _is_unfinished(columns, tasks, budget)
        left.append(indices[is_left])
        if is_left.any():
            indices, columns = take((indices, columns), np.flatnonzero(~is_left))
        yield indices, _with_room(columns, capacity)
    return np.concatenate(left)


def _spread(pending: np.ndarray, count: int) -> np.ndarray:
    """A mask of at most so many of them."""
    return np.arange(len(pending)) % -(-len(pending) // count) == 0


def _sampled(tasks: OrbitTask, pending: np.ndarray) -> Iterator[Columns]:
    """A few entries after the first budget. The host does them far sooner than lanes compile."""
    brief, sample = _limited(tasks, _BUDGETS[0]), pending[_spread(pending, _FIRST_SAMPLE)]
    if _can_queue(tasks):
        brief, block = _for_queue(brief)
    elif has_left_host(_solve_entry, tasks, _PRICE):
        block = without_lanes(block_for(tasks))
    else:
        return (solve_on_host(take(brief, index)) for index in sample)
    return (columns for _, columns in map_blocks(_solve_entry, brief, sample, block))


def _least_room(tasks: OrbitTask, pending: np.ndarray) -> float:
    """The room for segments with which the work looks even, or infinity."""
    slow = slow_or_cut = 0
    for columns in _sampled(tasks, pending):
        is_slow = _is_unfinished(columns, tasks, _BUDGETS[0])
        slow += is_slow.sum()
        slow_or_cut += (is_slow | (columns["node_times"][:, 1] < 1)).sum()
        if slow > _MOST_SLOW_AT_FIRST:
            return math.inf
    return tasks.capacity if slow_or_cut > _MOST_SLOW_AT_FIRST else 1


def _in_lanes(tasks: OrbitTask, pending: np.ndarray) -> _Attempt:
    """A form that suited the last batch is tried first, and without a first sample."""
    is_doubtful = lambda form: not batch_account(_solve_lane, form).suits_lanes
    left, block = pending[:0], block_for(tasks)
    least_room = functools.cache(functools.partial(_least_room, tasks, pending))
    for form in sorted(_forms(tasks), key=is_doubtful):
        if not len(pending) or (
            is_doubtful(form) and (len(pending) < block or form.capacity < least_room())
        ):
            continue
        is_sample = _spread(pending, 2 * block)
        slow = yield from _attempt(form, pending[is_sample], _BUDGETS[0], tasks.capacity)
        left, pending = np.append(left, slow), pending[~is_sample]
        suits = len(slow) <= _SLOW_SHARE * is_sample.sum()
        batch_account(_solve_lane, form).suits_lanes = suits
        if suits:
            pending = yield from _attempt(form, pending, _BUDGETS[0], tasks.capacity)
            break
    return np.append(left, pending)


def _unless_long(tasks: OrbitTask, pending: np.ndarray, block: int) -> _Attempt:
    solved, long = map_blocks(_solve_entry, _limited(tasks), pending, block), list[tuple]()
    is_limited = tasks.max_steps[0] > COMPILED_STEPS or tasks.formulation.is_queued
    yield from setting_aside(solved, [RESULTS.max_steps_reached] if is_limited else [], long)
    return np.array([index for index, _ in long], int)


def _in_loop(price: Price, tasks: OrbitTask, pending: np.ndarray) -> Solved:
    pending = yield from map_on_host(_solve_entry, tasks, pending, price)
    block = without_lanes(block_for(tasks))
    if block == 1:
        yield from map_blocks(_solve_entry, tasks, pending, 1)
        return
    for index in (yield from _unless_long(tasks, pending, block)):
        yield index[None], solve_on_host(take(tasks, index))


def _unevenly(price: Price, tasks: OrbitTask, pending: np.ndarray) -> Solved:
    if 0 < price.entries <= len(tasks.tol):
        batch_account(_solve_entry, tasks).entries += _PRICE.entries_for_lanes
    if not _can_queue(tasks):
        yield from _in_loop(price, tasks, pending)
        return
    queued, block = _for_queue(tasks)
    long = yield from _unless_long(queued, pending, block)
    yield from apart(functools.partial(_in_loop, price), tasks, long)


def in_stages(tasks: OrbitTask, pending: np.ndarray, for_search: bool = False) -> Solved:
    """The final result of each pending entry, as it comes."""
    price = _PRICE.at_once() if for_search else _PRICE
    if not on_cpu():
        pending = yield from map_on_host(_solve_entry, tasks, pending, price)
    periods = tasks.source.period if isinstance(tasks.source, Curve) else tasks.period
    # Long periods first: neighbours then take similar numbers of steps, and threads end together.
    by_period = (
        pending if periods is None else pending[np.argsort(-periods[pending], kind="stable")]
    )
    if not on_cpu():
        for budget in (*_BUDGETS, math.inf):
            by_period = yield from _attempt(tasks, by_period, budget, tasks.capacity)
        return
    if for_search:
        # The segments of its candidates are too unlike to run side by side.
        yield from _unevenly(price, tasks, by_period)
        return
    account = batch_account(_solve_lane, tasks)
    account.entries += len(pending)
    # Beside a queue, as the first samples of a sweep leave one, lanes gain too little to come at once.
    if len(pending) >= _PRICE.entries and not _can_queue(tasks):
        account.entries += _PRICE.entries_for_lanes
    if block_for(tasks) > 1 and account.entries >= _PRICE.entries_for_lanes:
        left = yield from _in_lanes(tasks, by_period)
        if len(left) < len(pending):
            yield from apart(functools.partial(_unevenly, price), tasks, left)
            return
    yield from _unevenly(price, tasks, pending)
