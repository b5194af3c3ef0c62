import json
import shutil

import jax
import numpy as np
import pytest
from helpers import DATA, LITERATURE, TABLE1_PERIOD, StuartLandau, gap, rossler

import jaxorbit as jo
from jaxorbit._batch import batch as _batch
from jaxorbit.systems import Rossler

FORMAT_1 = DATA / "format1"


def assert_identical(a, b):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert np.asarray(left).tobytes() == np.asarray(right).tobytes()


def test_orbit_round_trip(table1, tmp_path):
    jo.save(tmp_path / "orbit", table1)
    loaded = jo.load(tmp_path / "orbit")
    assert_identical(loaded, table1)
    assert_identical(loaded.sample(8), table1.sample(8))
    with np.load(tmp_path / "orbit", allow_pickle=False) as archive:
        assert archive["period"][0] == table1.period
        assert json.loads(str(archive["header"]))["version"] == 1


def test_format_1_orbit():
    orbit = jo.load(FORMAT_1 / "orbit.npz")
    assert orbit.period == pytest.approx(TABLE1_PERIOD, rel=1e-10)
    assert gap(rossler(), orbit) < 1e-9
    assert jo.continue_orbit(orbit, "c", (3.4, 3.6)).stop_reasons == ("bound", "bound")


def test_format_1_set(tmp_path):
    orbits = jo.load(FORMAT_1 / "set.npz")
    assert orbits.success.tolist() == [True, True, False]
    assert gap(rossler(c=3.6), orbits[1]) < 1e-9
    for chosen in (orbits, orbits[:0]):
        jo.save(tmp_path / "set.npz", chosen)
        assert_identical(jo.load(tmp_path / "set.npz"), chosen)


def test_format_1_branch(tmp_path):
    branch = jo.load(FORMAT_1 / "branch.npz")
    jo.save(tmp_path / "branch.npz", branch)
    again = jo.load(tmp_path / "branch.npz")
    assert_identical(
        (again.values, again.stable, again.orbits), (branch.values, branch.stable, branch.orbits)
    )
    (doubling,) = again.bifurcations
    assert doubling.value == pytest.approx(LITERATURE["rossler/PD1"]["params"]["c"], rel=1e-8)
    assert gap(rossler(0.2, 0.2, 2.85), *again.at(2.85)) < 1e-9
    assert jo.switch_branch(doubling).period == pytest.approx(2 * doubling.orbit.period, rel=1e-2)


def test_format_1_checkpoint(tmp_path, monkeypatch):
    path = shutil.copy(FORMAT_1 / "batch.checkpoint", tmp_path)
    monkeypatch.delattr(_batch, "_in_stages")
    orbits = jo.find_orbits(
        Rossler(), [2.7, 3.5, 3], [5.9, 5.9, 0.05], sweep={"c": [3.5, 3.6, 3.7]}, checkpoint=path
    )
    assert_identical(orbits.x0, jo.load(FORMAT_1 / "set.npz").x0)


def test_a_users_system(tmp_path):
    path, orbit = tmp_path / "own.npz", jo.find_orbit(StuartLandau(mu=0.6), [0.8, 0], 3.6, fix=[1])
    jo.save(path, orbit)
    assert_identical(jo.load(path, StuartLandau()), orbit)

    class Reversed(StuartLandau):
        def __call__(self, t, x):
            return [-rate for rate in StuartLandau.__call__(self, t, x)]

    for system, cause in (
        (None, "system="),
        (Rossler(), "parameters"),
        (Reversed(), "other equations"),
    ):
        with pytest.raises(ValueError, match=f"own.npz.*{cause}"):
            jo.load(path, system)


def with_header(path, edit):
    with np.load(FORMAT_1 / "orbit.npz") as archive:
        header = json.loads(str(archive["header"]))
        edit(header)
        np.savez(path, **(dict(archive) | {"header": json.dumps(header)}))


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes((FORMAT_1 / "orbit.npz").read_bytes()[:-300]), "cut short"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: path.write_text("period,x0"), "not a file written by"),
        (lambda path: np.savez(path, x=np.ones(3)), "not a file written by"),
        (lambda path: shutil.copy(FORMAT_1 / "batch.checkpoint", path), "checkpoint"),
        (lambda path: with_header(path, lambda h: h.update(version=2)), "newer"),
        (
            lambda path: with_header(path, lambda h: h["orbits"]["system"].update(name="eqx")),
            "not built in",
        ),
    ],
)
def test_bad_files_are_named(tmp_path, write, cause):
    write(tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=f"bad.npz.*{cause}"):
        jo.load(tmp_path / "bad.npz")


def test_a_failed_save_leaves_the_old_file(table1, tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    (tmp_path / "orbit.npz").write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        jo.save(tmp_path / "orbit.npz", table1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
