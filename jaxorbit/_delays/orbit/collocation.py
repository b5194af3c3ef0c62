"""The equations at the points of a mesh, and their linearisation.

The unknowns are the states at the points. With switches, the time of each point is one more component.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.precision import real
from jaxorbit._delays.mesh import DEGREE, DERIVATIVE, POINTS, Profile
from jaxorbit._delays.orbit.matrices import Blocks
from jaxorbit._delays.orbit.switches import Modes
from jaxorbit._delays.system import DelayDynamics
from jaxorbit._delays.terms import Outputs, Terms
from jaxorbit._dynamics.parameters import Slot
from jaxorbit._linalg.dense import matmul

# As for an ODE, a component that keeps its sign is measured against this multiple of itself.
_IN_TROUGH = 100
# The first reads of a point are its slope and its own state. The delayed ones follow.
OWN = 1


class Pull(NamedTuple):
    """A term that draws conserved totals to their values at `origin`, so that an orbit is isolated."""

    matrix: Float[Array, "state state"]
    origin: Array


def keeps_sign(nodes: Array) -> Array:
    return xp.all(nodes > 0, 0) | xp.all(nodes < 0, 0)


def local_sizes(nodes: Array, scale: Array) -> Array:
    """Of each component at each of the `nodes`."""
    relative = xp.minimum(_IN_TROUGH * abs(nodes), scale[None])
    least = np.finfo(nodes.dtype).tiny ** 0.9
    return xp.where(keeps_sign(nodes)[None], xp.maximum(relative, least), scale[None])


class Linearised(NamedTuple):
    values: Outputs
    # Of the rate, by the state and by each delayed state, with what those do through the delays.
    jacobians: Float[Array, "points state 1+delays state"]
    # Its sizes are still to be set.
    blocks: Blocks
    # By the period and then the parameters.
    columns: Float[Array, "points width 1+parameters"]
    # The relative change of the forcing's period with each parameter.
    forcing: Array


class Collocation(NamedTuple):
    field: DelayDynamics
    profile: Profile
    period: Array
    modes: Modes
    pull: Pull | None = None

    def terms(self) -> Terms:
        marks, profile = xp.repeat(self.modes.marks, DEGREE, 0), self.profile
        return Terms.along(
            self.field, profile, self.period, profile.points, marks, profile.nodes[1:]
        )

    def _rates(self, values: Outputs) -> Array:
        if self.pull is None:
            return values.rates
        offsets = self.profile.nodes[1:] - self.pull.origin[None]
        return values.rates - matmul(offsets, self.pull.matrix.T)

    def _leading(self) -> Array:
        """For each point, a row that picks the switch which it follows, if any."""
        is_end = np.arange(DEGREE * self.profile.count) % DEGREE == DEGREE - 1
        leaders = xp.where(is_end, xp.repeat(self.modes.leaders, DEGREE), -1)
        return leaders[:, None] == np.arange(self.modes.marks.shape[1], dtype=np.int32)[None]

    def _ties(self, follows: bool) -> tuple[Array, Array]:
        """The nodes and weights of the linear equation for the time of each point. An edge without a
        break `follows` its neighbours, or stays where it is."""
        count, widths = self.profile.count, xp.diff(self.modes.edges)
        intervals = np.arange(count, dtype=np.int32)
        ends = np.eye(DEGREE + 1)[[0, -1]]
        inner = np.eye(DEGREE + 1)[1:-1] - np.column_stack([1 - POINTS, POINTS])[1:-1] @ ends
        after = xp.roll(widths, -1) / (widths + xp.roll(widths, -1))
        moves = (follows & xp.any(self.modes.leaders >= 0)).astype(widths.dtype)
        edge = xp.stack(
            [-moves * after, 1 + 0 * after, moves * (after - 1)] + [0 * after] * (DEGREE - 2), 1
        )
        edge = xp.where(self.modes.leaders[:, None] < 0, edge, 0)
        weights = xp.concatenate([real(np.tile(inner, (count, 1, 1))), edge[:, None]], 1)
        nodes = np.repeat(DEGREE * intervals[:, None, None] + np.arange(DEGREE + 1), DEGREE, 1)
        nodes[:, -1] = DEGREE * (intervals[:, None] + np.arange(DEGREE + 1) % 3)
        return nodes.reshape(-1, DEGREE + 1).astype(np.int32), weights.reshape(-1, DEGREE + 1)

    def residual(
        self, values: Outputs, shifts: Array | None = None
    ) -> Float[Array, "points width"]:
        """`shifts` are how far the time of each point is from where the modes were taken."""
        steps = self.profile.widths[:, None] * self.period
        misses = self.profile.rises - steps * self._rates(values)
        if not self.modes.are_held:
            return misses
        assert shifts is not None
        nodes, weights = self._ties(True)
        distances = values.switches - xp.repeat(self.modes.bounds, DEGREE, 0)
        ties = xp.sum(weights * shifts[(nodes - 1) % len(shifts)], 1)
        ties += xp.sum(xp.where(self._leading(), distances, 0), 1)
        return xp.concatenate([misses, ties[:, None]], 1)

    def _through_delays(self, terms: Terms, slopes: Outputs, rows: Array) -> tuple[Array, Array]:
        """`rows` of derivatives, with what each input does by moving the delayed times; and their
        derivatives by each of those times, in periods."""
        speeds, (count, size) = self.profile.slopes(terms.stencil), self.profile.nodes[1:].shape

        def by_times(rows: Array) -> Array:
            by_states = rows[..., 1 + size : 1 + terms.arguments.shape[1]]
            return xp.sum(by_states.reshape(count, rows.shape[1], -1, size) * speeds[:, None], -1)

        delays = slopes.delays
        for _ in range(self.field.depth - 1):
            delays = slopes.delays - matmul(by_times(slopes.delays), delays) / self.period
        rows = rows - matmul(by_times(rows), delays) / self.period
        return rows, by_times(rows)

    def linearised(self, slots: tuple[Slot, ...] = (), *, follows: bool = True) -> Linearised:
        profile, period, terms = self.profile, self.period, self.terms()
        (values, slopes), (count, size) = terms.linearised(slots), profile.nodes[1:].shape
        rows, steps, rates = slopes.rates, profile.widths[:, None] * period, self._rates(values)
        factors = xp.broadcast_to(-steps, (count, size))
        if self.modes.are_held:
            leading = xp.sum(xp.where(self._leading()[..., None], slopes.switches, 0), 1)
            rows = xp.concatenate([rows, leading[:, None]], 1)
            factors = xp.concatenate([factors, 1 + 0 * steps], 1)
        rows, by_times = self._through_delays(terms, slopes, rows)
        last, width = 1 + terms.arguments.shape[1], rows.shape[1]
        jacobians = rows[..., 1:last].reshape(count, width, -1, size)
        by_reads, by_times = jacobians * factors[..., None, None], by_times * factors[..., None]
        by_time = rows[..., 0] * factors
        identity = real(np.eye(width, size))
        if self.pull is not None:
            is_own = real(np.eye(1, by_reads.shape[2]))[None, :, :, None]
            pull = matmul(identity, self.pull.matrix)[None, :, None]
            by_reads += is_own * pull * steps[..., None, None]
        travel = matmul(rates, identity.T) * period
        by_period = by_time * profile.points[:, None] - travel * steps / period**2
        by_period += xp.sum(by_times * values.delays[:, None], -1) / period**2
        columns = xp.concatenate([by_period[..., None], rows[..., last:] * factors[..., None]], -1)

        by_slope = xp.broadcast_to(identity[None, :, None], (count, width, 1, size))
        coefficients = xp.concatenate([by_slope, by_reads], 2)
        own = np.repeat(DEGREE * np.arange(profile.count, dtype=np.int32), DEGREE)
        own = np.stack([own[:, None] + np.arange(DEGREE + 1, dtype=np.int32)] * 2, 1)
        own_weights = np.stack([DERIVATIVE[1:], np.eye(DEGREE + 1)[1:]], 1)
        laps = xp.nan_to_num(terms.stencil.laps).astype(np.int32)[..., None]
        nodes = [own, terms.stencil.nodes + count * laps]
        weights = [real(np.tile(own_weights, (profile.count, 1, 1))), terms.stencil.weights]
        if self.modes.are_held:
            by_own = by_time * period + xp.sum(by_times, -1)
            by_shifts = xp.concatenate([-travel[..., None], by_own[..., None], -by_times], -1)
            coefficients = xp.concatenate([coefficients, by_shifts[..., None]], -1)
            tie = real(np.diag(np.arange(width) == size))[None, :, None]
            coefficients = xp.concatenate([coefficients, xp.repeat(tie, count, 0)], 2)
            nodes, weights = (
                [*old, new[:, None]] for old, new in zip((nodes, weights), self._ties(follows))
            )
        blocks = Blocks(
            coefficients, xp.concatenate(nodes, 1) - 1, xp.concatenate(weights, 1), factors
        )
        forcing = slopes.forcing_period[0, last:] / values.forcing_period[0]
        return Linearised(values, jacobians[:, :size], blocks, columns, forcing)

    def sizes(self, scale: Array) -> Array:
        """Of the unknowns."""
        sizes = local_sizes(self.profile.nodes[1:], scale)
        return xp.concatenate([sizes, 1 + 0 * sizes[:, :1]], 1) if self.modes.are_held else sizes

    def at_fixed_times(self, changes: Array, points: slice = slice(None)) -> Array:
        """From changes of the unknowns at these `points`, which may move, those of the states there."""
        if not self.modes.are_held:
            return changes
        return changes[:, :-1] - changes[:, -1:] * self.profile.point_slopes[points].astype(
            changes.dtype
        )

    def on_unknowns(self, rows: Array) -> Array:
        """The transpose: from weights on the changes at fixed times, those on the unknowns."""
        if not self.modes.are_held:
            return rows
        slopes = self.profile.point_slopes.reshape(*[1] * (rows.ndim - 2), *rows.shape[-2:])
        return xp.concatenate([rows, -xp.sum(rows * slopes, -1)[..., None]], -1)
