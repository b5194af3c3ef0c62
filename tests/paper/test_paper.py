import numpy as np
import pytest
from helpers import PAPER, gap, integrate, rossler, rounded

import jaxorbit as jo
from jaxorbit._paper import examples, report
from jaxorbit.systems import CoupledRossler, Rossler, RotorBearing

SYSTEMS = {"rossler": Rossler, "coupled_rossler": CoupledRossler, "rotor_bearing": RotorBearing}
FIGURES = [name for name in PAPER if name.startswith("fig")]


def solve(name, **options):
    entry = PAPER[name]
    system = SYSTEMS[entry["system"]](**entry["params"])
    guess = entry.get("guess", rounded(entry["x0"], 4))
    return jo.find_orbit(system, guess, rounded(entry["period"], 4), **options)


@pytest.mark.parametrize("name", PAPER)
def test_orbit_from_four_digits(name):
    entry, orbit = PAPER[name], solve(name)
    assert orbit.period == pytest.approx(entry["period"], rel=1e-10)
    largest = np.hypot(*entry["multipliers_re_im"][0])
    assert jo.floquet(orbit).max_multiplier == pytest.approx(largest, abs=1e-6)
    assert orbit.error <= 1e-10
    if name.startswith("rotor"):
        np.testing.assert_allclose(orbit.x0, entry["x0"], atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", FIGURES)
def test_smallest_multiplier_keeps_its_digits(name):
    orbit, smallest = solve(name), PAPER[name]["multipliers_re_im"][1][0]
    found = np.asarray(jo.floquet(orbit).multipliers)[-1]
    assert np.log(found.real / smallest) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("points", [1, 2, 3])
def test_table_1(points):
    orbit = jo.find_orbit(Rossler(), *examples.TABLE_1_GUESS, fix=[2], closure_points=points)
    assert orbit.x0[2] == 3.0
    np.testing.assert_allclose(orbit.x0, PAPER["table1"]["x0"], rtol=1e-10)
    assert orbit.period == pytest.approx(PAPER["table1"]["period"], rel=1e-10)


@pytest.mark.parametrize("name", ["rotor1", "rotor2"])
def test_rotor_recovers_its_period(name):
    orbit = solve(name, free="period")
    assert orbit.period == pytest.approx(PAPER[name]["period"], rel=1e-10)
    np.testing.assert_allclose(orbit.x0, PAPER[name]["x0"], atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["table1", *FIGURES])
def test_the_papers_scheme_gives_the_printed_period(name):
    entry = PAPER[name]
    system = Rossler(**entry["params"])
    orbit = jo.find_orbit(system, entry["x0"], entry["period"], solver=jo.Butcher5(), steps=1024)
    assert orbit.period == pytest.approx(entry["printed_period"], abs=1e-12)
    true_error = abs(float(orbit.period) / entry["period"] - 1)
    assert true_error < 1.5 * orbit.error + 1e-14
    if name == "fig3a":
        assert 5e-11 < orbit.error < 1e-9


@pytest.mark.slow
def test_section_4_grid():
    orbits = examples.grid_orbits()
    found = np.flatnonzero(orbits.success)
    assert len(found) >= 505
    system = orbits.system
    for i in found:
        field = rossler(system.a[i], system.b[i], system.c[i])
        path = integrate(field, orbits.x0[i], orbits.period[i], rtol=1e-11).y
        assert np.ptp(path[0]) > 1e-3
        assert abs(path[:, -1] - path[:, 0]).max() < 1e-7
        assert np.all(path[2] * path[2, 0] > 0)


@pytest.mark.slow
def test_section_5_at_every_degree():
    rotation = examples.pulse_rotation()
    assert rotation.stop_reasons == ("bound", "bound")
    for angle in range(181):
        (orbit,) = rotation.at(angle)
        turned = (-20.01 + 28.14j) * np.exp(-1j * np.radians(angle)) + 20 - 20j
        np.testing.assert_allclose(orbit.x0, [turned.real, turned.imag, 318.6], atol=1e-7)
        field = rossler(orbit.system.a, orbit.system.b, orbit.system.c)
        assert abs(field(0, np.asarray(orbit.x0))[2]) < 1e-5
        if angle % 15 == 0:
            assert gap(field, orbit, atol=1e-30) < 1e-7
        if entry := PAPER.get(f"pulse{angle}"):
            assert orbit.period == pytest.approx(entry["period"], rel=1e-9)
            assert orbit.system.b == pytest.approx(entry["params"]["b"], rel=1e-8, abs=0)


def test_section_5_with_the_period_fixed():
    def at_peak(orbit):
        return orbit.system(0, orbit.x0)[2]

    entry = PAPER["pulse90"]
    options = {"fix": [0, 2, "period"], "free": ["a", "b", "c"], "constraints": at_peak}
    orbit = jo.find_orbit(Rossler(**entry["params"]), entry["x0"], 6.3, **options)
    field = rossler(orbit.system.a, orbit.system.b, orbit.system.c)
    assert orbit.period == 6.3
    assert gap(field, orbit, atol=1e-30) < 1e-8
    assert integrate(field, orbit.x0, 6.3, atol=1e-30).y[2].max() == pytest.approx(318.6)


def test_section_6():
    orbit = jo.find_orbit(CoupledRossler(), [1, 0, 1, 0, 1, 0])
    assert orbit.period == pytest.approx(PAPER["coupled"]["period"], rel=1e-10)
    as_printed = jo.find_orbit(CoupledRossler(), [1, 0, 1, 0, 1, 0], 5, throw=False)
    assert as_printed.result == jo.RESULTS.equilibrium


@pytest.mark.slow
def test_report_notices_a_mismatch(monkeypatch, capsys):
    assert report.print_report()
    monkeypatch.setattr(examples, "TABLE_1_PRINTED", (2.6286556703, 3.5094562052, 5.9203403))
    assert not report.print_report()
    assert capsys.readouterr().out.count("MISMATCH") == 1


@pytest.mark.slow
def test_figures(tmp_path):
    from jaxorbit._paper.figures import draw_all

    draw_all(tmp_path)
    assert sorted(p.name for p in tmp_path.iterdir()) == [f"figure{i}.png" for i in range(1, 8)]
