"""What a `Bifurcation` keeps of a connection."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxorbit._backend.tiers import to_device
from jaxorbit._backend.values import namespace
from jaxorbit._dynamics.dynamics import Dynamics
from jaxorbit._dynamics.state import Trajectory
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._propagation.curve import Curve, states_at
from jaxorbit._propagation.mesh import Accuracy
from jaxorbit._propagation.ode import explicit_propagator, stiff_propagator
from jaxorbit._propagation.propagator import Propagator

# A path has at least so many samples in all, and in each segment.
_SAMPLES, _SAMPLES_IN_SEGMENT = 1024, 4
# Newton's method needs fewer digits of the tangents than of the path.
_TANGENT_SLACK = 1e3


def propagator_of(field: Dynamics, is_stiff: bool) -> Propagator:
    return (stiff_propagator if is_stiff else explicit_propagator)(field)


def accuracy_of(tolerance: Array, scale: Array, level: Array) -> Accuracy:
    """For a motion of this `scale` about this `level`, whose rounding no step could get below."""
    scale = namespace((scale, level)).maximum(scale, abs(level))
    return Accuracy(tolerance, _TANGENT_SLACK * tolerance, scale, np.zeros(len(scale), bool))


def curve_through(
    field: Dynamics, times: Array, nodes: Array, accuracy: Accuracy, is_stiff: bool
) -> Curve:
    """Its period is the time from the first node to the last."""
    span = times[-1] - times[0]
    shares = (times - times[0]) / span
    return Curve(field, None, nodes[:-1], shares, span, accuracy, propagator_of(field, is_stiff))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Connection:
    """The path is cut off near its source and its `target`, at the first node and the last."""

    times: Float[Array, " nodes"]
    nodes: Float[Array, "nodes state"]
    target: Float[Array, " state"]
    # The mesh's.
    scale: Float[Array, " state"]
    tolerance: Array
    # See `Check`.
    error: Array
    # How many eigenvalues grow at each end, apart from the zero of a saddle-node.
    unstable: int = dataclasses.field(metadata={"static": True})
    is_stiff: bool = dataclasses.field(metadata={"static": True})

    def curve(self, field: Dynamics) -> Curve:
        accuracy = accuracy_of(self.tolerance, self.scale, self.target)
        return curve_through(field, self.times, self.nodes, accuracy, self.is_stiff)

    def summary(self, source: Array, shown: Callable[[Array], str]) -> str:
        is_one = np.all(abs(self.target - source) < 1e-3 * self.scale)
        ends = f"x = {shown(source)}" if is_one else f"from {shown(source)} to {shown(self.target)}"
        return f"{ends}, error {float(self.error):.0e}"

    def path(self, source: Equilibrium) -> Trajectory:
        if np.ndim(self.error):
            return jax.vmap(Connection.path)(self, source)
        library, count = namespace((self, source)), len(self.nodes) - 1
        each = max(-(-_SAMPLES // count), _SAMPLES_IN_SEGMENT)
        times = library.asarray(self.times - self.times[0])
        shares = ((np.arange(each) + 0.5) / each).astype(times.dtype)
        ts = (times[:-1, None] + library.diff(times)[:, None] * shares[None]).ravel()
        curve = self.curve(source._field).limited_unless(source.success)
        xs = states_at(curve, source.success, ts)
        xs = namespace(xs).concatenate([self.nodes[:1], xs, self.nodes[-1:]])
        xs = namespace(xs).where(source.success, xs, np.nan)
        ts = library.concatenate([times[:1], ts, times[-1:]])
        return to_device(Trajectory(ts, source._structure.layout.unflatten(xs)))
