"""Marks for bifurcations, with short labels that keep out of one another's way."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Annotation

# The marker and the customary abbreviation of each kind.
_SYMBOLS = {
    "fold": ("o", "LP"),
    "hopf": ("p", "H"),
    "branch_point": ("^", "BP"),
    "period_doubling": ("s", "PD"),
    "border_collision": ("X", "BC"),
    "torus": ("D", "NS"),
    "zero": ("<", "UZ"),
    "extremum": (">", "EX"),
    "homoclinic": ("*", "HOM"),
    "heteroclinic": ("P", "HET"),
    "snic": ("d", "SNIC"),
    "neutral_saddle": ("h", "NSS"),
    "belyakov": ("<", "BEL"),
    "saddle_node_loop": ("d", "SNL"),
    "shilnikov_hopf": ("p", "SH"),
    "cusp": ("v", "CP"),
    "bogdanov_takens": ("s", "BT"),
    "bautin": ("D", "GH"),
    "zero_hopf": ("^", "ZH"),
    "double_hopf": ("o", "HH"),
    "fold_flip": ("P", "FF"),
    "resonance_1_1": ("<", "R1"),
    "resonance_1_2": (">", "R2"),
    "resonance_1_3": ("h", "R3"),
    "resonance_1_4": ("X", "R4"),
}
_TITLES = {"hopf": "Hopf", "bautin": "Bautin", "bogdanov_takens": "Bogdanov-Takens"}
_TITLES |= {"zero_hopf": "zero-Hopf", "double_hopf": "double Hopf", "fold_flip": "fold-flip"}
_TITLES |= {"snic": "saddle-node on the cycle", "saddle_node_loop": "saddle-node loop"}
_TITLES |= {"belyakov": "Belyakov", "shilnikov_hopf": "Shilnikov-Hopf"}
_TITLES |= {f"resonance_1_{order}": f"1:{order} resonance" for order in range(1, 5)}
# In points: where a label may go, in order of preference, and half the room that it takes.
_OFFSETS = np.array(
    [(-10, 9), (10, -10), (10, 9), (-10, -10), (0, 13), (0, -14), (16, 0), (-16, 0)]
)
_ROOM = np.array([8.0, 5.5])


class Mark(NamedTuple):
    kind: str
    x: float
    y: float


def title_of(kind: str) -> str:
    return _TITLES.get(kind, kind.replace("_", " "))


def once(ax: "Axes", label: str) -> str | None:
    """`label`, unless the legend already has it."""
    return None if label in ax.get_legend_handles_labels()[1] else label


def _obstacles(ax: "Axes", in_points: Callable[..., np.ndarray]) -> np.ndarray:
    """Points all along the lines that are drawn."""
    paths = [in_points(line.get_xydata()) for line in ax.lines if np.size(line.get_xdata()) > 1]
    shares = np.linspace(0, 1, 8)[:, None, None]
    pieces = [(path[:-1] + shares * np.diff(path, axis=0)).reshape(-1, 2) for path in paths]
    return np.concatenate([np.zeros((0, 2)), *pieces])


def draw_marks(ax: "Axes", marks: Sequence[Mark]) -> None:
    """Where marks crowd, as in a cascade, those without room for a label go without."""
    for kind, x, y in marks:
        marker, short = _SYMBOLS[kind]
        label = once(ax, f"{short}: {title_of(kind)}")
        ax.plot(x, y, marker, color="black", markerfacecolor="white", zorder=3, label=label)
    if not marks:
        return
    ax.autoscale_view()
    in_points = lambda xy: ax.transData.transform(xy) * 72 / ax.figure.dpi
    places, lines = in_points([mark[1:] for mark in marks]), _obstacles(ax, in_points)
    low, high = ax.bbox.get_points() * 72 / ax.figure.dpi
    notes = [cast("Annotation", text) for text in ax.texts if hasattr(text, "xyann")]
    taken = [in_points(note.xy) + note.xyann for note in notes]
    for index, (mark, place) in enumerate(zip(marks, places)):
        twins = [k for k in range(index) if marks[k].kind == mark.kind]
        if any(np.all(abs(places[k] - place) < 2) for k in twins):
            continue
        count = lambda things, offset, room, place=place: np.all(
            abs(np.reshape(things, (-1, 2)) - place - offset) < room, 1
        ).sum()
        free = [
            offset
            for offset in _OFFSETS
            if not count(taken, offset, 2 * _ROOM) + count(places, offset, _ROOM + 1)
            and np.all((low + _ROOM < place + offset) & (place + offset < high - _ROOM))
        ]
        if free:
            offset = min(free, key=lambda offset: count(lines, offset, _ROOM) > 0)
            taken.append(place + offset)
            style: dict = {"ha": "center", "va": "center", "fontsize": "small"}
            ax.annotate(
                _SYMBOLS[mark.kind][1], mark[1:], tuple(offset), textcoords="offset points", **style
            )
