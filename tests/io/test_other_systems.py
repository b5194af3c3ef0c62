"""A file or a checkpoint is tied to its system, its entries and its writer."""

import shutil
import stat

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, TABLE1_PERIOD, gap, rossler, start_python

import jaxorbit as jo
from jaxorbit._batch import batch as _batch
from jaxorbit.systems import Rossler

KS = np.linspace(0, 0.05, 5)
# Each is zero at the guess, for the first entry and at early times.
TERMS = {
    "power": lambda k, t, x: k * (x[0] ** 5 - x[0] ** 3),
    "part of the orbit": lambda k, t, x: jnp.where(x[1] < -0.99, 1e-3, 0),
    "part of the cycle": lambda k, t, x: jnp.where(abs(t - 4.4) < 0.005, 1e-3, 0),
    "one entry": lambda k, t, x: jnp.where(abs(k - KS[3]) < 1e-3, 1e-3, 0),
}


def driven(term=lambda k, t, x: 0):
    """With k = 0, the orbit is x = sin t."""
    field = lambda t, x, k: [x[1], jnp.cos(t) - x[0] - x[1] - k * x[0] ** 3 + term(k, t, x)]
    return jo.VectorField(field, 0.0, 2 * np.pi)


def sweep(system, path, **options):
    return jo.find_orbits(system, [0.0, 1], sweep={"args": KS}, checkpoint=path, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("driven")
    orbits = sweep(driven(), folder / "checkpoint")
    np.testing.assert_allclose(orbits.x0[0], [0, 1], atol=1e-9)
    jo.save(folder / "set", orbits)
    jo.save(folder / "first", orbits[0])
    return folder


@pytest.mark.parametrize("name", TERMS)
def test_another_term_is_refused(folder, name):
    before, system = (folder / "checkpoint").read_bytes(), driven(TERMS[name])
    with pytest.raises(ValueError, match="another problem"):
        sweep(system, folder / "checkpoint")
    assert (folder / "checkpoint").read_bytes() == before
    for file in ["set"] if name == "one entry" else ["set", "first"]:
        with pytest.raises(ValueError, match="other equations"):
            jo.load(folder / file, system)


def test_the_same_equations_written_otherwise_are_accepted(folder, monkeypatch):
    field = lambda t, x, k: [x[1], -x[0] * (1 + k * x[0] * x[0]) - (x[1] - jnp.cos(t))]
    system = jo.VectorField(field, 0.0, 2 * np.pi)
    monkeypatch.delattr(_batch, "_in_stages")
    resumed, loaded = sweep(system, folder / "checkpoint"), jo.load(folder / "set", system)
    np.testing.assert_array_equal(resumed.x0, loaded.x0)


@pytest.mark.slow
def test_constraints_that_differ_only_near_the_orbit_are_refused(tmp_path):
    def design(shift):
        constraints = lambda o: o.x0[0] - 0.1 + jnp.where(o.period > 1, shift, 0)
        options = {"free": "args", "constraints": constraints, "checkpoint": tmp_path / "run"}
        return jo.find_orbits(driven(), [[0.0, 1]], **options)

    assert design(0.0).x0[0, 0] == design(0.0).x0[0, 0] == pytest.approx(0.1)
    with pytest.raises(ValueError, match="another problem"):
        design(0.01)


def records(path):
    line, rest = path.read_bytes().split(b"\n", 1)
    parts = [line + b"\n"]
    while rest:
        length = 8 + int.from_bytes(rest[:8], "little")
        parts.append(rest[:length])
        rest = rest[length:]
    return parts


@pytest.mark.parametrize("order", [(0, 0, 1), (1, 0, 2), (0, 2)])
def test_a_record_serves_only_its_own_entries(folder, tmp_path, monkeypatch, order):
    monkeypatch.setattr(_batch, "_LARGEST_CHUNK", 2)
    expected = sweep(driven(), path := tmp_path / "run")
    line, header, *chunks = records(path)
    path.write_bytes(b"".join([line, header, *(chunks[index] for index in order)]))
    np.testing.assert_allclose(sweep(driven(), path).x0, expected.x0, atol=1e-10)
    assert len(records(path)) == 5


def test_a_second_writer_is_refused(folder, tmp_path, monkeypatch):
    solve, path = _batch._in_stages, tmp_path / "run"

    def with_a_rival(*arguments):
        with pytest.raises(ValueError, match="run is being written by another run"):
            sweep(driven(), path)
        return solve(*arguments)

    monkeypatch.setattr(_batch, "_in_stages", with_a_rival)
    assert sweep(driven(), path).success.all()
    assert sweep(driven(), path).success.all()


@pytest.mark.slow
def test_a_killed_writer_leaves_no_lock(tmp_path):
    code = """
        import sys, time, jaxorbit as jo
        jo._batch.batch._in_stages = lambda *_: (print("solving", flush=True), time.sleep(100))
        jo.find_orbits(jo.systems.Rossler(), [2.7, 3.5, 3], 5.9, checkpoint=sys.argv[1])
    """
    run = lambda: jo.find_orbits(Rossler(), [2.7, 3.5, 3], 5.9, checkpoint=tmp_path / "run")
    process = start_python(code, tmp_path / "run")
    try:
        assert process.stdout.readline() == "solving\n"
        with pytest.raises(ValueError, match="another run"):
            run()
    finally:
        process.kill()
        process.communicate()
    assert run().period[0] == pytest.approx(TABLE1_PERIOD, rel=1e-10)


def table_sweep(path):
    periods, values = [5.9, 5.9, 0.05], [3.5, 3.6, 3.7]
    return jo.find_orbits(Rossler(), [2.7, 3.5, 3], periods, sweep={"c": values}, checkpoint=path)


def test_an_unfinished_checkpoint_of_format_1_is_completed(tmp_path, monkeypatch):
    (path := tmp_path / "run").write_bytes(b"".join(records(DATA / "format1/batch.checkpoint")[:2]))
    first = table_sweep(path)
    assert gap(rossler(c=3.6), first[1]) < 1e-9
    monkeypatch.delattr(_batch, "_in_stages")
    np.testing.assert_array_equal(table_sweep(path).x0, first.x0)


def test_the_stored_probes_still_match(tmp_path, monkeypatch):
    monkeypatch.delattr(_batch, "_in_stages")
    orbits = table_sweep(shutil.copy(DATA / "format2/batch.checkpoint", tmp_path))
    for orbit in (orbits[0], jo.load(DATA / "format1/probed_orbit.npz")):
        assert orbit.period == pytest.approx(TABLE1_PERIOD, rel=1e-10)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_writing_over_a_file_keeps_its_permissions(folder, tmp_path, mode):
    orbits, path = jo.load(folder / "set", driven()), tmp_path / "file"
    path.touch()
    path.chmod(mode)
    jo.save(path, orbits)
    orbits.to_csv(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
