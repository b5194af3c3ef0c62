import csv
import signal
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LITERATURE, PAPER, TABLE1_PERIOD, gap, lorenz, output_of, rossler, start_python

import jaxorbit as jo
from jaxorbit._batch import batch as _batch
from jaxorbit.systems import Lorenz, Rossler

GUESS = [2.7, 3.5, 3.0]
SWEEP = """
    import json, sys
    import jax, numpy as np
    if len(sys.argv) > 3:
        jax.distributed.initialize(sys.argv[3], 2, int(sys.argv[4]), coordinator_bind_address=sys.argv[3])
    import jaxorbit as jo
    sweep = {"c": np.linspace(3.5, 3.7, int(sys.argv[1]))}
    orbits = jo.find_orbits(jo.systems.Rossler(), [2.7, 3.5, 3], 5.9, sweep=sweep, checkpoint=sys.argv[2] or None)
    print(json.dumps([jax.device_count(), orbits.period.tolist()]))
"""
# From within, as a kill from outside may come before any chunk is whole, or after the last.
KILL_AFTER_ONE_CHUNK = """
    import os, signal
    from jaxorbit._batch.checkpoint import Checkpoint
    append = Checkpoint.append
    Checkpoint.append = lambda *args: (append(*args), os.kill(os.getpid(), signal.SIGKILL))
"""


def sweep(count, **options):
    return jo.find_orbits(
        Rossler(), GUESS, 5.9, sweep={"c": np.linspace(3.5, 3.7, count)}, **options
    )


@pytest.fixture(scope="module")
def wild():
    rng = np.random.default_rng(1)
    guesses, periods = rng.uniform([-20, -25, 0], [20, 25, 50], (300, 3)), rng.uniform(0.5, 4, 300)
    guesses[7], periods[8] = np.nan, -1
    return guesses, periods, jo.find_orbits(Lorenz(), guesses, periods)


@pytest.mark.slow
def test_entries_equal_single_solves(wild):
    guesses, periods, orbits = wild
    assert np.all(orbits.result[7:9] == jo.RESULTS.invalid_guess)
    assert orbits.iterations.max() > 32
    for index in [*range(7), *range(9, 300)]:
        alone = jo.find_orbit(Lorenz(), guesses[index], periods[index], throw=False)
        assert orbits[index].result == alone.result
        if alone.success:
            assert orbits.period[index] == pytest.approx(float(alone.period), rel=1e-9)
    assert all(gap(lorenz, orbit) < 1e-7 for orbit in orbits[orbits.success][:20])


@pytest.mark.slow
def test_unique_keeps_mirror_images_and_drops_repeats(wild):
    periods = np.sort(wild[2].unique().period)
    names = ["AB", "AAB", "ABB", "AAAB", "ABBB", "AABB"]
    expected = [LITERATURE[f"lorenz/viswanath/{name}"]["period"] for name in names]
    np.testing.assert_allclose(periods[periods < 3.2], expected, rtol=1e-9)


@pytest.mark.slow
def test_floquet_of_a_set(wild):
    orbits = wild[2][:20]
    result = jo.floquet(orbits)
    assert np.isnan(result.max_multiplier[~orbits.success]).all()
    np.testing.assert_allclose(result.exponents[orbits.success].real.sum(1), -41 / 3, atol=1e-8)


@pytest.mark.slow
def test_sweep_indexing_and_csv(tmp_path):
    orbits = sweep(5)
    assert len(orbits) == len(list(orbits)) == len(orbits.unique()) == 5
    assert orbits.period[0] == pytest.approx(TABLE1_PERIOD, rel=1e-10)
    assert gap(rossler(c=3.7), orbits[-1]) < 1e-9
    np.testing.assert_array_equal(orbits[[3, 1]].system.c, orbits.system.c[[3, 1]])
    np.testing.assert_array_equal(orbits[::-2].period, orbits.period[::-2])
    with pytest.raises(IndexError):
        orbits[5]
    orbits.to_csv(tmp_path / "orbits.csv")
    with open(tmp_path / "orbits.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["period"]) for row in rows] == orbits.period.tolist()
    assert [float(row["c"]) for row in rows] == np.linspace(3.5, 3.7, 5).tolist()
    assert rows[0]["result"] == "successful"
    assert list(rows[0])[2:5] == ["x0[0]", "x0[1]", "x0[2]"]


@pytest.mark.slow
def test_no_batch_size_compiles_again(compilations):
    sweep(3)
    compilations.clear()
    assert [len(sweep(count)) for count in (1, 700, 0)] == [1, 700, 0]
    assert not compilations


def test_progress_bar(capsys):
    sweep(3)
    assert not capsys.readouterr().err
    sweep(3, progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"periods": [5, 6, 7]}, "2 guesses, 3 periods"),
        ({"sweep": {"d": [1, 2]}}, "a, b, c"),
        ({"sweep": {"c": np.ones((2, 2))}}, "one value"),
        ({"guesses": [[1, 2, 3], [1, 2]]}, "differ"),
        ({"guesses": np.ones((5, 4))}, r"shape \(4,\)"),
        ({"tolerance": 1e-6}, "find_orbits"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jo.find_orbits(Rossler(), **({"guesses": [GUESS, GUESS], "periods": 5.9} | arguments))


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, monkeypatch):
    path, count = tmp_path / "run.checkpoint", 60_000
    expected = sweep(count)
    process = start_python(KILL_AFTER_ONE_CHUNK + SWEEP, count, path)
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    with open(path, "ab") as file:
        file.write(b"\xff\x00 a torn record")
    solved, trials, solve = [], [], _batch._in_stages

    def noted(tasks, pending, *rest):
        # A sweep first tries its guess on a few entries, as a batch of their own.
        (solved if len(tasks.tol) == count else trials).extend(pending)
        return solve(tasks, pending, *rest)

    monkeypatch.setattr(_batch, "_in_stages", noted)
    np.testing.assert_array_equal(sweep(count, checkpoint=path).period, expected.period)
    assert solved[0] > 0 and solved == list(range(solved[0], count))
    assert len(trials) <= 17
    solved.clear(), trials.clear()
    np.testing.assert_array_equal(sweep(count, checkpoint=path).x0, expected.x0)
    assert not solved and not trials


def test_another_problems_checkpoint_is_refused(tmp_path):
    path = tmp_path / "run.checkpoint"
    sweep(3, checkpoint=path)
    before = path.read_bytes()

    class Altered(Rossler):
        def __call__(self, t, x):
            return 1.001 * Rossler.__call__(self, t, x)

    altered = lambda: jo.find_orbits(
        Altered(), GUESS, 5.9, sweep={"c": np.linspace(3.5, 3.7, 3)}, checkpoint=path
    )
    for other in (
        lambda: sweep(4, checkpoint=path),
        lambda: sweep(3, checkpoint=path, tol=1e-6),
        altered,
    ):
        with pytest.raises(ValueError, match="another problem"):
            other()
    assert path.read_bytes() == before
    path.write_text("notes")
    with pytest.raises(ValueError, match="not a jaxorbit checkpoint"):
        sweep(3, checkpoint=path)
    assert path.read_text() == "notes"


@pytest.mark.slow
def test_several_devices():
    devices, periods = output_of(start_python(SWEEP, 1000, "", JAX_NUM_CPU_DEVICES="3"))
    assert devices == 3
    np.testing.assert_allclose(periods, sweep(1000).period, rtol=1e-10)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for process in [start_python(SWEEP, 1000, "", address, rank) for rank in (0, 1)]:
        devices, periods = output_of(process)
        assert devices == 2
        np.testing.assert_allclose(periods, sweep(1000).period, rtol=1e-10)


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
@pytest.mark.slow
def test_lowers_for_cuda_without_callbacks(as_on_a_gpu, monkeypatch):
    if as_on_a_gpu:
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # The options differ so that no trace is shared with another test.
    period = lambda c: (
        jo.find_orbit(Rossler(c=c), GUESS, 5.9, fix=[int(as_on_a_gpu)], throw=False).period
    )
    batch = jax.jit(jax.vmap(jax.value_and_grad(period)))
    text = batch.trace(jnp.ones(128)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


def test_float32_has_an_honest_error():
    code = """
        import json, jaxorbit as jo
        orbit = jo.find_orbit(jo.systems.Rossler(), [2.7, 3.5, 3], 5.9, fix=[2])
        values = orbit.period, orbit.x0[0], orbit.error, jo.floquet(orbit).max_multiplier
        print(json.dumps([str(orbit.period.dtype), *map(float, values)]))
    """
    dtype, period, x, error, multiplier = output_of(start_python(code, JAX_ENABLE_X64="0"))
    assert dtype == "float32"
    assert (
        max(abs(period / TABLE1_PERIOD - 1), abs(x - PAPER["table1"]["x0"][0]) / 11)
        <= error
        <= 1e-4
    )
    assert multiplier == pytest.approx(0.812252, abs=1e-3)
