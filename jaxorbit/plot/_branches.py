"""Drawing branches, diagrams, and curves of bifurcations."""

import functools
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import ScalarLike

from jaxorbit._problems.bifurcation.curve import BifurcationCurve
from jaxorbit._problems.bifurcation.diagram import Diagram
from jaxorbit._problems.common.bifurcation import Bifurcation
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit.plot._canvas import _axes, _label_axes, _styled
from jaxorbit.plot._marks import Mark, draw_marks, once, title_of
from jaxorbit.plot._measures import EXTREMES, Axis, Measure, Solution, axis_for, parameter_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# By kind, and whether it is one of orbits. The dashes tell them apart in print.
_CURVE_STYLES = {
    ("fold", False): ("C0", "-"),
    ("hopf", False): ("C3", "--"),
    ("branch_point", False): ("C7", ":"),
    ("fold", True): ("C2", "-."),
    ("period_doubling", True): ("C1", (0, (6, 1.5))),
    ("torus", True): ("C4", (0, (4, 1, 1, 1, 1, 1))),
    ("branch_point", True): ("C5", (0, (1, 1))),
    ("homoclinic", False): ("black", "-"),
    ("heteroclinic", False): ("C6", (0, (8, 1.5, 1, 1.5))),
    ("snic", False): ("black", (0, (1.5, 2))),
}
_CURVE_STYLES |= {("zero", of_orbits): ("C9", (0, (3, 1))) for of_orbits in (False, True)}
_CURVE_STYLES |= {("extremum", of_orbits): ("0.2", ":") for of_orbits in (False, True)}
# An end that runs off to infinity is drawn until the parameter is within this share of its limit.
_ASYMPTOTE = 0.03
_SHORT_LEGEND = 5

Drawable = Branch | EquilibriumBranch | Diagram | BifurcationCurve | Bifurcation
# The parameter that each line was drawn against, unless `x` chose its axis.
_abscissas: "weakref.WeakKeyDictionary[Line2D, str]" = weakref.WeakKeyDictionary()


def branch(
    branches: Drawable | Sequence[Drawable],
    measure: int | str | Callable[..., ScalarLike] = 0,
    *,
    x: int | str | Callable[..., ScalarLike] | None = None,
    extremes: str = "max",
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw branches or a `Diagram` against their parameter, or curves in the plane of their two.

    Stable parts are solid, unstable ones dashed, and bifurcations are marked and labelled. So are the
    `limits` of a diagram.

    Args:
        branches: A branch of orbits or equilibria, a `Diagram`, or a list of those, in which a
            `Bifurcation` is one more mark; or else one or more `BifurcationCurve`s. With `x`, curves
            are drawn like branches, and may be among them.
        measure: A component, of which an orbit's maximum is drawn, or every point of a `Map`'s
            cycle; "period", which leaves equilibria out; a parameter's name; or a function of an
            orbit or equilibrium, which may return a few numbers.
        x: The same for the horizontal axis. If None, it is the branches' parameter.
        extremes: What is drawn of an orbit's component: "max", "min" or "both".
        labels: The names of all the components.
        ax: Where to draw. If None, in a new figure.
        **style: For Matplotlib's `plot`.

    Returns:
        The axes.

    Raises:
        TypeError: If `branches` is none of those, or mixes curves with branches without `x`.
        ValueError: If `measure`, `x` or `labels` does not fit the system, or "period" is asked of
            equilibria alone; or, without `x`, if the branches, or those on `ax`, are in different
            parameters, or the curves in different planes.
        ImportError: Without Matplotlib.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> ax = jo.plot.branch(jo.continue_equilibrium(rest, "rho", (20, 30)), 2, labels="xyz")
        >>> print(ax.get_xlabel(), ax.get_ylabel(), ax.get_legend_handles_labels()[1])
        rho z ['H: Hopf', 'stable', 'unstable']
    """
    if extremes not in EXTREMES:
        raise ValueError(f'`extremes` must be "max", "min" or "both", not {extremes!r}.')
    given: list = list(branches) if isinstance(branches, list | tuple) else [branches]
    listed: list = [
        b for one in given for b in (one.branches if isinstance(one, Diagram) else [one])
    ]
    are_curves = [isinstance(one, BifurcationCurve) for one in listed]
    if x is None and listed and all(are_curves):
        return _curves(listed, ax, style)
    is_drawable = all(isinstance(one, Drawable) for one in listed)
    if not (listed and is_drawable) or (x is None and any(are_curves)):
        raise TypeError(
            "`plot.branch` takes a Branch from `continue_orbit` or `continue_equilibrium`, a "
            "Diagram, or a list of those; or else one or more BifurcationCurves. To draw curves "
            "among branches, say what is on the horizontal axis with `x`."
        )
    across, up = _both_axes(listed, x, measure, labels, extremes, ax)
    is_own, ax, marks = ax is None, _axes(ax), []
    has_orbits = any(isinstance(one, Branch) for one in listed)
    mark = lambda point: Mark(point.kind, _reading(point, across), _reading(point, up))
    for one in listed:
        if isinstance(one, Bifurcation):
            marks.append(mark(one))
            continue
        xs, ys = _columns(one, across, up)
        if isinstance(one, BifurcationCurve):
            _draw_curve(ax, one, xs, ys, style)
            rows = (one._row_of(point) for point in one.points)
            marks += [Mark(p.kind, xs[row, 0], ys[row, 0]) for p, row in zip(one.points, rows)]
            continue
        marks += map(mark, one.bifurcations)
        if not np.isnan(xs + ys).all():
            is_resting = isinstance(one, EquilibriumBranch) and has_orbits
            next_color = ax._get_lines.get_next_color  # type: ignore[attr-defined]
            own = _styled({"color": "black" if is_resting else next_color()}, style)
            lines = _draw_branch(ax, one, xs, ys, own)
            _abscissas.update(dict.fromkeys(lines if x is None else (), across.label))
    marks += [m for one in given if isinstance(one, Diagram) for m in _limits(one, across, up)]
    draw_marks(ax, [mark for mark in marks if np.isfinite(mark[1:]).all()])
    if any(isinstance(one, Branch | EquilibriumBranch) for one in listed) and once(ax, "stable"):
        ax.plot([], [], "-", color="0.3", label="stable")
        ax.plot([], [], "--", color="0.3", label="unstable")
    _label_axes(ax, [across.label, up.label])
    _legend(ax, is_own=is_own)
    return ax


def _example(one: Branch | EquilibriumBranch | BifurcationCurve | Bifurcation) -> Solution:
    if isinstance(one, Bifurcation | BifurcationCurve):
        return (one if isinstance(one, Bifurcation) else one._source)._solution
    return one.orbits[0] if isinstance(one, Branch) else one._start


def _parameters(
    one: Branch | EquilibriumBranch | BifurcationCurve | Bifurcation,
) -> dict[str, np.ndarray]:
    if isinstance(one, BifurcationCurve):
        return dict(zip(one.parameters, one.values.T))
    return {one.parameter: np.asarray(one.value) if isinstance(one, Bifurcation) else one.values}


def _both_axes(
    listed: list,
    x: Measure | None,
    measure: Measure,
    labels: Sequence[str] | None,
    extremes: str,
    ax: "Axes | None",
) -> tuple[Axis, Axis]:
    examples = [*map(_example, listed)]
    names = [name for one in listed for name in _parameters(one)]
    if x is None:
        earlier = [_abscissas[line] for line in (ax.lines if ax else ()) if line in _abscissas]
        if len(distinct := dict.fromkeys([*earlier, *names])) > 1:
            raise ValueError(
                f"These branches are in different parameters ({', '.join(distinct)}), and would share "
                "one axis. Draw them on separate axes, or say what that one shows with `x`."
            )
        x = names[0]
    up = axis_for(measure, "measure", examples, labels, extremes)
    if x in names and not (x == "period" and any(isinstance(one, Orbit) for one in examples)):
        return parameter_axis(cast(str, x)), up
    return axis_for(x, "x", examples, labels, "max" if extremes == "both" else extremes), up


def _limits(diagram: Diagram, *axes: Axis) -> list[Mark]:
    """Each at its own value of the parameter, and otherwise where the last orbit before it is."""

    def reading(limit: Bifurcation, last: Orbit, axis: Axis) -> float:
        return float(limit.value if axis.key == limit.parameter else axis.read(last)[0])

    return [
        Mark(limit.kind, *(reading(limit, one.orbits[end], axis) for axis in axes))
        for one in diagram.branches
        if isinstance(one, Branch)
        for end, limit in one._limits.items()
        if not isinstance(limit, str)
    ]


def _legend(ax: "Axes", *, is_own: bool) -> None:
    """A long one goes beside the axes, if the figure is laid out here."""
    if len(ax.get_legend_handles_labels()[1]) <= _SHORT_LEGEND:
        ax.legend()
    elif is_own:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    else:
        ax.legend(fontsize="small")


def _columns(one: Branch | EquilibriumBranch | BifurcationCurve, *axes: Axis) -> list[np.ndarray]:
    """For each axis, a row for each point, with a column for each line."""
    known: dict = _parameters(one)
    if isinstance(one, EquilibriumBranch):
        known = dict(enumerate(one._vectors[:, :-1].T)) | {"period": np.nan * one.values} | known
    solutions = functools.cache(lambda: list(one._solutions()))
    read = lambda axis: (
        known[axis.key][:, None] if axis.key in known else np.array([*map(axis.read, solutions())])
    )
    columns = [*map(read, axes)]
    if len({column.shape[1] for column in columns} - {1}) > 1:
        raise ValueError(
            "`x` and `measure` give different numbers of values. Let one give a single one."
        )
    return list(np.broadcast_arrays(*columns))


def _reading(point: Bifurcation, axis: Axis) -> float:
    if axis.key == point.parameter:
        return float(point.value)
    if axis.key == "period" and point.kind == "hopf":
        return float(2 * np.pi / point._pair**0.5)
    return float(axis.read(point._solution)[0])


def _shown(values: np.ndarray, reasons: tuple[str, str]) -> slice:
    """The points to draw, given the `values` of the bounded parameter."""
    first, last = (
        max(int(np.argmax(abs(run - run[0]) > _ASYMPTOTE * np.ptp(values))) - 1, 0)
        * (reason == "unbounded")
        for run, reason in zip((values, values[::-1]), reasons)
    )
    return slice(first, len(values) - last)


def _draw_branch(
    ax: "Axes", one: Branch | EquilibriumBranch, xs: np.ndarray, ys: np.ndarray, style: dict
) -> list["Line2D"]:
    shown = _shown(one.values, one.stop_reasons)
    xs, ys, stable = xs[shown], ys[shown], one.stable[shown]
    # A bifurcation is on the border, so a piece next to one takes its other end's stability.
    marginal = np.isin(one.values[shown], [point.value for point in one.bifurcations])
    start, lines = 0, []
    for is_stable, run in itertools.groupby(np.where(marginal[:-1], stable[1:], stable[:-1])):
        piece = slice(start, (start := start + len(list(run))) + 1)
        line: dict = style | {"linestyle": "-" if is_stable else "--"}
        lines += ax.plot(xs[piece], ys[piece], **line)
    return lines


def _draw_curve(
    ax: "Axes", curve: BifurcationCurve, xs: np.ndarray, ys: np.ndarray, style: dict
) -> None:
    of_orbits, shown = (
        curve._source.orbit is not None,
        _shown(curve.values[:, 1], curve.stop_reasons),
    )
    color, dashes = _CURVE_STYLES[curve.kind, of_orbits]
    is_shared = of_orbits and curve.kind in ("fold", "branch_point")
    label = once(ax, title_of(curve.kind) + " of orbits" * is_shared)
    own = {"color": color, "linestyle": dashes}
    lines = ax.plot(xs[shown], ys[shown], **_styled(own, style))
    if label and "label" not in style:
        lines[0].set_label(label)


def _curves(curves: list[BifurcationCurve], ax: "Axes | None", style: dict) -> "Axes":
    names = curves[0].parameters
    if any(set(curve.parameters) != set(names) for curve in curves):
        raise ValueError(f"The curves lie in different planes. Pass only those in {names}.")
    is_own, ax, marks = ax is None, _axes(ax), []
    for curve in curves:
        order = [curve.parameters.index(name) for name in names]
        _draw_curve(ax, curve, curve.values[:, order[0]], curve.values[:, order[1]], style)
        marks += [Mark(point.kind, *point.values[order]) for point in curve.points]
    draw_marks(ax, marks)
    _label_axes(ax, names)
    _legend(ax, is_own=is_own)
    return ax
