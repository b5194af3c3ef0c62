"""A field in space and time."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxorbit._backend.arguments import positive_count
from jaxorbit._dynamics.dynamics import by_kind
from jaxorbit._problems.orbit.orbit import Orbit, require_concrete_orbit
from jaxorbit.plot._canvas import _axes, _label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLES = 200


def _only_field(state: PyTree) -> Array:
    """The state if it is one vector, and otherwise its first array, or that array's first row."""
    first = jax.tree.leaves(state)[0]
    return first[0] if first.ndim == 2 and len(first) < first.shape[1] // 4 else first


def space_time(
    orbit: Orbit,
    field: Callable[[PyTree], ArrayLike] | None = None,
    *,
    positions: ArrayLike | Sequence[float] | None = None,
    periods: int = 1,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw a field along a line in colour, with space across and time upwards.

    A cycle of a `Map` gets one row for each step.

    Args:
        orbit: One that was found.
        field: It takes one state and gives the values along the line: `lambda u: u[1]` for a second
            species, `lambda u: abs(u[:, 10])` for a cut through a plane, or an inverse FFT. The
            default is the state's first array, or the first of its few rows. Of complex values, the
            real part is drawn.
        positions: The points of the line. If None, their indices.
        periods: How many periods to draw.
        label: The name of the colour bar.
        ax: Where to draw. If None, in a new figure.
        **style: For Matplotlib's `pcolormesh`.

    Returns:
        The axes.

    Raises:
        TypeError: If `orbit` is not an `Orbit`.
        ValueError: If it was not found, or is traced or a batch; if `field` does not give one line
            of values, or `positions` does not match it; or if `periods` is not a positive integer.
        ImportError: Without Matplotlib.

    Example:
        >>> orbit = jo.find_orbit(jo.systems.VanDerPol(), [2, 0], 6.7)
        >>> line = np.linspace(0, np.pi, 20)
        >>> ax = jo.plot.space_time(orbit, lambda x: x[0] * np.sin(line), positions=line)
        >>> print(ax.get_xlabel(), ax.get_ylabel())
        position t
    """
    require_concrete_orbit(orbit, "plot.space_time")
    count = positive_count("periods", periods)
    ts = time_grid(orbit, count)
    states = jax.tree.map(np.asarray, orbit.evaluate(ts))
    state_at = lambda k: jax.tree.map(lambda leaf: leaf[k], states)
    values = np.array([(field or _only_field)(state_at(k)) for k in range(len(ts))])
    if values.ndim != 2:
        raise ValueError(
            f"A line of values is needed for each time, but these have shape {values.shape[1:]}. "
            "Pass a `field` that picks one from the state, such as `lambda u: u[0]`."
        )
    line = np.arange(values.shape[1]) if positions is None else np.asarray(positions)
    if line.shape != values.shape[1:]:
        raise ValueError(
            f"`positions` must have shape {values.shape[1:]}, as the field has, not {line.shape}."
        )
    ax = _axes(ax)
    own: dict = {"shading": "nearest", "rasterized": True} | style
    mesh = ax.pcolormesh(line, ts, values.real, **own)
    default_label = "real part" if np.iscomplexobj(values) else ""
    ax.figure.colorbar(mesh, ax=ax, label=default_label if label is None else label)
    _label_axes(ax, ["index" if positions is None else "position", "t"])
    return ax


@by_kind("_curve.field")
def time_grid(orbit: Orbit, periods: int) -> np.ndarray:
    return np.linspace(0, periods * float(orbit.period), _SAMPLES * periods + 1)
