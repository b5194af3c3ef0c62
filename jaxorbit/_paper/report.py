"""Computed values beside the printed ones."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxorbit as jo
from jaxorbit._paper import examples

# From a function and its arguments, to a function that waits for the result.
Aside = Callable[..., Callable[[], Any]]
_ROTORS = "Fig. 7a", "Fig. 7b"


class Row(NamedTuple):
    place: str
    quantity: str
    computed: float
    printed: float
    tolerance: float

    @property
    def agrees(self) -> bool:
        return bool(abs(self.computed - self.printed) <= self.tolerance)


def _example_rows(name: str) -> list[Row]:
    example, orbit, found = examples.EXAMPLES[name], examples.solve(name), []
    if example.printed_period is not None:
        allowed = example.period_tolerance * example.printed_period
        found.append(Row(name, "period", float(orbit.period), example.printed_period, allowed))
    if example.printed_multiplier is not None:
        largest = float(jo.floquet(orbit).max_multiplier)
        found.append(Row(name, "multiplier", largest, example.printed_multiplier, 1e-6))
    return found


def _pulse_rows() -> Iterator[Row]:
    rotation = examples.pulse_rotation()
    for angle in (0, 90, 180):
        heights = [float(np.max(orbit.sample(512).xs[:, 2])) for orbit in rotation.at(angle)]
        yield Row(
            "Fig. 5", f"peak at {angle}°", max(heights, default=np.nan), examples.PULSE_HEIGHT, 1e-6
        )


def _rows(aside: Aside) -> Iterator[Row]:
    rotors = [aside(_example_rows, name) for name in _ROTORS]
    first = examples.table_1()
    values = (*first.x0[:2], first.period)
    for name, value, printed in zip(("x1", "x2", "period"), values, examples.TABLE_1_PRINTED):
        yield Row("Table 1", name, float(value), printed, 1e-9)
    for name in examples.EXAMPLES:
        if name not in _ROTORS:
            yield from _example_rows(name)
    yield from _pulse_rows()
    for result in rotors:
        yield from result()


def _count_grid_orbits() -> int:
    return int(np.sum(examples.grid_orbits().success))


def print_report(aside: Aside = functools.partial) -> bool:
    """Print the comparison as it is computed, and say whether everything agrees.

    About half of the work is handed `aside`.
    """
    grid_count = aside(_count_grid_orbits)
    print(f"{'':9}{'':14}{'computed':>19}{'printed':>21}{'difference':>12}")
    all_agree = True
    for row in _rows(aside):
        difference = abs(row.computed - row.printed)
        print(
            f"{row.place:9}{row.quantity.replace('°', ' deg'):16}{row.computed:17.12f}{row.printed:21.15g}"
            f"{difference:12.0e}  {'ok' if row.agrees else 'MISMATCH'}",
            flush=True,
        )
        all_agree &= row.agrees
    found = grid_count()
    all_agree &= found >= 505
    print(
        f"Section 4: an orbit through {found} of 512 grid points  {'ok' if found >= 505 else 'MISMATCH'}"
    )
    print("Everything agrees with the paper." if all_agree else "Some values do not agree.")
    return all_agree
