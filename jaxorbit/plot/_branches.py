"""Drawing branches."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._continuation.branch import Branch
from .._orbit.orbit import Orbit
from ._canvas import _axes, _label_axes, _names, _styled
from ._sections import outline

_BIFURCATION_MARKERS = {"fold": "o", "period_doubling": "s", "torus": "D", "branch_point": "^"}


def branch(
    branches: Branch | Sequence[Branch],
    measure: int | str | Callable[[Orbit], Any] = 0,
    *,
    labels: Sequence[str] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw branches against their parameter: stable solid, unstable dashed, bifurcations marked.

    `measure` is a component, whose maximum is drawn; "period"; or a function of an orbit.
    """
    listed: list[Any] = list(branches) if isinstance(branches, list | tuple) else [branches]
    if not listed or not all(isinstance(one, Branch) for one in listed):
        raise TypeError("`plot.branch` takes a Branch from `continue_orbit`, or a list of them.")
    if callable(measure):
        height, name = (
            measure,
            getattr(measure, "__name__", "").replace("<lambda>", "") or "measure",
        )
    elif measure == "period":
        height, name = lambda one: one.period, "period"
    else:
        name = (
            "max " + _names([measure], listed[0].orbits._orbits._structure.layout.size, labels)[0]
        )
        height = lambda one: outline(one)[1][:, int(measure)].max()
    ax = _axes(ax)
    for one in listed:
        heights = np.array([float(height(point)) for point in one.orbits])
        # A bifurcation is on the border, so a piece next to one takes its other end's stability.
        marginal = np.isin(one.values, [point.value for point in one.bifurcations])
        stable = np.where(marginal[:-1], one.stable[1:], one.stable[:-1])
        own, start = {"color": ax._get_lines.get_next_color()}, 0
        for is_stable, run in itertools.groupby(stable):
            piece = slice(start, (start := start + len(list(run))) + 1)
            dashes = {"linestyle": "-" if is_stable else "--"}
            ax.plot(one.values[piece], heights[piece], **_styled(own, style) | dashes)
        for point in one.bifurcations:
            label = point.kind.replace("_", " ")
            ax.plot(
                point.value,
                float(height(point.orbit)),
                _BIFURCATION_MARKERS[point.kind],
                color="black",
                markerfacecolor="white",
                zorder=3,
                label=None if label in ax.get_legend_handles_labels()[1] else label,
            )
    if "stable" not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], "-", color="0.3", label="stable")
        ax.plot([], [], "--", color="0.3", label="unstable")
    _label_axes(ax, [listed[0].parameter, name])
    ax.legend()
    return ax
