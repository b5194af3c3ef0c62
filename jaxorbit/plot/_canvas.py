"""Axes, their labels, and line styles."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxorbit._dynamics.components import Components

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


def _picked(
    components: Sequence, own: Components, labels: Sequence[str] | None
) -> tuple[list[int], list[str]]:
    """The index and the label of each. `labels` serve as names where the state has none."""
    if labels is not None and len(labels) != own.size:
        raise ValueError(
            f"`labels` must name all {own.size} components, but has {len(labels)} entries."
        )
    shown = own if labels is None else Components(list(labels))
    indices = [(own if any(own.names) else shown).index(one) for one in components]
    return indices, [labels[index] if labels else own.label(index) for index in indices]


def _label_axes(ax: "Axes", names: Sequence[str]) -> None:
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names)))


def _styled(own: dict, style: dict) -> dict:
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return own | normalize_kwargs(style, Line2D)
