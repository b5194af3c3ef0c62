"""The equations of a connection: multiple shooting over a finite time, with each end held to the
linear subspace in which it leaves or arrives (projection boundary conditions; Beyn, 1990).

A vector holds the nodes, the source, the target, and then the values of the slots. The rows are the
gaps, the two boundary conditions, the two equilibria, the phase, and for a "snic" its zero
eigenvalue. That kind leaves and arrives along the centre direction too.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.arrays import xp
from jaxorbit._backend.control import stop_gradient
from jaxorbit._backend.host import Kernel, Static
from jaxorbit._backend.lanes import in_groups
from jaxorbit._backend.precision import epsilon, integer
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.pointwise import angle_periods, whole_turns
from jaxorbit._linalg.dense import matmul
from jaxorbit._linalg.eigenvalues.dense import spectrum
from jaxorbit._linalg.eigenvalues.spectrum import Spectrum
from jaxorbit._linalg.scaled import svd
from jaxorbit._problems.connection.connection import accuracy_of, curve_through, propagator_of
from jaxorbit._problems.connection.jacobian import Jacobian
from jaxorbit._problems.connection.subspaces import in_units, projector
from jaxorbit._problems.equilibrium.steady import Steady
from jaxorbit._problems.orbit.shooting.linearised_segments import (
    linearised_segments,
    shot_for_derivatives,
)
from jaxorbit._problems.orbit.shooting.problem import SegmentGrid
from jaxorbit._propagation.curve import Curve
from jaxorbit._propagation.shot import Path, Plan

# A parameter near zero is measured against this share of its span.
_NEAR_ZERO = 0.01
# A stiff field goes implicit long before, so a shot that needs more is on its way to nowhere.
_MOST_STEPS = 2**18


class End(NamedTuple):
    """An equilibrium of a vector. Matrices are in the units of the problem's scale."""

    value: Float[Array, " state"]
    # By the state and the parameters, in the user's units.
    jacobian: Float[Array, "state point"]
    matrix: Float[Array, "state state"]
    spectrum: Spectrum
    # The projectors onto what grows; and onto that with any centre direction.
    growing: Float[Array, "state state"]
    leaving: Float[Array, "state state"]


class Centre(NamedTuple):
    """The eigenvalue that is zero at a saddle-node, in the user's units."""

    value: Array
    gradient: Float[Array, " point"]
    # Their product is 1.
    right: Float[Array, " state"]
    left: Float[Array, " state"]


class Anchor(NamedTuple):
    """What a solve keeps of its first guess, so that its rows mean the same at every step."""

    nodes: Float[Array, "nodes state"]
    # Orthonormal: what must vanish at the first node and at the last, and any centre directions.
    first: Float[Array, "rows state"]
    last: Float[Array, "rows state"]
    centres: Float[Array, "2 state"] | None


@Kernel
def _tilt(count: Static, steady: Steady, point: Array, *given: Array) -> Array:
    """How a boundary condition changes as its subspace turns with the equilibrium `point`."""
    scale, growths, rows, offset = given

    def miss(point: Array) -> Array:
        matrix = in_units(steady.linearised(point)[1], scale)
        return matmul(rows, matmul(projector(matrix, growths, count.value), offset))

    return jax.jacfwd(miss)(point)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Truncated:
    """The boundary value problem for nodes at these `times`."""

    steady: Steady
    times: Float[Array, " nodes"]
    # The size of each component's motion, and the mesh's tolerance.
    scale: Float[Array, " state"]
    tolerance: Array
    # For each parameter, the width of the range that is of interest.
    spans: Float[Array, " parameters"]
    kind: str = dataclasses.field(metadata={"static": True})
    unstable: int = dataclasses.field(metadata={"static": True})
    is_stiff: bool = dataclasses.field(default=False, metadata={"static": True})
    anchor: Anchor | None = None

    @property
    def leaving(self) -> int:
        """The dimension of the manifold on which the path leaves its source."""
        return self.unstable + (self.kind == "snic")

    @property
    def entries(self) -> int:
        return len(self.times) * self.steady.size

    def nodes(self, vector: Array) -> Array:
        return vector[: self.entries].reshape(len(self.times), -1)

    def equilibria(self, vector: Array) -> Float[Array, "2 state"]:
        return vector[self.entries : self.entries + 2 * self.steady.size].reshape(2, -1)

    def parameters(self, vector: Array) -> Array:
        return vector[self.entries + 2 * self.steady.size :]

    def point(self, vector: Array, end: int) -> Array:
        """The source or the target, as a vector of `steady`."""
        return xp.append(self.equilibria(vector)[end], self.parameters(vector))

    def offsets(self, vector: Array) -> Float[Array, "2 nodes state"]:
        """Of each node from the source and from the target, scaled."""
        return (self.nodes(vector) - self.equilibria(vector)[:, None]) / self.scale

    def field(self, vector: Array) -> Dynamics:
        return self.steady.field_at(self.point(vector, 0))

    def curve(self, vector: Array) -> Curve:
        accuracy = self.plan(vector).accuracy
        return curve_through(
            self.field(vector), self.times, self.nodes(vector), accuracy, self.is_stiff
        )

    def units(self, vector: Array) -> Array:
        """The size of each unknown, against which its error is measured."""
        sizes = xp.append(xp.tile(self.scale, len(self.times) + 2), _NEAR_ZERO * self.spans)
        return xp.maximum(sizes, abs(vector))

    def without_residue(self, vector: Array) -> Array:
        """What a solve has left of a zero would pass for a component in very small units."""
        rests = self.equilibria(vector)
        rests = xp.where(abs(rests) < epsilon() * self.scale, 0, rests).ravel()
        return xp.concatenate([vector[: self.entries], rests, self.parameters(vector)])

    def ends(self, vector: Array) -> tuple[End, End]:
        source = self._end(self.point(vector, 0))
        return source, source if self.kind == "homoclinic" else self._end(self.point(vector, 1))

    def _end(self, point: Array) -> End:
        value, jacobian = self.steady.linearised(point)
        matrix = in_units(jacobian, self.scale)
        found = spectrum(stop_gradient(matrix))
        growing = leaving = projector(matrix, found.values.real, self.unstable)
        if self.kind == "snic":
            leaving = projector(matrix, found.values.real, self.leaving)
        return End(value, jacobian, matrix, found, growing, leaving)

    def anchored(self, vector: Array) -> "Truncated":
        """Ready for a solve that starts from `vector`."""
        (source, target), size = self.ends(vector), self.steady.size
        first = svd(np.eye(size, dtype=vector.dtype) - source.leaving)[2][: size - self.leaving]
        last = svd(target.growing)[2][: self.unstable]
        centres = None
        if self.kind == "snic":
            centres = xp.stack([svd(end.leaving - end.growing)[2][0] for end in (source, target)])
        return dataclasses.replace(self, anchor=Anchor(self.nodes(vector), first, last, centres))

    def boundary_rows(self, source: End, target: End) -> tuple[Array, Array]:
        assert self.anchor is not None
        first, last = self.anchor.first, self.anchor.last
        return first - matmul(first, source.leaving), matmul(last, target.growing)

    def centre(self, vector: Array, end: int, own: End) -> Centre:
        assert self.anchor is not None and self.anchor.centres is not None
        onto = own.leaving - own.growing
        right = matmul(onto, self.anchor.centres[end])
        right = right / xp.sqrt(xp.sum(right**2))
        left = matmul(onto.T, right)
        value = xp.sum(left * matmul(own.matrix, right))
        right, left = right * self.scale, left / self.scale
        slope = self.steady.bent(self.point(vector, end), right)[0]
        return Centre(value, matmul(left[None], slope)[0], right, left)

    def plan(self, vector: Array) -> Plan:
        level, count = stop_gradient(self.equilibria(vector)[1]), len(self.times) - 1
        accuracy = accuracy_of(self.tolerance, self.scale, level)
        shares = (self.times - self.times[0]) / (self.times[-1] - self.times[0])
        most = integer(_MOST_STEPS + 64 * count)
        return Plan(shares, xp.zeros(count, bool), accuracy, most, xp.asarray(True))

    def gaps(self, vector: Array, ends: Array) -> Array:
        gaps, field = ends - self.nodes(vector)[1:], self.field(vector)
        if field.angles:
            gaps = gaps - stop_gradient(whole_turns(gaps, angle_periods(field, gaps[0])))
        return gaps.ravel()

    def segments(self, vector: Array, *, precise: bool = False) -> tuple[Array, Array]:
        """Each one's end; and its Jacobian by its node, the whole time and the parameters."""
        field, slots, plan = self.steady.field, self.steady.slots, self.plan(vector)
        inputs = xp.append(self.times[-1] - self.times[0], self.parameters(vector))
        path, propagator = (
            Path(self.nodes(vector)[:-1], inputs),
            propagator_of(field, self.is_stiff),
        )
        if precise:
            grid = SegmentGrid(plan.times, plan.accuracy, self.scale)
            shoot = shot_for_derivatives if xp.on_host else linearised_segments
            return shoot((propagator, slots), field, path, grid, plan.active)

        def run(field: Dynamics, path: Path, plan: Plan) -> tuple[Array, Array]:
            shot = propagator.linearise(field, slots, path, plan)
            return xp.where(shot.finished, shot.ends, np.nan), shot.extra

        return in_groups(run, vectorise=False)(field, path, plan)

    def _rows(self, nodes: Array | None, source: Array, target: Array, parameters: Array) -> Array:
        """Of the border, from their derivatives by each part of a vector."""
        nodes = xp.zeros((len(source), self.entries), source.dtype) if nodes is None else nodes
        return xp.concatenate([nodes, source, target, parameters], 1)

    def _by_end(self, end: int, by_point: Array, by_node: Array | None = None) -> Array:
        """Rows that read one equilibrium and the parameters, and perhaps the node beside it."""
        size, order = self.steady.size, 1 - 2 * end
        own = by_point[:, :size]
        if by_node is not None:
            others = xp.zeros((len(own), self.entries - size), own.dtype)
            by_node = xp.concatenate([by_node, others][::order], 1)
        source, target = (own, xp.zeros_like(own))[::order]
        return self._rows(by_node, source, target, by_point[:, size:])

    def _boundary(
        self, vector: Array, ends: tuple[End, End], precise: bool
    ) -> list[tuple[Array, Array]]:
        """The turning of a subspace is as small as the offset, and only a derivative needs it."""
        assert self.anchor is not None
        parts, offsets = [], self.offsets(vector)
        anchors = (-self.anchor.first, self.leaving), (self.anchor.last, self.unstable)
        for end, (rows, (fixed, count)) in enumerate(zip(self.boundary_rows(*ends), anchors)):
            offset, by_node = offsets[end, -end], rows / self.scale
            unread = xp.zeros((len(rows), len(self.spans)), rows.dtype)
            by_point = xp.concatenate([-by_node, unread], 1)
            if precise and 0 < count < self.steady.size:
                given = self.scale, ends[end].spectrum.values.real, fixed, offset
                by_point += _tilt(Static(count), self.steady, self.point(vector, end), *given)
            parts.append((matmul(rows, offset), self._by_end(end, by_point, by_node)))
        return parts

    def _target(self, vector: Array, target: End, precise: bool) -> tuple[Array, Array]:
        """Where the equilibrium can fold, two copies of its equations would make a branch point."""
        field = self.field(vector)
        if self.kind == "heteroclinic":
            return target.value, self._by_end(1, target.jacobian)
        if self.kind == "snic":
            # It may be the source's mirror image. That its fold is at the same place is checked.
            value, gradient, right, left = self.centre(vector, 1, target)
            value = value - xp.sum(left * target.value)
            gradient = gradient - matmul(left[None], target.jacobian)[0]
            rows = target.jacobian + right[:, None] * gradient
            return target.value + right * value, self._by_end(1, rows)
        if precise and field.angles:
            # The period of an angle may itself be differentiated.
            value, jacobian = self.steady.linearised(self.point(vector, 1))
            return value, self._by_end(1, jacobian)
        first, last = self.equilibria(vector)
        turns = stop_gradient(whole_turns(last - first, angle_periods(field, first)))
        same, unread = xp.eye(len(first), dtype=first.dtype), 0 * target.jacobian[:, len(first) :]
        return last - first - turns, self._rows(None, -same, same, unread)

    def _phase(self, vector: Array) -> tuple[Array, Array]:
        """The nodes move at right angles to the first guess."""
        assert self.anchor is not None
        nodes = self.anchor.nodes
        padded = xp.concatenate([nodes[:1], nodes, nodes[-1:]])
        along = ((padded[2:] - padded[:-2]) / self.scale**2).ravel()
        row = xp.append(along, xp.zeros(len(vector) - self.entries, along.dtype))
        return xp.sum(along * (vector[: self.entries] - nodes.ravel()))[None], row[None]

    def _fold(self, vector: Array, source: End) -> tuple[Array, Array]:
        centre = self.centre(vector, 0, source)
        return centre.value[None], self._by_end(0, centre.gradient[None])

    def linearised(self, vector: Array, *, precise: bool = False) -> tuple[Array, Jacobian]:
        """The residual and its Jacobian. If `precise`, that has all digits and can be differentiated."""
        (source, target), size = (ends := self.ends(vector)), self.steady.size
        arrivals, blocks = self.segments(vector, precise=precise)
        parts = [
            *self._boundary(vector, ends, precise),
            (source.value, self._by_end(0, source.jacobian)),
            self._target(vector, target, precise),
            self._phase(vector),
            *([self._fold(vector, source)] if self.kind == "snic" else []),
        ]
        values, rows = zip(*parts)
        jacobian = Jacobian(blocks[..., :size], blocks[..., size + 1 :], xp.concatenate(rows))
        return xp.concatenate([self.gaps(vector, arrivals), *values]), jacobian
