"""Our versions of the paper's seven figures."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeResult

import jaxorbit as jo
from jaxorbit._paper import examples

_LABELS = [f"$x_{i}$" for i in range(1, 9)]


def _panels(rows: int, columns: int, three_d: tuple[int, ...] = ()) -> tuple[Figure, list]:
    figure = Figure(figsize=(4.6 * columns, 3.9 * rows), layout="constrained")
    kinds = ["3d" if i in three_d else None for i in range(rows * columns)]
    return figure, [
        figure.add_subplot(rows, columns, i + 1, projection=k) for i, k in enumerate(kinds)
    ]


def _draw(ax: Any, orbit: jo.Orbit, components: tuple[int, ...], title: str) -> None:
    jo.plot.orbit(orbit, components, labels=_LABELS[: len(orbit.x0)], ax=ax, color="C0", zorder=3)
    ax.plot(*(float(orbit.x0[c]) for c in components), "D", color="black", zorder=4)
    ax.set_title(title)
    if len(components) == 3:
        ax.set_box_aspect(None, zoom=0.88)


def _rossler_path(system: Any, x0: ArrayLike, duration: float, **options: object) -> OptimizeResult:
    """SciPy's integration, so that the figure does not rest on the solver that it illustrates."""
    a, b, c = (float(value) for value in (system.a, system.b, system.c))
    field = lambda t, x: [-x[1] - x[2], x[0] + a * x[1], b + x[2] * (x[0] - c)]
    return solve_ivp(field, (0, duration), x0, "DOP853", **options)


def convergence() -> Figure:
    """Figure 1: plain integration creeps towards the stable orbit."""
    orbit = examples.table_1()
    section: Any = lambda t, x: x[2] - 3
    section.direction = -1
    duration = 110 * float(orbit.period)
    path = _rossler_path(
        orbit.system, examples.TABLE_1_GUESS[0], duration, rtol=3e-14, atol=1e-14, events=section
    )
    offsets = path.y_events[0][:, :2] - np.asarray(orbit.x0[:2])
    distances, cycles = np.linalg.norm(offsets, axis=1), np.arange(len(offsets))
    rate = float(jo.floquet(orbit).max_multiplier)
    figure, (left, right) = _panels(1, 2)
    left.semilogy(cycles, distances, "^", markersize=4, label="integration")
    left.semilogy(
        cycles,
        distances[20] * rate ** (cycles - 20),
        "k-",
        linewidth=1,
        label=f"{rate:.6f} per cycle",
    )
    left.set(xlabel="cycle", ylabel="distance from the orbit")
    right.plot(*1e6 * offsets[45:].T, "^", markersize=4, label="cycles 45 onwards")
    right.plot(0, 0, "kx", markersize=11, label="the orbit")
    right.set(
        xlabel="offset in $x_1$ / $10^{-6}$",
        ylabel="offset in $x_2$ / $10^{-6}$",
        title="section $x_3 = 3$",
    )
    left.legend()
    right.legend()
    return figure


def stable_orbits() -> Figure:
    """Figure 2."""
    figure, axes = _panels(2, 2)
    for row, orbit in zip((axes[:2], axes[2:]), (examples.table_1(), examples.solve("Fig. 2c"))):
        for ax, components in zip(row, ((0, 1), (0, 2))):
            _draw(
                ax,
                orbit,
                components,
                f"c = {float(orbit.system.c):g}, T = {float(orbit.period):.9f}",
            )
    return figure


def unstable_orbits() -> Figure:
    """Figure 3."""
    figure, axes = _panels(2, 2, three_d=(0, 1, 2, 3))
    for ax, letter in zip(axes, "abcd"):
        orbit = examples.solve(f"Fig. 3{letter}")
        _draw(
            ax,
            orbit,
            (0, 1, 2),
            f"({letter}) multiplier {float(jo.floquet(orbit).max_multiplier):.6f}",
        )
    return figure


def decay() -> Figure:
    """Figure 4: where a trajectory goes once it leaves an unstable orbit."""
    figure, axes = _panels(2, 2)
    for ax, letter in zip(axes, "abcd"):
        orbit = examples.solve(f"Fig. 4{letter}")
        direction = np.array(jo.floquet(orbit).vectors[:, 0].real)
        direction *= np.sign(direction @ np.asarray(orbit.x0))
        limit = 2.5 * np.linalg.norm(orbit.x0)
        far: Any = lambda t, x, limit=limit: np.hypot(x[0], x[1]) - limit
        far.terminal, duration = True, 70 * float(orbit.period)
        # Which way it leaves is up to the perturbation; (c) shows both.
        for sign, style in {"b": [(-1, "-")], "c": [(-1, "-"), (1, "--")]}.get(letter, [(1, "-")]):
            start, times = orbit.x0 + sign * 1e-6 * direction, np.linspace(0, duration, 20_000)
            path = _rossler_path(
                orbit.system, start, duration, rtol=1e-10, atol=1e-12, t_eval=times, events=far
            )
            ax.plot(*path.y[:2], style, color="0.55", linewidth=0.6)
        _draw(ax, orbit, (0, 1), f"({letter}) the orbit, and its decay in grey")
    return figure


def pulse() -> Figure:
    """Figure 5."""
    rotation = examples.pulse_rotation()
    figure, axes = _panels(2, 2, three_d=(0, 1, 2))
    for ax, angle in zip(axes, (0, 90, 180)):
        _draw(ax, rotation.at(angle)[0], (0, 1, 2), f"turned by {angle}°")
    system = rotation.orbits.system
    curves = {
        "10 a": 10 * system.a,
        "b": system.b,
        "c / 10": system.c / 10,
        "T": rotation.orbits.period,
    }
    for (label, values), style in zip(curves.items(), ("-", "--", "-.", ":")):
        axes[3].plot(rotation.values, values, style, label=label)
    axes[3].set(xlabel="angle in degrees", ylabel="solved value")
    axes[3].legend()
    return figure


def coupled() -> Figure:
    """Figure 6."""
    figure, axes = _panels(2, 2)
    for ax, components in zip(axes, ((0, 1), (3, 4), (0, 3), (2, 5))):
        _draw(ax, examples.solve("Fig. 6"), components, "")
    figure.suptitle(f"T = {float(examples.solve('Fig. 6').period):.9f}")
    return figure


def rotor() -> Figure:
    """Figure 7: the path of the journal."""
    figure, axes = _panels(1, 2)
    for ax, name in zip(axes, ("Fig. 7a", "Fig. 7b")):
        orbit = examples.solve(name)
        _draw(
            ax,
            orbit,
            (0, 1),
            f"ω = {float(orbit.system.omega):g}, T = {float(orbit.period) / np.pi:.9f} π",
        )
    return figure


FIGURES: list[Callable[[], Figure]] = [
    convergence,
    stable_orbits,
    unstable_orbits,
    decay,
    pulse,
    coupled,
    rotor,
]


def draw_all(folder: Path) -> None:
    for number, draw in enumerate(FIGURES, 1):
        path = folder / f"figure{number}.png"
        draw().savefig(path, dpi=110)
        print(f"Wrote {path}", flush=True)
