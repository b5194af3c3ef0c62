from typing import NamedTuple

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxorbit._continuation.trail import Rows, Trail

PARTS = st.lists(st.tuples(st.booleans(), st.lists(st.integers(0, 9), max_size=4)), max_size=5)


class Point(NamedTuple):
    value: int
    vector: np.ndarray


def points_at(values):
    return Point(np.array(values, int), np.multiply.outer(np.array(values, int), [1, -1]))


def trail_of(parts):
    trail = Trail([points_at(5)])
    for is_stacked, values in parts:
        trail.extend(Rows.of(points_at(values)) if is_stacked else list(map(points_at, values)))
    return trail, [5, *(value for _, values in parts for value in values)]


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(PARTS, PARTS, st.integers(0, 9))
def test_a_trail_acts_as_the_list_of_its_points(down, up, bar):
    (down, lower), (up, upper) = trail_of(down), trail_of(up)
    trail, values = down.reversed_into(up), lower[:0:-1] + upper
    assert [point.value for point in trail] == values
    assert [trail[i].value for i in range(-len(trail), len(trail))] == 2 * values
    np.testing.assert_array_equal(trail.column(lambda p: p.vector), points_at(values).vector)
    latest = trail.latest(lambda point: point.value < bar)
    assert (latest and latest.value) == next((v for v in reversed(values) if v < bar), None)
