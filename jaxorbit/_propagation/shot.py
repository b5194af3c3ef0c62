"""What a shot is given, and what it gives back."""

from typing import TYPE_CHECKING, Any, NamedTuple

from jaxtyping import Array, Bool, Float, PyTree

from jaxorbit._propagation import mesh as _mesh

if TYPE_CHECKING:
    from jaxorbit._propagation.events.modes import Mode
    from jaxorbit._propagation.runge_kutta.monitor import Monitor

# Returns to the start count from this share of the period on.
LATE, LATE_WITH_RESETS = 0.9, 0.45


class Path(NamedTuple):
    """Where each segment starts, and the inputs: the period, then the parameters."""

    nodes: Float[Array, "segments state"]
    inputs: Float[Array, " inputs"]


class Plan(NamedTuple):
    """Segment k runs from `times[k]` to `times[k + 1]`; those of no length are skipped."""

    times: Float[Array, " segments+1"]
    # A chained segment ignores its node, and starts where the one before it ended.
    chained: Bool[Array, " segments"]
    accuracy: _mesh.Accuracy
    step_limit: Array
    active: Array
    # About how many periods pass between times 0 and 1.
    turns: Array | float = 1
    # For a field with resets: where the last segment is meant to end. See `Closing`.
    goal: Array | None = None
    # For a first segment that is chained: the mode in which an earlier shot ended.
    mode: "Mode | None" = None
    # The change of each segment's start whose image the steps must resolve; if None, a generic one.
    probe: Array | None = None


class Aim(NamedTuple):
    """A shot that is still to be made, and the `notes` that its maker will need afterwards."""

    path: Path
    plan: Plan
    # Without tangents: whether to take the mesh of half steps too.
    halved: Array | None
    notes: PyTree


class Shot(NamedTuple):
    starts: Float[Array, "segments state"]
    ends: Float[Array, "segments state"]
    # With tangents: [segments, state, columns], by the segment's start and then by the inputs.
    # A large system's may be a `Tape`. Without: the ends on the mesh of half steps, if they were asked for.
    extra: Any
    low: Float[Array, " state"]
    high: Float[Array, " state"]
    steps: Array
    finished: Array
    # With tangents: when, late in the period, the path comes nearest to its start.
    return_time: Array
    # Only for a field that needs them: what was seen on the way, and the reset nearest the end.
    monitor: "Monitor | None" = None
    closing: Any = None
