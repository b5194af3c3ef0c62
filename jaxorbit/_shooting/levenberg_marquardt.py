"""Optimistix's Levenberg-Marquardt, stepped by hand, with a linear solve that knows the blocks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from .._backend.lanes import select
from .condense import Condensed, correct, damped_inverse
from .problem import Jacobian, Residual, SegmentGrid, Unknowns
from .scaling import Scaling


class Model(NamedTuple):
    """The scaled problem, linearised at one point."""

    residual: Residual
    condensed: Condensed
    scaling: Scaling


class _DampedDescent(optx.AbstractDescent):
    """The damped Newton step, with damping that vanishes with the residual.

    The quadratic term bounds the first step by a quarter of the orbit's size. The linear one
    keeps a step from running along a family of orbits (Fan and Yuan, Computing 74, 2005).
    """

    trial: Model

    def init(self, y: Unknowns, f_info_struct: Any) -> Model:
        return self.trial

    def query(self, y: Unknowns, f_info: Any, state: Model) -> Model:
        return self.trial

    def step(self, step_size: Array, state: Model) -> tuple[Unknowns, Any]:
        length = optx.two_norm(state.residual)
        damping = (4 * length + 1e-3) * length / step_size
        inverse = damped_inverse(state.condensed, damping)
        change, _ = correct(state.condensed, inverse, state.residual, 1 / (1 + damping))
        return state.scaling.to_unknowns(change), optx.RESULTS.successful


class _BoldSearch(optx.AbstractSearch):
    """Optimistix's trust region, which also accepts some steps that raise the residual.

    Across a narrow, curved valley, or along unstable segments, a good Newton step leaves a
    second-order residual that the next one removes. Insisting on descent would crawl instead.
    """

    scaling: Scaling
    trust_region: optx.ClassicalTrustRegion

    def init(self, y: Unknowns, f_info_struct: Any) -> Any:
        return self.trust_region.init(y, f_info_struct)

    def step(
        self, first_step: Array, y: Any, y_eval: Any, f_info: Any, f_eval_info: Any, state: Any
    ) -> tuple:
        _, accept, result, shrunk = self.trust_region.step(
            first_step, y, y_eval, f_info, f_eval_info, state
        )
        length = optx.two_norm(self.scaling.of_unknowns(jax.tree.map(jnp.subtract, y_eval, y)))
        before, after = (optx.two_norm(info.residual) for info in (f_info, f_eval_info))
        in_valley = (length < 0.1) & (after < jnp.minimum(length / 30, 100 * length**2))
        far_off = (before > 1e-3) & (after < jnp.minimum(2 * before, 0.5))
        crosses = (after > before) & (in_valley | far_off)
        state = select(crosses & ~accept, state, shrunk)
        return state.step_size, accept | crosses, result, state


class _Solver(optx.LevenbergMarquardt):
    def __init__(self, trial: Model) -> None:
        # The caller stops on the residual, so Optimistix's own tolerances are unused.
        super().__init__(rtol=0.0, atol=0.0)
        self.descent = _DampedDescent(trial)  # type: ignore[assignment]
        region: Any = optx.ClassicalTrustRegion(
            high_cutoff=0.75, high_constant=5.0, low_constant=0.125
        )
        self.search = _BoldSearch(trial.scaling, region)  # type: ignore[assignment]


class Memory(NamedTuple):
    """The solver's state between steps, as arrays alone."""

    point: Unknowns
    model: Model
    proposal: Unknowns
    rejections: Array
    rest: list[Array]


def step(
    memory: Memory | None,
    restart: Array,
    trial: Unknowns,
    model: Model,
    jacobian: Jacobian,
    grid: SegmentGrid,
) -> Memory:
    """Accept or reject `trial`, at which `model` and the scaled `jacobian` were taken.

    `trial` is the last proposal, or the same curve on other nodes. A restart accepts any trial,
    and forgets the damping.
    """
    proposed = trial if memory is None else select(restart, trial, memory.proposal)

    def residual(unknowns: Unknowns, _: None) -> tuple[Residual, None]:
        # Optimistix only asks for the value and the derivative at `proposed`.
        change = model.scaling.of_unknowns(jax.tree.map(jnp.subtract, unknowns, proposed))
        return jax.tree.map(jnp.add, model.residual, jacobian.times(grid, change)), None

    solver, tags = _Solver(model), frozenset[object]()
    state = solver.init(residual, proposed, None, {}, model.residual, None, tags)
    named = lambda s: (s.descent_state, s.y_eval)
    without_named = lambda s: eqx.partition(eqx.tree_at(named, s, (None, None)), eqx.is_array)
    point = trial
    if memory is not None:
        dynamic, static = without_named(state)
        leaves, treedef = jax.tree.flatten(dynamic)
        point, known, leaves = select(
            restart, (trial, model, leaves), (memory.point, memory.model, memory.rest)
        )
        state = eqx.combine(jax.tree.unflatten(treedef, leaves), static)
        state = eqx.tree_at(named, state, (known, proposed), is_leaf=lambda v: v is None)
        point, state, _ = solver.step(residual, point, None, {}, state, tags)
    rest = jax.tree.leaves(without_named(state)[0])
    rejections = state.num_steps_since_acceptance
    kept = select(rejections == 0, trial, point)
    proposal = jax.tree.map(lambda new, old, base: base + (new - old), state.y_eval, point, kept)
    return Memory(kept, state.descent_state, proposal, rejections, rest)
