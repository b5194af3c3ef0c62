import jax.numpy as jnp
import numpy as np
import pytest
from switching_models import Belt, Impacts, Izhikevich, RimlessWheel, Walker, after_landing

import jaxorbit as jo


@pytest.fixture(scope="module")
def gaits():
    gait = jo.find_orbit(Walker(), after_landing(0.2, -0.2), 3.9)
    return jo.continue_orbit(gait, "slope", (0.008, 0.019))


def test_the_walkers_gait_doubles(gaits):
    (doubling,) = gaits.bifurcations
    assert gaits.stop_reasons == ("bound", "bound")
    assert doubling.kind == "period_doubling"
    assert doubling.value == pytest.approx(0.01508844, abs=1e-8)
    (gait,) = gaits.at(0.009)
    assert gait.period == pytest.approx(3.8824637529, abs=1e-8)


@pytest.mark.slow
def test_the_walkers_cascade(gaits):
    branch, values = gaits, [gaits.bifurcations[0].value]
    for steps in (2, 4, 8):
        limp = jo.switch_branch(branch.bifurcations[-1])
        branch = jo.continue_orbit(limp, "slope", (0.008, 0.019))
        assert len(limp.event_times) == steps
        assert branch.stop_reasons == ("period_halved", "bound")
        values.append(branch.bifurcations[-1].value)
    # Garcia et al. (1998) give these ratios, on the way to Feigenbaum's.
    gaps = np.diff(values)
    np.testing.assert_allclose(gaps[:-1] / gaps[1:], [5.2, 4.6], atol=0.1)


@pytest.mark.slow
def test_a_branch_with_one_state_to_each_side_of_a_reset():
    wheel = jo.find_orbit(RimlessWheel(), [-0.3, 1.1])
    branch = jo.continue_orbit(wheel, "slope", (0.07, 0.2))
    assert branch.stop_reasons == ("bound", "bound")
    angle, rate = np.asarray(branch.orbits.x0).T
    energy = rate**2 / 2 + 9.81 * np.cos(angle)
    after = 9.81 * (np.cos(branch.values - np.pi / 8) - np.cos(branch.values + np.pi / 8))
    np.testing.assert_allclose(energy, after + 9.81 * np.cos(branch.values - np.pi / 8), rtol=1e-8)


@pytest.mark.slow
def test_an_orbit_without_impacts_ends_where_it_grazes():
    branch = jo.continue_orbit(jo.find_orbit(Impacts(A=0.05), [0.0, 0.0]), "A", (0.04, 1))
    assert branch.stop_reasons == ("bound", "grazing")
    assert branch.values[-1] == pytest.approx(0.1, abs=1e-6)


@pytest.mark.slow
def test_an_impact_passes_the_start_of_the_forcing_cycle():
    branch = jo.continue_orbit(jo.find_orbit(Impacts(), [-0.98, -0.29]), "shift", (-4, 4))
    assert branch.stop_reasons == ("bound", "bound")
    assert not branch.bifurcations
    for shift in (-3.5, 0.07, 0.08):
        (orbit,) = branch.at(shift)
        lag = (orbit.event_times[0] + shift - 0.07595216494 + 1) % (2 * np.pi) - 1
        assert abs(lag) < 1e-8


@pytest.mark.slow
def test_a_branch_of_orbits_that_stick():
    branch = jo.continue_orbit(jo.find_orbit(Belt(0.3), jnp.array([1, 0.2])), "speed", (0.2, 0.5))
    assert branch.orbits.period[0] == pytest.approx(12.0010312948, abs=1e-8)


@pytest.mark.slow
def test_a_system_with_resets_has_its_small_orbits_too():
    orbit = jo.orbit_from_hopf(Izhikevich(3.79), [-62.3, -12.4], "current")
    # At the Hopf point the trace vanishes, and the determinant is 0.02 (0.2 - 0.02).
    assert orbit.period == pytest.approx(2 * np.pi / 0.06, rel=1e-2)
    assert not len(orbit.event_times)


@pytest.mark.slow
def test_spikes_slow_down_along_a_canard_to_the_saddle():
    spiking = jo.find_orbit(Izhikevich(3.8), [-65, -4.3], 178.0)
    branch = jo.continue_orbit(spiking, "current", (3, 4))
    assert branch.stop_reasons == ("period_exploded", "bound")
    saddle = -60 + np.sqrt((4 - branch.values[0]) / 0.04)
    assert abs(branch.orbits[0].sample(64).xs - np.array([[saddle, saddle / 5]])).max(1).min() < 0.1


@pytest.mark.slow
def test_a_doubling_through_resets_is_found_again(gaits):
    found = jo.find_bifurcation(Walker(), gaits.bifurcations[0])
    assert found.value == pytest.approx(0.01508844, abs=1e-8)
