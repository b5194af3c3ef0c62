"""The `Equations` of an orbit on one mesh.

Collocation leaves one direction free for each scalar: the phase for the period, and each freed
parameter. One *gauge* row for each makes the matrix square. The user's conditions are then met by least
squares in those few directions.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.callbacks import hosted
from jaxorbit._backend.precision import by_precision, epsilon, real
from jaxorbit._backend.progress import report_iteration
from jaxorbit._delays.mesh import DEGREE, Profile, points_of
from jaxorbit._delays.orbit.collocation import Collocation, Linearised, Pull
from jaxorbit._delays.orbit.conditions import has_conditions, linearised_conditions
from jaxorbit._delays.orbit.harmonics import interpolated, samples_of
from jaxorbit._delays.orbit.matrices import ROUGH, Blocks, Bordered
from jaxorbit._delays.orbit.switches import Modes
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._linalg.decompositions import singular_triplets
from jaxorbit._linalg.dense import matmul
from jaxorbit._problems.orbit.shooting.problem import Planes, Problem
from jaxorbit._solve.newton import LEVEL, Correction

# The conditions move the phase only where nothing else will meet them, unless a component is fixed.
_RELUCTANCE = 1e-4, 1e-2
# An orbit that has shrunk to this share of its guess is falling onto an equilibrium.
COLLAPSED = 1e-7, 1e-3
# A component that all but vanishes keeps this share of its guess as its size, and this one of the
# terms that it is the sum of, if others move a hundred times more.
_OF_GUESS, _OF_TERMS = 1e-3, (1e-4, 1e-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """What holds for all the meshes of one solve. An autonomous `problem` has a free period."""

    problem: Problem
    # Of the scalars, and the extent of each component of the guess.
    units: Array
    guessed: Array
    pull: Float[Array, "state state"] | None = None
    # On the samples of `harmonics` and the scalars. Each one that is not zero takes the place of a gauge.
    planes: Planes | None = None
    # The sizes of the components, if a state of rest is a solution too.
    at_rest: Array | None = None
    holds_period: bool = dataclasses.field(default=False, metadata={"static": True})

    def resolve(self, scalars: Array) -> tuple[DelayDynamics, Array]:
        field, _, period = self.problem.resolve(scalars)
        assert isinstance(field, DelayDynamics)
        return field, period

    def collocation(self, profile: Profile, scalars: Array, modes: Modes) -> Collocation:
        field, period = self.resolve(scalars)
        return Collocation(field, profile, period, modes, self.to_totals)

    @property
    def to_totals(self) -> Pull | None:
        return None if self.pull is None else Pull(self.pull, self.problem.start)

    def shrinkage(self, nodes: Array) -> Array:
        """The largest extent of a component, as a share of its guess."""
        return xp.max(xp.ptp(nodes, 0) / self.guessed)

    def scale(self, nodes: Array, jacobians: Array, period: Array) -> Array:
        """The extent of each component, unless that is lost in rounding."""
        extent, level = xp.ptp(nodes, 0), xp.max(abs(nodes), 0)
        slopes = xp.nan_to_num(xp.max(abs(jacobians), 0), posinf=0) * period
        terms = matmul(xp.sum(slopes, 1), level) / (1 + slopes[:, 0].diagonal())
        terms = xp.maximum(level, terms)
        share = xp.minimum(
            by_precision(*_OF_TERMS), 1e-2 * xp.max(xp.where(terms > 0, extent / terms, 0))
        )
        scale = xp.fmax(extent, share * terms)
        scale = xp.fmax(scale, _OF_GUESS * xp.minimum(self.shrinkage(nodes), 1) * self.guessed)
        scale = scale if self.at_rest is None else xp.maximum(scale, self.at_rest)
        largest = xp.where(xp.max(scale) > 0, xp.max(scale), 1)
        return xp.where(scale > epsilon() ** 4 * largest, scale, largest)


class Misses(NamedTuple):
    core: Array
    gauges: Array
    conditions: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Jacobian:
    """Its methods are for the host."""

    blocks: Blocks
    columns: Float[Array, "core scalars"]
    gauges: Float[Array, "scalars unknowns"]
    conditions: Float[Array, "conditions unknowns"]
    units: Float[Array, " unknowns"]
    # How readily the conditions may use the direction of each gauge.
    freedoms: Float[Array, " scalars"]

    @functools.cached_property
    def matrix(self) -> Bordered:
        return Bordered(self.blocks, self.columns, self.gauges, self.units[len(self.columns) :])

    def along(self, gauge: int) -> np.ndarray:
        """The change that moves only this gauge, by 1."""
        return self.matrix.solve(np.eye(1, len(self.units), len(self.columns) + gauge)[0])

    @functools.cached_property
    def free(self) -> Float[np.ndarray, "unknowns scalars"]:
        rows = [
            self.along(k) if is_free else 0 * self.units for k, is_free in enumerate(self.freedoms)
        ]
        return np.reshape(rows, (len(rows), len(self.units))).T

    @functools.cached_property
    def condition_sizes(self) -> np.ndarray:
        sizes = abs(self.conditions) @ self.units
        return np.where(sizes > 0, sizes, 1)

    @functools.cached_property
    def remedy(self) -> Float[np.ndarray, "scalars conditions"]:
        """The least change of the gauges that changes the conditions by 1, or as nearly as may be."""
        if not (len(self.conditions) and len(self.gauges)):
            return np.zeros((len(self.gauges), len(self.conditions)))
        lengths = abs(self.free / self.units[:, None]).max(0)
        factors = self.freedoms / np.where(lengths > 0, lengths, 1)
        reduced = self.conditions @ self.free * factors / self.condition_sizes[:, None]
        left, values, right = singular_triplets(reduced, False)
        inverses = np.where(values > by_precision(1e-10, 1e-5), 1 / values, 0 * values)
        return factors[:, None] * (right.T * inverses) @ left.T / self.condition_sizes

    def meeting(self, change: np.ndarray, misses: np.ndarray | float = 0.0) -> np.ndarray:
        """`change`, with what it takes to cancel these `misses` of the conditions."""
        if not len(self.conditions):
            return change
        return change - self.free @ (self.remedy @ (misses + self.conditions @ change))

    def step(self, misses: Misses) -> np.ndarray:
        change = self.matrix.solve(-np.append(misses.core, misses.gauges), precision=ROUGH)
        return real(self.meeting(change, misses.conditions))


class Findings(NamedTuple):
    """The extra of a correction."""

    jacobian: Jacobian
    misses: Misses
    scale: Array
    delays: Float[Array, "points delays"]


class OnMesh(NamedTuple):
    """A vector holds the unknowns of each point, and then the scalars."""

    setup: Setup
    modes: Modes
    lift: Array
    # A correction of this size is the last.
    enough: Array

    def packed(self, profile: Profile, scalars: Array) -> Array:
        times = [profile.points[:, None]] if self.modes.are_held else []
        return xp.append(xp.concatenate([profile.nodes[1:], *times], 1), scalars)

    def _table(self, vector: Array) -> Float[Array, "points width"]:
        count = DEGREE * len(self.modes.marks)
        return vector[: len(vector) - len(self.setup.units)].reshape(count, -1)

    def unpacked(self, vector: Array) -> tuple[Profile, Array]:
        table, size, edges = self._table(vector), len(self.lift), self.modes.edges
        if self.modes.are_held:
            edges = xp.append(table[-1, size] - 1, table[DEGREE - 1 :: DEGREE, size])
        nodes = xp.concatenate([table[-1:, :size] - self.lift[None], table[:, :size]])
        return Profile(edges, nodes), vector[table.size :]

    def shifts(self, vector: Array) -> Array | None:
        if not self.modes.are_held:
            return None
        return self._table(vector)[:, -1] - points_of(self.modes.edges)[1:]

    def _columns(self, linear: Linearised, period: Array) -> Array:
        columns, kind = (
            linear.columns.reshape(-1, linear.columns.shape[-1]),
            self.setup.problem.formulation.period,
        )
        if kind == "forced":
            return columns[:, 1:] + columns[:, :1] * period * linear.forcing[None]
        return columns if kind == "free" else columns[:, 1:]

    def _gauges(
        self, here: Collocation, scalars: Array, scale: Array
    ) -> tuple[Array, Array, Array]:
        """Their rows, misses and freedoms."""
        profile, planes, count = here.profile, self.setup.planes, len(scalars)
        formulation, quadrature = self.setup.problem.formulation, profile.quadrature[:, None]
        width = profile.nodes.shape[1] + self.modes.are_held
        rows = list(real(np.eye(count, len(quadrature) * width + count, len(quadrature) * width)))
        misses, freedoms = [real(0)] * count, np.ones(count)
        if formulation.period == "free":
            # No step has a part along the motion.
            slopes = profile.point_slopes / scale[None]
            along = quadrature * slopes / scale[None] / xp.sum(quadrature * slopes**2)
            rows[0] = xp.append(here.on_unknowns(along), 0 * scalars)
            freedoms[0] = 1 if formulation.fixed else by_precision(*_RELUCTANCE)
        if planes is not None:
            samples = (len(planes.origin) - count) // len(scale)
            offset = xp.append(samples_of(profile, samples), scalars) - planes.origin
            for k, normal in enumerate(planes.normals):
                weights = interpolated(normal[:-count].reshape(samples, -1), profile.points)
                row = xp.append(here.on_unknowns(samples * quadrature * weights), normal[-count:])
                rows[k], misses[k] = (
                    xp.where(xp.any(normal != 0), row, rows[k]),
                    xp.sum(normal * offset),
                )
            freedoms = xp.where(xp.any(planes.normals != 0, 1), 0, real(freedoms))
        if not count:
            return real(np.zeros((0, len(quadrature) * width))), real([]), real([])
        return xp.stack(rows), xp.stack(misses), xp.asarray(freedoms, scale.dtype)

    def findings(self, vector: Array) -> Findings:
        setup, (profile, scalars) = self.setup, self.unpacked(vector)
        here, problem = setup.collocation(profile, scalars, self.modes), setup.problem
        linear = here.linearised(problem.formulation.free_system)
        scale = setup.scale(profile.nodes, linear.jacobians, here.period)
        core = here.residual(linear.values, self.shifts(vector))
        is_sound = (here.period > 0) & xp.all(xp.diff(profile.edges) > 0)
        gauges, gauge_misses, freedoms = self._gauges(here, scalars, scale)
        values, conditions = real([]), real(np.zeros((0, len(vector))))
        if has_conditions(problem, setup.holds_period):
            values, conditions = linearised_conditions(
                problem, setup.holds_period, profile, scalars, edges_move=self.modes.are_held
            )
        of_point = xp.append(scale, real(np.ones(int(self.modes.are_held))))
        units = xp.append(xp.tile(of_point, len(core)), xp.maximum(setup.units, abs(scalars)))
        blocks = linear.blocks._replace(sizes=here.sizes(scale))
        return Findings(
            Jacobian(
                blocks, self._columns(linear, here.period), gauges, conditions, units, freedoms
            ),
            Misses(xp.where(is_sound, core, np.nan).ravel(), gauge_misses, values),
            scale,
            linear.values.delays,
        )

    def linearised(self, vector: Array, last: Correction | None) -> Correction:
        found = self.findings(vector)
        step = lambda jacobian: hosted(Jacobian.step, vector, jacobian, found.misses)
        change, units = step(found.jacobian), found.jacobian.units
        table = self._table(vector + change)[:, : len(self.lift)]
        if not self.setup.problem.field.is_autonomous:
            # The response to a forcing may grow from a guess that is constant.
            grown = xp.append(xp.ptp(table, 0), real(np.zeros(int(self.modes.are_held))))
            units = xp.fmax(units, xp.append(xp.tile(grown, len(table)), 0 * self.setup.units))
        size = xp.max(abs(change) / units)
        is_last = size <= self.enough
        if self.setup.at_rest is None:
            is_last |= self.setup.shrinkage(table) < by_precision(*COLLAPSED)
        if xp.on_host:
            report_iteration(size)
        here = Correction(change, units, is_last, found)
        if last is None:
            return here
        length = lambda change: xp.sqrt(xp.sum((change / last.units) ** 2))
        left = length(step(last.extra.jacobian)) / length(last.value)
        return here._replace(level=xp.where(xp.isfinite(size), LEVEL * left, np.inf))
