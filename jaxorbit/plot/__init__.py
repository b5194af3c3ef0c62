"""Plots. Each function takes `ax=` and returns the axes. They need Matplotlib: `jaxorbit[plot]`.

Components go by name, or by index into the flattened state. `labels` names all of them in order.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from jaxorbit._batch.stability import floquet
from jaxorbit._dynamics.components import Components
from jaxorbit._dynamics.state import Trajectory, read_state
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.orbit.orbit import Orbit, require_concrete_orbit
from jaxorbit._problems.orbit.sets.orbit_set import OrbitSet
from jaxorbit._problems.orbit.stability.multipliers import Floquet
from jaxorbit.plot._branches import branch
from jaxorbit.plot._canvas import _axes, _label_axes, _picked, _styled
from jaxorbit.plot._fields import space_time
from jaxorbit.plot._sections import Drawing, crossings, drawn, outline, section_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["branch", "multipliers", "orbit", "poincare", "space_time"]

_LINE_STYLES = ("-", "--", "-.", ":")
_POINT_STYLES = ("o", "s", "^", "D", "v", "P")
_LEGEND_ENTRIES = 6
_EARLIER = "t", "t \N{MINUS SIGN} τ", "t \N{MINUS SIGN} 2τ"


def __dir__() -> list[str]:
    return __all__


def _found(orbits: PyTree, caller: str) -> tuple[list[Orbit], Components]:
    """The successful orbits, and the components of their state."""
    if isinstance(orbits, OrbitSet):
        return list(orbits[np.asarray(orbits.success)]), orbits._orbits._structure.components
    listed = list(orbits) if isinstance(orbits, list | tuple) and orbits else [orbits]
    for one in listed:
        require_concrete_orbit(one, f"plot.{caller}")
    return listed, listed[0]._structure.components


def _period_label(one: Orbit, count: int) -> dict:
    return {"label": f"T = {float(one.period):.6g}"} if 1 < count <= _LEGEND_ENTRIES else {}


def _drawings(paths: object) -> tuple[list[tuple[Drawing, dict]], Components]:
    """Each with its entry in the legend."""
    listed = [paths] if isinstance(paths, Trajectory | Bifurcation) else paths
    if isinstance(listed, list | tuple):
        listed = [(isinstance(v, Bifurcation) and v.path) or v for v in listed]
    if (
        isinstance(listed, list | tuple)
        and listed
        and all(isinstance(v, Trajectory) for v in listed)
    ):
        states = [(np.asarray(ts), *read_state(xs, 1)) for ts, xs in listed]
        # Whole times are the steps of a map.
        is_line = lambda ts: ts.dtype.kind == "f"
        lines = (Drawing(ts, np.asarray(xs), is_line(ts)) for ts, _, xs in states)
        return [(line, {}) for line in lines], Components.of(states[0][1])
    found, own = _found(paths, "orbit")
    return [(drawn(one), _period_label(one, len(found))) for one in found], own


def orbit(
    orbits: Orbit
    | OrbitSet
    | Trajectory
    | Bifurcation
    | Sequence[Orbit | Trajectory | Bifurcation],
    components: Sequence[int | str] | str | None = None,
    *,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw one orbit, or the successful ones of a set. A cycle of a `Map` is drawn as its points.

    Args:
        orbits: An orbit, a list of them, or a set; or connections, or trajectories such as those
            of a `manifold`.
        components: Two or three indices for a projection, `("t", i, ...)` for those components
            against time, or `"t"` for all of them. The default is the first two, or three on 3-D
            axes. For a `DelaySystem`, a component that is named again is taken its longest delay
            earlier, and `(0, 0)` is the default if it has only one.
        labels: The names of all the components.
        ax: Where to draw. If None, in a new figure.
        **style: For Matplotlib's `plot`.

    Returns:
        The axes.

    Raises:
        TypeError: If `orbits` holds anything but orbits.
        ValueError: If an orbit outside a set was not found, or is traced or a batch; or if
            `components` or `labels` do not fit the state or the axes.
        ImportError: Without Matplotlib.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 5.9)
        >>> ax = jo.plot.orbit(orbit, (0, 2), labels="xyz")
        >>> print(ax.get_xlabel(), ax.get_ylabel())
        x z
    """
    found, state = _drawings(orbits)
    has_past = bool(found) and all(drawing.earlier for drawing, _ in found)
    if components is None:
        is_spatial = getattr(ax, "name", "") == "3d"
        components = "t" if state.size == 1 else (0, 1, 2) if is_spatial else (0, 1)
        components = [0] * (2 + is_spatial) if state.size == 1 and has_past else components
    if isinstance(components, str):
        components = ["t", *(range(state.size) if components == "t" else [components])]
    chosen: list = list(components)
    in_time = chosen[:1] == ["t"]
    if len(chosen) < 2 or "t" in chosen[1:] or (len(chosen) > 3 and not in_time):
        raise ValueError('`components` must be two or three indices, "t", or "t" and then indices.')
    chosen[in_time:], names = _picked(chosen[in_time:], state, labels)
    names = ["t"] * in_time + names
    lags = [chosen[:k].count(c) * (has_past and not in_time) for k, c in enumerate(chosen)]
    if any(lags):
        names = [f"{name}({_EARLIER[lag]})" for name, lag in zip(names, lags)]
    ax = _axes(ax, 2 if in_time else len(chosen))
    several, dashes = in_time and len(chosen) > 2, itertools.cycle(_LINE_STYLES)
    few = len(found) <= _LEGEND_ENTRIES
    # Many trajectories sweep one surface, and take the colour that the axes give the first.
    is_surface = not few and isinstance(orbits, list | tuple) and isinstance(orbits[0], Trajectory)
    alike: dict[str, object] = {}
    own: dict[str, object]
    for index, ((ts, xs, is_line, earlier), entry) in enumerate(found):
        points = {"linestyle": "none", "marker": _POINT_STYLES[index] if few else "."}
        if several:
            for k, (name, dash) in enumerate(zip(names[1:], itertools.cycle(_LINE_STYLES))):
                own = {"color": f"C{k}", "linestyle": dash, "label": None if index else name}
                ax.plot(
                    ts, xs[:, chosen[k + 1]], **_styled(own if is_line else own | points, style)
                )
            continue
        own = {"linestyle": next(dashes)} if few else {"linewidth": 0.5, "markersize": 2}
        own = own if is_line else own | points
        states = (earlier(lag) if lag and earlier else xs for lag in lags)
        columns = [ts if c == "t" else rows[:, c] for c, rows in zip(chosen, states)]
        (line,) = ax.plot(*columns, **_styled(own | entry | alike, style))
        alike = {"color": line.get_color()} if is_surface else {}
    _label_axes(ax, ["t", "state"] if several else names)
    if (several and len(chosen) <= 9) or any("label" in entry for _, entry in found):
        ax.legend()
    return ax


def multipliers(result: Orbit | OrbitSet | Floquet, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the Floquet multipliers in the complex plane, with the unit circle.

    Beyond modulus 4 the axes are logarithmic, so that the circle stays visible. A forced system
    or a `Map` has no trivial multiplier to mark.

    Args:
        result: An orbit, a set, or their `Floquet`.
        ax: Where to draw. If None, in a new figure.

    Returns:
        The axes.

    Raises:
        TypeError, ValueError: As from `floquet`.
        ImportError: Without Matplotlib.

    Example:
        >>> ax = jo.plot.multipliers(jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 5.9))
        >>> ax.get_legend_handles_labels()[1]
        ['trivial', 'inside or on the circle']
    """
    ax = _axes(ax)
    result = result if isinstance(result, Floquet) else floquet(result)
    values = np.asarray(result.nontrivial).ravel()
    values = values[np.isfinite(values)]
    angles = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angles), np.sin(angles), color="0.5", linewidth=1)
    if np.size(result.nontrivial) < np.size(result.multipliers):
        ax.plot(1, 0, "+", color="black", markersize=11, label="trivial")
    outside = abs(values) > 1 + 1e-4 * np.asarray(result.stable).all() + 1e-9
    for chosen, marker, color, label in (
        (values[~outside], "o", "C0", "inside or on the circle"),
        (values[outside], "X", "C3", "outside"),
    ):
        if len(chosen):
            ax.plot(chosen.real, chosen.imag, marker, color=color, label=label)
    if abs(values).max(initial=0) > 4:
        for set_scale in (ax.set_xscale, ax.set_yscale):
            set_scale("symlog", linthresh=1, linscale=1.5)
    ax.set_aspect("equal", adjustable="datalim")
    _label_axes(ax, ["real part", "imaginary part"])
    ax.legend(loc="upper left")
    return ax


def poincare(
    orbits: Orbit | OrbitSet | Sequence[Orbit],
    component: int | str | None = None,
    level: float | None = None,
    *,
    direction: int = 1,
    components: Sequence[int | str] | None = None,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw the points at which orbits pass `x[component] = level`.

    A `Map` is a section already: leave `component` out, and all the points of its cycles are drawn.

    Args:
        orbits: An orbit, a list of them, or a set, of which the successful ones are drawn.
        component: If None, a forced system is seen once per forcing cycle, and any other is cut in
            its last component.
        level: If None, the middle of that component's range on the first orbit.
        direction: 1 for upwards, -1 for downwards, or 0 for both.
        components: The two that are drawn. If None, the first two that the section leaves free.
        labels: The names of all the components.
        ax: Where to draw. If None, in a new figure.
        **style: For Matplotlib's `plot`.

    Returns:
        The axes.

    Raises:
        TypeError: If `orbits` holds anything but orbits.
        ValueError: If an orbit outside a set was not found, or is traced or a batch; if
            `direction`, a component or `labels` is out of range; or if a `Map` is given a
            `component`.
        ImportError: Without Matplotlib.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3.0], 5.9)
        >>> ax = jo.plot.poincare(orbit, 2, 3.0, direction=-1, labels="xyz")
        >>> print(ax.get_title(), ax.lines[0].get_xydata().round(4))
        z = 3 [[2.6287 3.5095]]
    """
    found, state = _found(orbits, "poincare")
    if direction not in (-1, 0, 1):
        raise ValueError(f"`direction` must be 1, -1 or 0, not {direction!r}.")
    stroboscopic = component is None and bool(found) and not found[0]._curve.field.is_autonomous
    (component,), (section,) = _picked([-1 if component is None else component], state, labels)
    others = [c for c in range(state.size) if stroboscopic or c != component]
    components = (others + [component] * 2)[:2] if components is None else components
    if isinstance(components, str) or len(components) != 2:
        raise ValueError("`components` must be two indices or names.")
    (shown, names), ax = _picked(components, state, labels), _axes(ax)
    if level is None and found and not stroboscopic:
        heights = outline(found[0])[1][:, component]
        level = float(f"{(heights.min() + heights.max()) / 2:.3g}")
    few = len(found) <= _LEGEND_ENTRIES
    for one, marker in zip(found, itertools.cycle(_POINT_STYLES)):
        points = (
            section_points(one)
            if stroboscopic
            else crossings(one, component, level or 0, direction)
        )
        own = {"marker": marker} if few else {"marker": ".", "color": "C0", "markersize": 3}
        own |= {"linestyle": "none"} | _period_label(one, len(found))
        ax.plot(*points[:, shown].T, **_styled(own, style))
    _label_axes(ax, names)
    cycle = "forcing cycle" if found and found[0]._curve.propagator.may_cut else "step"
    ax.set_title(f"once per {cycle}" if stroboscopic else f"{section} = {level or 0:g}")
    if few and len(found) > 1:
        ax.legend()
    return ax
