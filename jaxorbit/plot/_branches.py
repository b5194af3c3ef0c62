"""Drawing branches, diagrams, and curves of bifurcations."""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ScalarLike

from jaxorbit._problems.bifurcation.curve import BifurcationCurve
from jaxorbit._problems.bifurcation.diagram import Diagram
from jaxorbit._problems.equilibrium.branch.branch import EquilibriumBranch
from jaxorbit._problems.equilibrium.equilibrium import Equilibrium
from jaxorbit._problems.orbit.branch.branch import Branch
from jaxorbit._problems.orbit.orbit import Orbit
from jaxorbit.plot._canvas import _axes, _label_axes, _picked, _styled
from jaxorbit.plot._marks import Mark, draw_marks, once, title_of
from jaxorbit.plot._sections import heights_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
# An end that runs off to infinity is drawn until the parameter is within this share of its limit.
_ASYMPTOTE = 0.03
_SHORT_LEGEND = 5

Measure = int | str | Callable
Drawable = Branch | EquilibriumBranch | Diagram | BifurcationCurve


def branch(
    branches: Drawable | Sequence[Drawable],
    measure: int | str | Callable[..., ScalarLike] = 0,
    *,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw branches or a `Diagram` against their parameter, or curves in the plane of their two.

    Stable parts are solid, unstable ones dashed, and bifurcations are marked and labelled. So are the
    `limits` of a diagram.

    Args:
        branches: A branch of orbits or equilibria, a `Diagram`, or a list of those; or else one or
            more `BifurcationCurve`s.
        measure: A component, of which an orbit's maximum is drawn, or every point of a `Map`'s
            cycle; "period", which leaves equilibria out; or a function of an orbit or equilibrium.
        labels: The names of all the components.
        ax: Where to draw. If None, in a new figure.
        **style: For Matplotlib's `plot`.

    Returns:
        The axes.

    Raises:
        TypeError: If `branches` is none of those, or mixes curves with branches.
        ValueError: If `measure` or `labels` does not fit the state, "period" is asked of equilibria
            alone, or the curves lie in different planes.
        ImportError: Without Matplotlib.

    Example:
        >>> rest = jo.find_equilibrium(jo.systems.Lorenz(), [8, 8, 27])
        >>> ax = jo.plot.branch(jo.continue_equilibrium(rest, "rho", (20, 30)), 2, labels="xyz")
        >>> print(ax.get_xlabel(), ax.get_ylabel(), ax.get_legend_handles_labels()[1])
        rho z ['H: Hopf', 'stable', 'unstable']
    """
    given: list = list(branches) if isinstance(branches, list | tuple) else [branches]
    listed: list = [
        b for one in given for b in (one.branches if isinstance(one, Diagram) else [one])
    ]
    if listed and all(isinstance(one, BifurcationCurve) for one in listed):
        return _curves(listed, ax, style)
    if not listed or not all(isinstance(one, Branch | EquilibriumBranch) for one in listed):
        raise TypeError(
            "`plot.branch` takes a Branch from `continue_orbit` or `continue_equilibrium`, a "
            "Diagram, or a list of those; or else one or more BifurcationCurves."
        )
    measure, name = _named_measure(listed, measure, labels)
    is_own, ax, marks = ax is None, _axes(ax), []
    has_orbits = any(isinstance(one, Branch) for one in listed)
    for one in listed:
        is_resting = isinstance(one, EquilibriumBranch)
        if is_resting and measure == "period":
            hopfs = [point for point in one.bifurcations if point.kind == "hopf"]
            marks += [Mark("hopf", p.value, 2 * np.pi / p._pair**0.5) for p in hopfs]
            continue
        next_color = ax._get_lines.get_next_color  # type: ignore[attr-defined]
        own = {"color": "black" if is_resting and has_orbits else next_color()}
        _draw_branch(ax, one, _heights(one, measure), _styled(own, style))
        marks += [Mark(p.kind, p.value, _height(p._solution, measure)[0]) for p in one.bifurcations]
    marks += [mark for one in given if isinstance(one, Diagram) for mark in _limits(one, measure)]
    draw_marks(ax, marks)
    if once(ax, "stable"):
        ax.plot([], [], "-", color="0.3", label="stable")
        ax.plot([], [], "--", color="0.3", label="unstable")
    _label_axes(ax, [listed[0].parameter, name])
    _legend(ax, is_own=is_own)
    return ax


def _limits(diagram: Diagram, measure: Measure) -> list[Mark]:
    """Each at the height of the last orbit before it."""
    return [
        Mark(limit.kind, limit.value, _height(one.orbits[end], measure)[0])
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


def _named_measure(
    listed: list, measure: Measure, labels: Sequence[str] | None
) -> tuple[Measure, str]:
    """With an index in place of a component's name; and the label of its axis."""
    orbits = [one.orbits._orbits for one in listed if isinstance(one, Branch)]
    if callable(measure):
        return measure, getattr(measure, "__name__", "").replace("<lambda>", "") or "measure"
    if measure == "period":
        if not orbits:
            raise ValueError("Equilibria have no period. Pass a component as the `measure`.")
        return measure, "period"
    own = (orbits[0] if orbits else listed[0]._start)._structure.components
    (index,), (name,) = _picked([measure], own, labels)
    return index, "max " * any(one._curve.propagator.may_cut for one in orbits) + name


def _height(solution: Orbit | Equilibrium, measure: Measure) -> np.ndarray:
    """One number, or for a cycle one for each of its points."""
    if callable(measure):
        return np.array([float(measure(solution))])
    if not isinstance(solution, Orbit):
        return np.array([float(solution._state[measure])])
    return (
        np.array([float(solution.period)])
        if measure == "period"
        else heights_of(solution, int(measure))
    )


def _heights(one: Branch | EquilibriumBranch, measure: Measure) -> np.ndarray:
    if isinstance(one, EquilibriumBranch) and not callable(measure):
        return one._vectors[:, :-1][:, int(measure)]
    solutions = one.orbits if isinstance(one, Branch) else one._equilibria()
    return np.array([_height(solution, measure) for solution in solutions])


def _shown(values: np.ndarray, reasons: tuple[str, str]) -> slice:
    """The points to draw, given the `values` of the bounded parameter."""
    first, last = (
        max(int(np.argmax(abs(run - run[0]) > _ASYMPTOTE * np.ptp(values))) - 1, 0)
        * (reason == "unbounded")
        for run, reason in zip((values, values[::-1]), reasons)
    )
    return slice(first, len(values) - last)


def _draw_branch(
    ax: "Axes", one: Branch | EquilibriumBranch, heights: np.ndarray, style: dict
) -> None:
    shown = _shown(one.values, one.stop_reasons)
    values, heights, stable = one.values[shown], heights[shown], one.stable[shown]
    # A bifurcation is on the border, so a piece next to one takes its other end's stability.
    marginal = np.isin(values, [point.value for point in one.bifurcations])
    start = 0
    for is_stable, run in itertools.groupby(np.where(marginal[:-1], stable[1:], stable[:-1])):
        piece = slice(start, (start := start + len(list(run))) + 1)
        line: dict = style | {"linestyle": "-" if is_stable else "--"}
        ax.plot(values[piece], heights[piece], **line)


def _curves(curves: list[BifurcationCurve], ax: "Axes | None", style: dict) -> "Axes":
    names = curves[0].parameters
    if any(set(curve.parameters) != set(names) for curve in curves):
        raise ValueError(f"The curves lie in different planes. Pass only those in {names}.")
    is_own, ax, marks = ax is None, _axes(ax), []
    for curve in curves:
        order, of_orbits = (
            [curve.parameters.index(name) for name in names],
            curve._source.orbit is not None,
        )
        color, dashes = _CURVE_STYLES[curve.kind, of_orbits]
        is_shared = of_orbits and curve.kind in ("fold", "branch_point")
        label = once(ax, title_of(curve.kind) + " of orbits" * is_shared)
        values = curve.values[_shown(curve.values[:, 1], curve.stop_reasons)]
        own = {"color": color, "linestyle": dashes, "label": label}
        ax.plot(*values[:, order].T, **_styled(own, style))
        marks += [Mark(point.kind, *point.values[order]) for point in curve.points]
    draw_marks(ax, marks)
    _label_axes(ax, names)
    _legend(ax, is_own=is_own)
    return ax
