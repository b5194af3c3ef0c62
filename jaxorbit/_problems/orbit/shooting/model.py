"""Optimistix's Levenberg-Marquardt, stepped by hand on the condensed problem.

Its coordinates are the share of their own correction that the inner nodes take, and then the
head. The residual there has the same length as the full one, so the trust region sees no
difference; but the shapes are small and few, and one kernel serves nearly every problem.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import select
from jaxorbit._backend.host import Kernel
from jaxorbit._backend.native import decided
from jaxorbit._backend.packing import select_whole
from jaxorbit._backend.precision import real
from jaxorbit._linalg.dense import damped_inverse, matmul
from jaxorbit._problems.orbit.shooting.condense import Condensed, expand, noise_damping, reduce
from jaxorbit._problems.orbit.shooting.problem import Unknowns
from jaxorbit._problems.orbit.shooting.residual import Residual
from jaxorbit._problems.orbit.shooting.scaling import Scaling, largest

# The damping is (_QUADRATIC_DAMPING |r| + _LINEAR_DAMPING) |r|. The first bounds the first step by
# a quarter of the orbit's size. The second keeps a step from running along a family of orbits
# (Fan and Yuan, Computing 74, 2005).
_QUADRATIC_DAMPING, _LINEAR_DAMPING = 4, 1e-3
# A step crosses a valley if it is this short, and leaves a residual of second order: far below
# its length, and at most this multiple of its square.
_VALLEY_WIDTH, _VALLEY_DEPTH, _VALLEY_CURVATURE = 0.1, 1 / 30, 100
# Between these residuals, a step may double the residual.
_FAR_OFF = 1e-3, 0.5
# It widens sooner and narrows faster than by Optimistix's defaults, since shots are dear.
_TRUST_REGION = {"high_cutoff": 0.75, "high_constant": 5.0, "low_constant": 0.125}


class Reduced(NamedTuple):
    """The residual as `value + matrix @ step`. Its first row is what the inner nodes can cancel."""

    value: Float[Array, " rows"]
    matrix: Float[Array, "rows 1+head"]
    noise_damping: Array


class Model(NamedTuple):
    """The scaled problem, linearised at one point."""

    # The largest entry of the residual.
    size: Array
    reduced: Reduced
    # The correction that the inner nodes would take if the head stayed.
    own: Float[Array, "segments state"]
    condensed: Condensed
    scaling: Scaling
    # For a large system, the `Projection` in whose coordinates the three above are.
    projection: Any = None


def make_model(value: Residual, condensed: Condensed, scaling: Scaling) -> Model:
    carried, own, conditions_by_share = reduce(condensed, value)
    # Optimistix rejects a NaN residual; a NaN Jacobian must not be accepted either.
    spoiled = 0 * xp.sum(condensed.matrix)
    inner = xp.sqrt(xp.maximum(xp.sum(value.gaps**2) - xp.sum(carried**2), 0))[None] + spoiled
    by_share = xp.concatenate([-inner, xp.zeros_like(carried), conditions_by_share])
    by_head = xp.concatenate([xp.zeros_like(condensed.matrix[:1]), condensed.matrix])
    reduced = Reduced(
        xp.concatenate([inner, carried, value.conditions]),
        xp.concatenate([by_share[:, None], by_head], 1),
        noise_damping(condensed),
    )
    size = xp.where(xp.isnan(spoiled), np.inf, largest(value))
    return Model(size, reduced, own, condensed, scaling)


class _DampedDescent(optx.AbstractDescent):
    """The damped Newton step, with damping that vanishes with the residual."""

    known: Reduced
    trial: Reduced

    def init(self, y: Array, f_info_struct: Any) -> Reduced:
        return self.known

    def query(self, y: Array, f_info: Any, state: Reduced) -> Reduced:
        return self.trial

    def step(self, step_size: Array, state: Reduced) -> tuple[Array, Any]:
        length = jnp.sqrt(jnp.sum(state.value**2))
        damping = (_QUADRATIC_DAMPING * length + _LINEAR_DAMPING) * length / step_size
        share = 1 / (1 + damping)
        inverse = damped_inverse(state.matrix[1:, 1:], state.noise_damping, damping)
        head = -matmul(inverse, state.value[1:] + share * state.matrix[1:, 0])
        return jnp.append(share, head), optx.RESULTS.successful


class _BoldSearch(optx.AbstractSearch):
    """Optimistix's trust region, which also accepts some steps that raise the residual.

    Across a narrow, curved valley, or along unstable segments, a good Newton step leaves a
    second-order residual that the next one removes. Insisting on descent would crawl instead.
    """

    known: Reduced
    length: Array
    step_size: Array
    trust_region: optx.ClassicalTrustRegion

    def init(self, y: Array, f_info_struct: Any) -> Any:
        state = self.trust_region.init(y, f_info_struct)
        return jax.tree.map(lambda _: self.step_size, state)

    def step(
        self, first_step: Array, y: Any, y_eval: Any, f_info: Any, f_eval_info: Any, state: Any
    ) -> tuple:
        # The state is rebuilt for each step, so `f_info` is blank.
        times = lambda step: matmul(self.known.matrix, step)
        jacobian = lineax.FunctionLinearOperator(times, y, closure_convert=False)
        known = optx.FunctionInfo.ResidualJac(self.known.value, jacobian)
        _, accept, result, shrunk = self.trust_region.step(
            first_step, y, y_eval, known, f_eval_info, state
        )
        before, after = (jnp.sqrt(jnp.sum(info.residual**2)) for info in (known, f_eval_info))
        crosses = crosses_valley(self.length, before, after)
        state = select(crosses & ~accept, state, shrunk)
        return state.step_size, accept | crosses, result, state


def crosses_valley(length: Array, before: Array, after: Array) -> Array:
    """Whether a step that raises the residual from `before` to `after` is still worth taking."""
    second_order = xp.minimum(_VALLEY_DEPTH * length, _VALLEY_CURVATURE * length**2)
    in_valley = (length < _VALLEY_WIDTH) & (after < second_order)
    far_off = (before > _FAR_OFF[0]) & (after < xp.minimum(2 * before, _FAR_OFF[1]))
    return (after > before) & (in_valley | far_off)


class _Solver(optx.LevenbergMarquardt):
    def __init__(self, descent: Any, search: Any) -> None:
        # The caller decides when to stop, so Optimistix's own tolerances are unused.
        self.rtol = self.atol = 0.0
        self.norm, self.verbose = optx.max_norm, lambda **_: None
        self.descent, self.search = descent, search


@Kernel
def _optimistix_step(
    known: Reduced, trial: Reduced, last: Array, length: Array, step_size: Array, restart: Array
) -> tuple[Array, Array, Array]:
    """Whether the `last` step, from `known` to `trial`, is accepted; the step size; the next step."""
    region: Any = optx.ClassicalTrustRegion(**_TRUST_REGION)
    solver = _Solver(_DampedDescent(known, trial), _BoldSearch(known, length, step_size, region))
    # Optimistix only asks for the value and the derivative at the trial, which is the origin.
    residual = lambda step, _: (trial.value + matmul(trial.matrix, step), None)
    tags = frozenset[object]()
    state = solver.init(residual, jnp.zeros_like(last), None, {}, trial.value, None, tags)
    state = eqx.tree_at(lambda state: state.first_step, state, restart)
    point, state, _ = solver.step(residual, -last, None, {}, state, tags)
    return state.num_steps_since_acceptance == 0, state.search_state.step_size, state.y_eval - point


def _padded_size(size: int) -> int:
    return 8 if size <= 8 else -(-size // 16) * 16


def _step_on_host(known: Reduced, trial: Reduced, last: Any, *numbers: Any) -> tuple:
    # The projections of a large system differ in size.
    shape = tuple(map(_padded_size, np.maximum(known.matrix.shape, trial.matrix.shape)))

    def padded(reduced: Reduced) -> Reduced:
        value, matrix = np.zeros(shape[0]), np.zeros(shape)
        rows, columns = reduced.matrix.shape
        value[:rows], matrix[:rows, :columns] = reduced[:2]
        return Reduced(value, matrix, real(reduced.noise_damping))

    last = np.append(last, np.zeros(shape[1] - len(last)))
    accepted, step_size, step = _optimistix_step(padded(known), padded(trial), last, *numbers)
    return accepted, step_size, step[: (trial if accepted else known).matrix.shape[1]]


def prepare_step(rows: int, head: int) -> None:
    """Start compiling the host's kernel for a condensed matrix of this shape."""
    matrix, zero = np.zeros((_padded_size(rows + 1), _padded_size(head + 1))), real(0)
    blank: Any = Reduced(matrix[:, 0], matrix, zero)
    _optimistix_step.prepare(blank, blank, matrix[0], zero, zero, np.True_)


class Memory(NamedTuple):
    """The solver's state between steps."""

    # The last trial that was accepted, and the model there.
    point: Unknowns
    model: Model
    # The change that is to be tried next: scaled, and in the model's reduced coordinates.
    change: Unknowns
    reduced_change: Array
    step_size: Array
    rejections: Array

    @property
    def proposal(self) -> Unknowns:
        return self.point.plus(self.model.scaling.to_unknowns(self.change))


def first_memory(point: Unknowns, model: Any) -> Memory:
    """What a restart overwrites. On the host, `model` need only hold a scaling."""
    zeros = xp.zeros(1 + point.nodes.shape[1] + len(point.scalars), point.nodes.dtype)
    still = Unknowns(xp.zeros_like(point.nodes), xp.zeros_like(point.scalars))
    return Memory(point, model, still, zeros, real(1), np.int32(0))


def step(memory: Memory, restart: Array, trial: Unknowns, model: Model) -> Memory:
    """Accept or reject `trial`, at which `model` was taken, and propose the next.

    `trial` is the last proposal, or the same curve on other nodes. A restart accepts any trial,
    and forgets the damping.
    """
    known = (
        select(restart, model.reduced, memory.model.reduced) if xp.on_host else memory.model.reduced
    )
    length = xp.sqrt(xp.sum(memory.change.nodes**2) + xp.sum(memory.change.scalars**2))
    last, step_size = (
        xp.where(restart, 0, memory.reduced_change),
        xp.where(restart, 1, memory.step_size),
    )
    if model.projection is not None:
        last, length = last[: known.matrix.shape[1]], real(length / model.projection.weight)
    accepted, step_size, reduced_change = (_step_on_host if xp.on_host else _optimistix_step)(
        known, model.reduced, last, length, step_size, restart
    )
    (accepted,) = decided(accepted)
    point, model = (
        select(accepted, trial, memory.point),
        select_whole(accepted, model, memory.model),
    )
    change = expand(model.condensed, reduced_change[0] * model.own, reduced_change[1:])
    if model.projection is not None:
        change = model.projection.lifted(change)
    rejections = xp.where(accepted, 0, memory.rejections + 1)
    return Memory(point, model, change, reduced_change, step_size, rejections)
