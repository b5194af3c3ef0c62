"""Trajectories as a description and arrays, and back. They need no system."""

import numpy as np

from jaxorbit._dynamics.state import Trajectory, read_state
from jaxorbit._io.descriptions import describe_layout
from jaxorbit._io.shapes import require_shapes
from jaxorbit._io.solutions import Given, saved_layout
from jaxorbit._problems.orbit.sets.columns import Columns


def pack_trajectory(trajectory: Trajectory, prefix: str, arrays: Columns) -> dict:
    ts, (layout, xs) = np.asarray(trajectory.ts), read_state(trajectory.xs, 1)
    if ts.shape != xs.shape[:1]:
        raise ValueError(
            f"A Trajectory needs one state for each time, but `ts` has shape {ts.shape} and there "
            f"are {len(xs)} states. Save the entries of a batch one by one."
        )
    arrays |= {f"{prefix}ts": ts, f"{prefix}xs": np.asarray(xs)}
    return {"state": describe_layout(layout)}


def unpack_trajectory(description: dict, arrays: Columns, prefix: str, given: Given) -> Trajectory:
    layout = saved_layout(description, given.state)
    ts, xs = arrays[f"{prefix}ts"], arrays[f"{prefix}xs"]
    require_shapes({"ts": ts, "xs": xs}, {"ts": (len(ts),), "xs": (len(ts), layout.size)}, prefix)
    return Trajectory(ts, layout.unflatten(xs))
