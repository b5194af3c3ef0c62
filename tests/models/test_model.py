"""A model as a system. The normal form of a Hopf point has the period 2π/ω."""

import pickle

import jax
import numpy as np
import pytest
from sbml_files import event, read

import jaxorbit as jo


def hopf(folder, stimulus="0", **parts):
    """The origin is at rest, and only the stimulus can take the motion from there to its cycle."""
    return read(
        folder,
        values={"x": 0, "y": 0, "total": 0, "period": 3, "w": 0, "amp": 1, "off": 2, "I": 0},
        initial={"w": "2 * pi / period"},
        rules={"growth": "1 - x^2 - y^2", "half": "total / 2"},
        rates={
            "x": f"growth * x - w * y + {stimulus}",
            "y": "growth * y + w * x",
            "total": "1 + x",
        },
        **parts,
    )


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return hopf(tmp_path_factory.mktemp("model"), "piecewise(amp, time > 1 && time < off, 0)")


@pytest.fixture(scope="module")
def orbit(model):
    return jo.find_orbit(model.without("total"), [0, 0])


def test_the_orbit_that_a_pulse_leads_to(orbit):
    np.testing.assert_allclose([orbit.period, np.hypot(*orbit.x0)], [3, 1], 1e-9)


def test_names_head_the_columns(orbit, tmp_path):
    jo.find_orbits(orbit.system, [orbit]).to_csv(tmp_path / "orbits.csv")
    assert (tmp_path / "orbits.csv").read_text().startswith("result,period,x0[x],x0[y],")
    rest = jo.find_equilibrium(orbit.system, [0, 0])
    branch = jo.continue_equilibrium(rest, "period", (3, 4), max_step=1)
    assert repr(branch).splitlines()[1].split() == ["period", "x"]


def test_files_and_pickles(model, orbit, tmp_path):
    jo.save(tmp_path / "orbit.npz", orbit)
    loaded = jo.load(tmp_path / "orbit.npz", system=model.without("total").replace(period=5))
    assert loaded.system.parameters == {"period": 3, "amp": 1, "off": 2, "I": 0}
    assert pickle.loads(pickle.dumps(orbit)).system.state_names == ("x", "y")
    copy = pickle.loads(pickle.dumps(model))
    assert jax.tree.structure(copy) == jax.tree.structure(model)
    np.testing.assert_allclose(copy(1.5, [1, 0, 0]), [1, 2 * np.pi / 3, 2])


def test_parameters_go_by_the_files_names(orbit):
    orbits = jo.find_orbits(orbit.system, orbit, sweep={"period": [2.8, 3.1]})
    np.testing.assert_allclose(orbits.period, [2.8, 3.1], 1e-9)
    tuned = jo.find_orbit(orbit.system, orbit, 3.2, fix="period", free="parameters.period")
    np.testing.assert_allclose(tuned.system.period, 3.2, 1e-9)


def test_a_sink_is_named(model):
    with pytest.raises(jo.OrbitError, match=r"model\.without\('total'\)"):
        jo.find_orbit(model, [1, 0, 0], 3.0, max_iterations=3)


def test_bad_names(model):
    for call, message in [
        (lambda: model.without("x"), "without 'x', since 'y'"),
        (lambda: model.without("amp"), "no component 'amp'"),
        (lambda: model.without("total").value("half", 0, [0, 0]), "no 'half'"),
        (lambda: model.replace(w=1), "computed by the model. Its parameters are: period"),
        (lambda: model.replace(x=1), "initial_state"),
        (lambda: model.replace(amp=[1, 2]), "one real number"),
        (lambda: model.value("growth", 0, [0, 0]), "3 components"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_it_prints_its_names(model):
    assert repr(model).split() == (
        "Model test components x, y, total parameters period=3, amp=1, off=2, I=0".split()  # noqa: SIM905
    )


@pytest.mark.parametrize(
    ("stimulus", "left", "end"),
    [
        ("amp * (time < off) * sin(time)", 0, 2),
        ("piecewise(0, time < 50, amp)", 1, 50),
        ("exp(-(time - 700)^2)", 0, 700),
        ("amp * x / (1 + exp(time - off))", 0, 25),
        ("tanh(time) + min(time, off)", 3, 12),
        ("I * x * sin(time)", 0, 0),
        ("piecewise(sin(time), I > 0, 4)", 4, 0),
    ],
)
def test_what_is_left_of_a_stimulus(tmp_path, stimulus, left, end):
    model = hopf(tmp_path, stimulus)
    assert model._lasting()(0.1, [1, 0, 0])[0] == left
    assert end <= model._stimulus_end() <= 30 * end


@pytest.mark.parametrize(
    "stimulus",
    [
        "sin(time)",
        "time % 5 < 1",
        "1 / (1 + time)",
        "exp(-time) * exp(time)",
        "(time - off) - time < 0 && sin(time) > 0",
        "time > total",
    ],
)
def test_a_stimulus_that_goes_on_needs_a_period(tmp_path, stimulus):
    with pytest.raises(ValueError, match="forcing_period"):
        jo.find_orbit(hopf(tmp_path, stimulus), [1, 0, 0])


def test_events_that_are_over(tmp_path):
    events = [event("time > 5 && time < 60 && time % 10 < 1", x="x + 1"), event("x > 9", y="0")]
    model = hopf(tmp_path, Events=events)
    assert len(model._lasting().resets) == 1
    assert 60 <= model._stimulus_end() < 75


def test_a_stimulus_is_not_switched_on_unseen(tmp_path):
    model = hopf(tmp_path, "I * sin(time)").without("total")
    with pytest.raises(ValueError, match="forcing_period"):
        jo.find_orbit(model.replace(I=1), [1, 0])
    with pytest.raises(ValueError, match="keeps a stimulus switched off"):
        jo.find_orbits(model, [1, 0], 3.0, sweep={"I": [0, 1]})
    assert np.isnan(jax.tree.map(lambda v: v + 1, model)._lasting()(0, [1, 0])[0])


def test_a_timer_of_events_is_named(tmp_path):
    dawn = event("time >= dawn", dawn="dawn + 24", x="x + 1")
    model = read(tmp_path, 24.0, values={"x": 0, "dawn": 6}, rates={"x": "-x"}, Events=[dawn])
    assert "timed by 'dawn'" in model._advice()


def test_a_value_that_timed_events_set_is_the_last_one(tmp_path):
    events = [event("time > late", I="2 * I"), event("time > 100", I="level")]
    values = {"x": 0, "I": 1, "level": 3, "late": 200}
    model = read(tmp_path, values=values, rates={"x": "I - x"}, Events=events)
    rest = lambda level: jo.find_equilibrium(model.replace(level=level), model.initial_state).x[0]
    np.testing.assert_allclose(jax.value_and_grad(rest)(3.0), [6, 2], 1e-10)
    assert jo.find_equilibrium(model.replace(late=50), [0, 1]).x[0] == pytest.approx(3)


def test_the_forcing_follows_its_frequency_and_may_begin_late(tmp_path):
    drive = "piecewise(1, time < 500, 2) * cos(w * time + phase) - x"
    model = read(tmp_path, 2 * np.pi, values={"x": 0, "w": 1, "phase": 0}, rates={"x": drive})
    start = lambda w: jo.find_orbit(model.replace(w=w), [0.0]).x0[0]
    # It is 2 / (1 + w²).
    np.testing.assert_allclose(jax.value_and_grad(start)(2.0), [2 / 5, -8 / 25], 1e-9)


def test_one_of_two_frequencies_cannot_vary(tmp_path):
    values, rates = {"x": 0, "w": 2}, {"x": "cos(time) + cos(w * time) - x"}
    model = read(tmp_path, 2 * np.pi, values=values, rates=rates)
    assert model.replace(w=3).forcing_period == 2 * np.pi
    with pytest.raises(ValueError, match="one frequency"):
        jax.grad(lambda w: model.replace(w=w)(1.0, [0.0])[0])(2.0)


def test_a_parameter_that_sets_a_total_warns(tmp_path):
    values, rates = {"a": 0, "b": 0, "c": 0, "sum": 2}, {"a": "b - a", "b": "a - b", "c": "a - c"}
    model = read(tmp_path, values=values, rates=rates, initial={"a": "sum"})
    with pytest.warns(UserWarning, match="conserved total"):
        jo.continue_equilibrium(jo.find_equilibrium(model, model.initial_state), "sum", (1, 4))
