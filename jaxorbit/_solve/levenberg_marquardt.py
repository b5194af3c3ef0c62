"""The one damped step: Optimistix's Levenberg-Marquardt, on the reduced form of any equations.

The shapes there are small and few, so on the host one kernel serves nearly every problem. The caller
keeps the loop, since a problem may change its mesh or its scales between two steps.
"""

import dataclasses
from typing import Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix as optx
from jaxtyping import Array, PyTree

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.native import decided
from jaxorbit._backend.packing import select_whole
from jaxorbit._backend.precision import real
from jaxorbit._linalg.dense import damped_inverse, matmul
from jaxorbit._solve.equations import L, Reduced

# The damping is (_QUADRATIC_DAMPING |r| + _LINEAR_DAMPING) |r|. The first bounds the first step by
# a quarter of the orbit's size. The second keeps a step from running along a family of orbits
# (Fan and Yuan, Computing 74, 2005).
_QUADRATIC_DAMPING, _LINEAR_DAMPING = 4, 1e-3
# It widens sooner and narrows faster than by Optimistix's defaults, since a trial is dear.
_TRUST_REGION = {"high_cutoff": 0.75, "high_constant": 5.0, "low_constant": 0.125}


class _DampedDescent(optx.AbstractDescent):
    """The damped Newton step, with damping that vanishes with the residual."""

    known: Reduced
    trial: Reduced

    def init(self, y: Array, f_info_struct: optx.FunctionInfo) -> Reduced:
        return self.known

    def query(self, y: Array, f_info: optx.FunctionInfo, state: Reduced) -> Reduced:
        return self.trial

    def step(self, step_size: Array, state: Reduced) -> tuple:
        length = jnp.sqrt(jnp.sum(state.value**2))
        damping = (_QUADRATIC_DAMPING * length + _LINEAR_DAMPING) * length / step_size
        share = 1 / (1 + damping)
        inverse = damped_inverse(state.matrix[1:, 1:], state.noise_damping, damping)
        head = -matmul(inverse, state.value[1:] + share * state.matrix[1:, 0])
        return jnp.append(share, head), optx.RESULTS.successful


class _BoldSearch(optx.AbstractSearch):
    """Optimistix's trust region, which also accepts a step that the problem excuses."""

    known: Reduced
    is_excused: Array
    step_size: Array
    trust_region: optx.ClassicalTrustRegion

    def init(self, y: Array, f_info_struct: optx.FunctionInfo) -> PyTree:
        state = self.trust_region.init(y, f_info_struct)
        return jax.tree.map(lambda _: self.step_size, state)

    def step(
        self,
        first_step: Array,
        y: Array,
        y_eval: Array,
        f_info: optx.FunctionInfo,
        f_eval_info: optx.FunctionInfo,
        state: PyTree,
    ) -> tuple:
        # The state is rebuilt for each step, so `f_info` is blank.
        times = lambda step: matmul(self.known.matrix, step)
        jacobian = lineax.FunctionLinearOperator(times, y, closure_convert=False)
        known = optx.FunctionInfo.ResidualJac(self.known.value, jacobian)
        _, accept, result, shrunk = self.trust_region.step(
            first_step, y, y_eval, known, f_eval_info, state
        )
        state = select(self.is_excused & ~accept, state, shrunk)
        return state.step_size, accept | self.is_excused, result, state


class _Solver(optx.LevenbergMarquardt):
    def __init__(self, descent: _DampedDescent, search: _BoldSearch) -> None:
        # The caller decides when to stop, so Optimistix's own tolerances are unused.
        self.rtol = self.atol = 0.0
        self.norm, self.verbose = optx.max_norm, lambda **_: None
        self.descent, self.search = descent, search  # type: ignore[assignment]


@Kernel
def _optimistix_step(
    known: Reduced, trial: Reduced, last: Array, is_excused: Array, step_size: Array, restart: Array
) -> tuple[Array, Array, Array]:
    """Whether the `last` step, from `known` to `trial`, is accepted; the step size; the next step."""
    region: optx.ClassicalTrustRegion = optx.ClassicalTrustRegion(**_TRUST_REGION)
    solver = _Solver(
        _DampedDescent(known, trial), _BoldSearch(known, is_excused, step_size, region)
    )
    # Optimistix only asks for the value and the derivative at the trial, which is the origin.
    residual = lambda step, _: (trial.value + matmul(trial.matrix, step), None)
    tags = frozenset[object]()
    state = solver.init(residual, jnp.zeros_like(last), None, {}, trial.value, None, tags)
    state = eqx.tree_at(lambda state: state.first_step, state, restart)
    point, state, _ = solver.step(residual, -last, None, {}, state, tags)
    return state.num_steps_since_acceptance == 0, state.search_state.step_size, state.y_eval - point


def _padded_size(size: int) -> int:
    return 8 if size <= 8 else -(-size // 16) * 16


def _step_on_host(known: Reduced, trial: Reduced, last: np.ndarray, *numbers: Array) -> tuple:
    # The projections of a large system differ in size.
    shape = tuple(map(_padded_size, np.maximum(known.matrix.shape, trial.matrix.shape)))

    def padded(reduced: Reduced) -> Reduced:
        value, matrix = np.zeros(shape[0]), np.zeros(shape)
        rows, columns = reduced.matrix.shape
        value[:rows], matrix[:rows, :columns] = reduced[:2]
        return Reduced(value, matrix, real(reduced.noise_damping))

    last = last[: known.matrix.shape[1]]
    last = np.append(last, np.zeros(shape[1] - len(last)))
    accepted, step_size, step = _optimistix_step(padded(known), padded(trial), last, *numbers)
    return accepted, step_size, step[: (trial if accepted else known).matrix.shape[1]]


def prepare_step(rows: int, head: int) -> None:
    """Start compiling the host's kernel for a condensed matrix of this shape."""
    matrix, zero = np.zeros((_padded_size(rows + 1), _padded_size(head + 1))), real(0)
    blank = Reduced(matrix[:, 0], matrix, zero)
    _optimistix_step.prepare(blank, blank, matrix[0], np.True_, zero, np.True_)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Memory(Generic[L]):
    """The solver's state between steps."""

    # The last trial that was accepted, and the equations there.
    point: PyTree
    model: L
    # The change that is to be tried next: scaled, and in the model's reduced coordinates.
    change: PyTree
    reduced_change: Array
    step_size: Array
    rejections: Array

    @property
    def proposal(self) -> PyTree:
        return self.model.moved(self.point, self.change)


def first_memory(point: PyTree, model: L, coordinates: int) -> Memory[L]:
    """What a restart overwrites. On the host, `model` is not read."""
    still = jax.tree.map(xp.zeros_like, point)
    zeros = xp.zeros(coordinates, jax.tree.leaves(point)[0].dtype)
    return Memory(point, model, still, zeros, real(1), np.int32(0))


def step(memory: Memory[L], restart: Array, trial: PyTree, model: L) -> Memory[L]:
    """Accept or reject `trial`, at which `model` was taken, and propose the next.

    `trial` is the last proposal, or stands for the same solution. A restart accepts any trial, and
    forgets the damping.
    """
    known = (model if xp.on_host and restart else memory.model).reduced
    before, after = (xp.sqrt(xp.sum(one.value**2)) for one in (known, model.reduced))
    accepted, step_size, reduced_change = (_step_on_host if xp.on_host else _optimistix_step)(
        known,
        model.reduced,
        xp.where(restart, 0, memory.reduced_change),
        model.excuses(memory.change, before, after),
        xp.where(restart, 1, memory.step_size),
        restart,
    )
    (accepted,) = decided(accepted)
    point = select(accepted, trial, memory.point)
    model = select_whole(accepted, model, memory.model)
    rejections = xp.where(accepted, 0, memory.rejections + 1)
    return Memory(point, model, model.change(reduced_change), reduced_change, step_size, rejections)
