"""SBML's events. Most are checked on the resets themselves, which needs no compiling."""

import numpy as np
import pytest
from sbml_files import event, read, species

import jaxorbit as jo
from jaxorbit._models.expression import walk


def after(model, t, **values):
    """The values after the resets whose surfaces the motion crosses there."""
    start = dict(zip(model.state_names, model.initial_state)) | values
    x = here = np.array([start[name] for name in model.state_names], float)
    for reset in model.resets:
        before, later = (reset.when(t + h, here + h * model(t, here)) for h in (-1e-7, 1e-7))
        crosses = before * later < 0 and abs(later - before) < 1e-5 and reset.direction * later >= 0
        if crosses and (reset.provided is None or reset.provided(t, here)):
            x = reset.to(t, x)
    return dict(zip(model.state_names, x.tolist()))


def with_events(folder, *events, **values):
    values = {"x": 0, "y": 0, "a": 1, "b": 2} | values
    return read(folder, values=values, rates={"x": "1", "y": "1"}, Events=list(events))


@pytest.mark.parametrize(
    "triggers", [("x > 1", "x > 1"), ("x > 1", "1 < y"), ("time >= 1", "x >= 1")]
)
@pytest.mark.parametrize(("early", "expected"), [("true", (2, 1)), ("false", (2, 2))])
def test_simultaneous_events(tmp_path, triggers, early, expected):
    model = with_events(tmp_path, event(triggers[0], a="b"), event(triggers[1], b="a", early=early))
    state = after(model, 1, x=1, y=1)
    assert (state["a"], state["b"]) == expected


@pytest.mark.parametrize(("persistent", "expected"), [("true", 7), ("false", 2)])
def test_an_event_cancels_one_that_is_not_persistent(tmp_path, persistent, expected):
    second = event("x > 1 && a > 0", b="7", persistent=persistent)
    assert after(with_events(tmp_path, event("x > 1", a="0"), second), 1, x=1)["b"] == expected


def test_events_set_off_others_in_any_order(tmp_path):
    events = event("b > 5", x="-b"), event("a == 3", b="10 * a"), event("x > 1", a="3")
    assert after(with_events(tmp_path, *events), 1, x=1) == {"x": -30, "y": 0, "a": 3, "b": 30}


def test_events_without_end_give_no_number(tmp_path):
    events = event("x > 1", a="0"), event("a == 0", a="3"), event("a == 3", a="0")
    assert np.isnan(after(with_events(tmp_path, *events), 1, x=1)["a"])


def test_a_trigger_that_is_left_on_its_surface(tmp_path):
    events = event("x > 1", y="5"), event("y > 5", a="9"), event("x < 1 && y > 4", b="9")
    assert after(with_events(tmp_path, *events), 1, x=1) == {"x": 1, "y": 5, "a": 9, "b": 2}


@pytest.mark.parametrize(
    ("trigger", "t", "x", "y", "fires"),
    [
        ("x > 1 && y > 2", 0, 1, 0, False),
        ("x > 1 && y > 2", 0, 1, 3, True),
        ("x > 1 && y > 2", 0, 1, 2, True),
        ("x > 1 || y > 2", 0, 1, 3, False),
        ("x > 1 || y > 2", 0, 1, 2, True),
        ("!(x < 1)", 0, 1, 0, True),
        ("x < 1", 0, 1, 0, False),
        ("xor(x > 1, y > 2)", 0, 1, 3, False),
        ("piecewise(5, x > 1, 0) > y", 0, 1, 2, True),
        ("time == 3", 3, 0, 0, True),
        ("time % 24 < 12", 48, 0, 0, True),
        ("time % 24 < 12", 36, 0, 0, False),
        ("rem(time, 24) == 0 && time >= 48", 48, 0, 0, True),
        ("rem(time, 24) == 5", 48, 0, 0, False),
    ],
)
def test_compound_triggers_fire_once(tmp_path, trigger, t, x, y, fires):
    model = with_events(tmp_path, event(trigger, a="a + 1"))
    assert after(model, t, x=x, y=y)["a"] == 1 + fires


@pytest.mark.parametrize(
    ("trigger", "starts", "fires"),
    [
        ("x >= 0", "false", True),
        ("y > -1", "true", False),
        ("time > 0", "true", True),
        ("x > 1", "false", False),
    ],
)
def test_events_at_the_start(tmp_path, trigger, starts, fires):
    model = with_events(tmp_path, event(trigger, a="a + b", starts=starts))
    assert model.replace(b=5).initial_state[2] == 1 + 5 * fires


def test_a_new_volume_keeps_the_amounts(tmp_path):
    model = read(
        tmp_path,
        sizes={"cell": 2},
        values={"x": 0},
        rates={"x": "1", "A": "1"},
        Species=[species(name, 'initialConcentration="6"') for name in "ABC"],
        Events=[event("x > 1", cell="4", C="10")],
    )
    x = list(after(model, 1, x=1).values())
    assert [model.value(name, 1, x) for name in "ABC"] == [3, 3, 5]


def test_a_schedule_in_a_simulation(tmp_path):
    events = [
        event("time - 2 * floor(time / 2) < 1", a="a + 1"),
        event("time >= 4", b="a"),
        event("time > 0", a="a + 10"),
        event("x >= 0", x="-100"),
    ]
    model = with_events(tmp_path, *events)
    xs = jo.simulate(model, model.initial_state, [0, 1.5, 3, 9]).xs
    np.testing.assert_allclose(xs[1:, [0, 2, 3]], [[1.5, 11, 2], [3, 12, 2], [9, 15, 12]])


def test_a_schedule_grows_no_faster_than_its_dates(tmp_path):
    dates = lambda first: " || ".join(f"time == {first + 2 * k}" for k in range(20))
    model = with_events(tmp_path, event(dates(1), a="a + b"), event(dates(2), b="a + time"))
    assert len(model.resets) == 40 and len(walk(model._formulas.motion())) < 200
    assert [after(model, t)[name] for t in (7, 8) for name in "ab"] == [3, 2, 1, 9]


def test_an_event_that_keeps_its_trigger_to_rounding_fires_once(tmp_path):
    division = event("x / y >= 0.7", x="x * a", y="y * a", b="b + 1")
    model = with_events(tmp_path, division, y=1)
    for share in np.linspace(0.31, 0.69, 40):
        assert after(model.replace(a=share), 0, x=0.7 * 1.3, y=1.3)["b"] == 3
