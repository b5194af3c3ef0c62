import numpy as np
import pytest
from map_models import Henon, Logistic

import jaxorbit as jo

# Prime cycles of period 1 to 20. One of the two fixed points lies off the attractor.
HENON_COUNTS = [2, 1, 0, 1, 0, 2, 4, 7, 6, 10, 14, 19, 32, 44, 72, 102, 166, 233, 364, 535]


@pytest.mark.parametrize("longest", [7, pytest.param(20, marks=pytest.mark.slow)])
def test_all_of_henons_cycles(longest):
    found = jo.search_orbits(Henon(), [0, 0], longest)
    assert np.bincount(found.period)[1:].tolist() == HENON_COUNTS[:longest]
    assert found.report.stop_reason == "dried_up" and len(found.unique()) == len(found)
    xs = np.asarray(found[-1].sample().xs)
    np.testing.assert_allclose(np.transpose(Henon()(xs.T)), np.roll(xs, -1, 0), atol=1e-13)


def test_other_endings():
    stable = jo.search_orbits(Logistic(3.2), 0.3, 4)
    assert stable.report.stop_reason == "stable_orbit" and stable.period.tolist() == [1, 2]
    assert jo.search_orbits(Logistic(4.5), 0.3, 4).report.stop_reason == "escape"
    with pytest.raises(ValueError, match="positive integer"):
        jo.search_orbits(Logistic(), 0.3, 4.5)
