import json
import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from diagram_models import AdaptiveControl, Cusp, adaptive_control, equilibria, kinds, lorenz_hopf
from helpers import DATA, LITERATURE, output_of, start_python

import jaxorbit as jo
from jaxorbit import systems
from jaxorbit._continuation import follow
from jaxorbit._problems.bifurcation import growth
from jaxorbit._problems.bifurcation.switching import fork_at


def lorenz(**options):
    return jo.bifurcation_diagram(systems.Lorenz(rho=0.5), [0, 0, 0], "rho", (0, 30), **options)


def test_rosslers_cascade_from_its_equilibrium():
    # With a = b, the Hopf point lies right on the fold.
    diagram = jo.bifurcation_diagram(systems.Rossler(0.2, 0.2, 2.5), [0, 0, 0], "c", (0, 4.3))
    assert sorted(kinds(diagram.bifurcations)) == ["fold", "hopf", *["period_doubling"] * 3]
    expected = [0.4, 0.4, *(LITERATURE[f"rossler/PD{n}"]["params"]["c"] for n in (1, 2, 3))]
    np.testing.assert_allclose([point.value for point in diagram.bifurcations], expected, rtol=1e-9)
    assert len(diagram.branches) == 4


@pytest.mark.slow
def test_lorenz_from_the_origin_to_its_unstable_orbits():
    diagram = lorenz()
    assert kinds(diagram.bifurcations) == ["branch_point", "hopf", "hopf"]
    _, _, left, right = diagram.branches
    for branch in (left, right):
        assert branch.stop_reasons == ("period_exploded", "hopf_point") and not branch.stable.any()
    assert left.orbits.x0[-1, 0] * right.orbits.x0[-1, 0] < 0
    assert len(lorenz(depth=1).branches) == 2 and "4 branches" in repr(diagram)
    ax = jo.plot.branch(diagram, labels="xyz")
    assert sorted(text.get_text() for text in ax.texts) == ["BP", "H", "H", "HOM", "HOM"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("rho", "max x")
    plt.close(ax.figure)


def bubble(t, x, p):
    growth = 1 - p**2 - x[0] ** 2 - x[1] ** 2
    return [growth * x[0] - x[1], growth * x[1] + x[0]]


@pytest.mark.slow
def test_a_branch_between_two_hopf_points_is_followed_once():
    diagram = jo.bifurcation_diagram(jo.VectorField(bubble, -2.0), [0, 0], "args", (-2, 2))
    assert kinds(diagram.bifurcations) == ["hopf", "hopf"]
    assert [one.stop_reasons for one in diagram.branches] == [("bound",) * 2, ("hopf_point",) * 2]


def test_branches_that_run_off_to_infinity():
    bratu = lambda t, x, a: x[::-1] - 2 * x + a * jnp.exp(x)
    diagram = jo.bifurcation_diagram(jo.VectorField(bratu, 0.0), [0, 0], "args", (-1, 1))
    values = [point.value for point in diagram.bifurcations]
    np.testing.assert_allclose(values, [np.exp(-1), 3 * np.exp(-3)], rtol=1e-10)
    assert [one.stop_reasons[1] for one in diagram.branches] == ["unbounded"] * 2


def test_one_failure_loses_no_other_branch(monkeypatch):
    def switch(point):
        if point.kind == "hopf" and point.equilibrium.x[0] < 0:
            raise jo.OrbitError("It is degenerate.")
        return fork_at(point)

    monkeypatch.setattr(growth, "fork_at", switch)
    with pytest.warns(UserWarning, match="hopf at rho = 24.7.* is missing. It is degenerate"):
        diagram = lorenz()
    assert len(diagram.branches) == 3 and "missing" in repr(diagram)


def test_it_keeps_what_it_has(monkeypatch, capsys):
    assert lorenz(max_seconds=1e-9).branches[0].stop_reasons == ("max_seconds",) * 2
    accept = follow.Follower._accept

    def interrupt(self, step):
        if self.point.vector[2] > 5:
            raise KeyboardInterrupt
        return accept(self, step)

    monkeypatch.setattr(follow.Follower, "_accept", interrupt)
    origin, wings = lorenz(progress=True).branches
    assert origin.stop_reasons == ("bound", "bound") and "interrupted" in wings.stop_reasons
    assert 6 < wings.values.max() < 10 and "1 branches" in capsys.readouterr().err


def test_branches_share_the_time(monkeypatch):
    """By a clock that ticks once a step. Each branch of the pitchforks needs over 30 ticks."""
    ticks, accept = [0], follow.Follower._accept
    monkeypatch.setattr(follow.Follower, "_accept", lambda *a: ticks.append(0) or accept(*a))
    monkeypatch.setattr("time.monotonic", lambda: float(len(ticks)))
    pitchforks = jo.VectorField(lambda t, x, p: x * (p - np.array([0, 0.01, 0.02]) - x**2), -0.001)
    diagram = jo.bifurcation_diagram(pitchforks, np.zeros(3), "args", (-0.01, 1), max_seconds=60)
    assert len(diagram.branches) >= 4 and "max_seconds" in diagram.branches[1].stop_reasons


@pytest.mark.slow
def test_single_precision():
    code = """
        import json, jaxorbit as jo
        system = jo.systems.Lorenz(rho=0.5)
        diagram = jo.bifurcation_diagram(system, [0, 0, 0], "rho", (0, 30), depth=1)
        hopf = diagram.bifurcations[1]
        curve = jo.continue_bifurcation(hopf, "sigma", (8, 14))
        moved = jo.find_bifurcation(jo.systems.Lorenz(12.0), hopf)
        print(json.dumps([float(p.value) for p in (*diagram.bifurcations, *curve.at(12), moved)]))
    """
    values = output_of(start_python(code, JAX_ENABLE_X64="0"))
    assert values == pytest.approx([1, 470 / 19, 470 / 19, 25.44, 25.44], rel=1e-4)


def test_a_chart_of_curves():
    fold = equilibria(Cusp(-1.0, 1.0), [-1.0], "a", (-1, 1)).bifurcations[0]
    curve = jo.continue_bifurcation(fold, "b", (-1, 2))
    ax = jo.plot.branch([curve])
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), curve.values)
    assert [text.get_text() for text in ax.texts] == ["CP"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    with pytest.raises(TypeError, match="BifurcationCurve"):
        jo.plot.branch([curve, adaptive_control()])
    plt.close(ax.figure)


def test_files_and_pickles(tmp_path):
    def reloaded(result, system=None):
        jo.save(tmp_path / "result.npz", result)
        loaded = jo.load(tmp_path / "result.npz", system)
        assert repr(loaded) == repr(result) == repr(pickle.loads(pickle.dumps(result)))
        return loaded

    diagram = reloaded(adaptive_control(), AdaptiveControl())
    assert diagram.bifurcations[1] is diagram.branches[1].bifurcations[0]
    np.testing.assert_array_equal(diagram.branches[0].states, adaptive_control().branches[0].states)
    assert jo.switch_branch(diagram.bifurcations[0]).period == pytest.approx(2 * np.pi, rel=1e-2)
    reloaded(diagram.branches[0].at(1.5)[0], AdaptiveControl())
    reloaded(diagram.branches[0], AdaptiveControl())
    with pytest.raises(ValueError, match="other equations"):
        jo.load(tmp_path / "result.npz", Perturbed())
    curve = reloaded(jo.continue_bifurcation(reloaded(lorenz_hopf()), "sigma", (8, 14)))
    assert curve.at(12.0)[0].value == pytest.approx(12 * 53 / 25, rel=1e-12)

    with np.load(tmp_path / "result.npz") as archive:
        arrays, header = dict(archive), json.loads(str(archive["header"]))
    assert header["version"] == 2
    np.savez(tmp_path / "result.npz", **arrays | {"header": json.dumps(header | {"version": 4})})
    with pytest.raises(ValueError, match="newer"):
        jo.load(tmp_path / "result.npz")


class Perturbed(AdaptiveControl):
    def __call__(self, t, x):
        return jnp.array(super().__call__(t, x)) + 1e-3 * x**3


def test_stored_files_of_format_2_still_open():
    diagram, curve = (jo.load(DATA / f"format2/{name}.npz") for name in ("diagram", "curve"))
    assert kinds(diagram.bifurcations) == ["branch_point", "hopf", "hopf"]
    assert diagram.branches[1].at(4.0)[0].x[2] == pytest.approx(3, rel=1e-12)
    assert jo.floquet(diagram.branches[2].orbits[0]).max_multiplier > 1
    assert curve.at(12.0)[0].value == pytest.approx(12 * 53 / 25, rel=1e-12)


def test_rest_under_forcing_doubles_where_a_shifted_copy_of_it_does():
    def swing(t, x, drive, wave=0.0):
        angle, rate = x[0] - wave * jnp.sin(2 * t), x[1]
        push = -0.2 * rate - (1 + drive * jnp.cos(2 * t)) * jnp.sin(angle)
        return [rate + 2 * wave * jnp.cos(2 * t), push]

    draw = lambda f: jo.bifurcation_diagram(
        jo.VectorField(f, 0.1, np.pi), [0.1, 0], "args", (0, 0.5), depth=0
    )
    (at_rest,) = draw(swing).bifurcations
    (threshold,) = draw(lambda t, x, drive: swing(t, x, drive, 1.0)).bifurcations
    # To first order, the drive must be twice the damping.
    assert threshold.kind == "period_doubling" and threshold.value == pytest.approx(0.4, rel=0.01)
    assert at_rest.kind == threshold.kind and at_rest.value == pytest.approx(threshold.value)
