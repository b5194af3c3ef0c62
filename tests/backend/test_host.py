import _thread
import signal

import jax
import numpy as np
import pytest
from helpers import LITERATURE, TABLE1_PERIOD, gap, rossler

import jaxorbit as jo
from jaxorbit._backend import host, progress, tiers
from jaxorbit._backend.arrays import xp
from jaxorbit._backend.host import Kernel
from jaxorbit._propagation.runge_kutta import dense as shot
from jaxorbit.systems import Rossler, VanDerPol


def rossler_with(a):
    class Edited(jo.System):
        c: float = 3.5

        def __call__(self, t, x):
            return [-x[1] - x[2], x[0] + a * x[1], 0.2 + x[2] * (x[0] - self.c)]

    return Edited()


def test_options_and_edited_constants_share_their_kernels(compilations):
    with tiers.fresh_accounts():
        orbit = jo.find_orbit(rossler_with(0.15), [1, 1, 0])
        jo.floquet(orbit)
        compilations.clear()
        edited = jo.find_orbit(rossler_with(0.14), [1, 1, 0])
        for guess, options in [
            (orbit, {}),
            (orbit.sample(40), {"segments": 5}),
            (orbit, {"fix": [1]}),
        ]:
            jo.floquet(jo.find_orbit(rossler_with(0.151), guess, **options))
        jo.find_orbits(rossler_with(0.15), [orbit.x0] * 3, 5.9)
    assert not compilations
    assert gap(rossler(a=0.14), edited) < 1e-9


def test_work_is_compiled_once_it_has_cost_its_price():
    double, ran_on_host = Kernel(lambda x: 2 * x), []

    @tiers.tiered(price=1e-3)
    def work(x):
        ran_on_host.append(xp.on_host)
        return double(x)

    assert [float(work(np.array(k, float))) for k in range(9)] == list(range(0, 18, 2))
    assert ran_on_host == [True] * 4 + [False]
    with tiers.fresh_accounts():
        work(np.array(1.0))
    assert ran_on_host[-1]


def test_staging_is_told_from_eager_transformations():
    seen = []
    note = lambda x: seen.append(tiers.is_staged()) or x
    for transform in (jax.grad, jax.jacfwd, jax.jit):
        transform(note)(1.0)
    assert seen == [False, False, True]


def test_pauses_do_not_change_a_result(monkeypatch):
    def everything():
        with tiers.fresh_accounts():
            orbit = jo.find_orbit(Rossler(), [2.7, 3.5, 3.0], 5.9, segments=3)
            return orbit.x0, orbit.sample(7).xs, jo.floquet(orbit).multipliers

    whole = everything()
    monkeypatch.setattr(host, "_PAUSE_SECONDS", 1e-5)
    for paused, expected in zip(everything(), whole):
        np.testing.assert_array_equal(paused, expected)


def test_a_long_solve_shows_progress_and_stops_on_ctrl_c(capsys, monkeypatch, request):
    # A shell's background job starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    jo.find_orbit(VanDerPol(), [2, 0], LITERATURE["vanderpol/mu1"]["period"])
    assert not capsys.readouterr().err
    beats = []

    def heartbeat():
        beats.append(progress.heartbeat())
        if len(beats) == 3:
            _thread.interrupt_main()

    monkeypatch.setattr(shot, "heartbeat", heartbeat)
    with pytest.raises(KeyboardInterrupt), tiers.fresh_accounts():
        jo.find_orbit(VanDerPol(1000.0), [2, 0], 1600.0, progress=True)
    assert len(beats) == 3
    assert "iterations" in capsys.readouterr().err
    assert not xp.on_host
    assert jo.find_orbit(Rossler(), [2.7, 3.5, 3], 5.9).period == pytest.approx(TABLE1_PERIOD)
