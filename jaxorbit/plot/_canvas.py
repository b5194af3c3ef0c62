"""Axes, their labels, and line styles."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: "Axes | None", dimensions: int = 2) -> "Axes":
    if ax is not None:
        if dimensions == 3 and ax.name != "3d":
            raise ValueError('Three components need axes made with `projection="3d"`.')
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs Matplotlib. Install the extra `jaxorbit[plot]`, or `matplotlib` itself."
        ) from error
    return plt.figure(layout="constrained").add_subplot(
        projection="3d" if dimensions == 3 else None
    )


def _names(components: Sequence, size: int, labels: Sequence[str] | None) -> list[str]:
    if labels is not None and len(labels) != size:
        raise ValueError(
            f"`labels` must name all {size} components, but has {len(labels)} entries."
        )
    for component in components:
        if component != "t" and not (
            isinstance(component, int | np.integer) and -size <= component < size
        ):
            raise ValueError(f"There is no component {component!r}. Use 0 to {size - 1}.")
    return [c if c == "t" else labels[c] if labels else f"x[{c % size}]" for c in components]


def _label_axes(ax: "Axes", names: Sequence[str]) -> None:
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names)))


def _styled(own: dict, style: dict) -> dict:
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return own | normalize_kwargs(style, Line2D)
