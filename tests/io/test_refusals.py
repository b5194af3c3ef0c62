"""`load` refuses other declarations, and arrays of the wrong length."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA
from switching_models import Impacts

import jaxorbit as jo

UP, DOWN = lambda t, x: x[0] - 1, lambda t, x: x[0] + 1
ZERO = lambda t, x: 0 * x
FIRE, RISE = jo.Reset(UP, ZERO, direction=1), jo.Reset(DOWN, ZERO, direction=1)


def resting(resets=(FIRE, RISE), angles=(0,)):
    return jo.VectorField(lambda t, x, _: -jnp.sin(x), resets=resets, angles=angles)


class Turning(jo.System):
    def __call__(self, t, x):
        return 1.25 - jnp.sin(x)


def turning(angles):
    return type("Turning", (Turning,), {"angles": angles})()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("declared")
    jo.save(folder / "rest", jo.find_equilibrium(resting(), [0.1, 0.2]))
    orbits = jo.find_orbits(turning((0,)), [[0.3], [0.4]], 8.0, checkpoint=folder / "run")
    for name, result in {"set": orbits, "orbit": orbits[0], "empty": orbits[:0]}.items():
        jo.save(folder / name, result)
    return folder


@pytest.mark.parametrize(
    "other",
    [
        {"resets": [jo.Reset(UP, ZERO, direction=-1), RISE]},
        {"resets": [FIRE, jo.Reset(DOWN, ZERO)]},
        {"resets": [RISE, FIRE]},
        {"resets": [FIRE]},
        {"resets": None},
        {"resets": [FIRE, jo.Reset(DOWN, lambda t, x: x / 2, direction=1)]},
        {"resets": [FIRE, jo.Reset(DOWN, ZERO, direction=1, provided=lambda t, x: x[1] > 0)]},
        {"angles": None},
        {"angles": (1,)},
        {"angles": (0, 1)},
    ],
)
def test_other_declarations_are_refused(folder, other):
    assert jo.load(folder / "rest", resting()).success
    with pytest.raises(ValueError, match="other equations"):
        jo.load(folder / "rest", resting(**other))


@pytest.mark.parametrize("angles", [None, {0: 4 * np.pi}])
def test_other_angles_are_refused_for_orbits(folder, angles):
    for name in ["set", "orbit"] + ["empty"] * (angles is None):
        jo.load(folder / name, turning({0: 2 * np.pi}))
        with pytest.raises(ValueError, match="`angles`"):
            jo.load(folder / name, turning(angles))
    with pytest.raises(ValueError, match="another problem.*`angles`"):
        jo.find_orbits(turning(angles), [[0.3], [0.4]], 8.0, checkpoint=folder / "run")


def test_a_file_older_than_resets_takes_none():
    system = type("Rossler", (jo.systems.Rossler,), {"resets": (FIRE,)})()
    with pytest.raises(ValueError, match="`resets`"):
        jo.load(DATA / "format1/orbit.npz", system)


def without_shapes(path):
    """As an earlier release wrote it."""
    with np.load(path) as archive:
        header = json.loads(str(archive["header"]))
        header.pop("shapes", None)
        return dict(archive) | {"header": np.array(json.dumps(header))}


def resized(array):
    if not array.ndim:
        yield np.stack([array, array])
    for axis, length in enumerate(array.shape):
        yield array.take(range(length - 1), axis)
        yield array.take([*range(length), 0], axis)


def assert_every_length_counts(arrays, monkeypatch, system=None, names=None):
    header = json.loads(str(arrays.pop("header")))
    for name in names or arrays:
        for array in resized(arrays[name]):
            # Writing thousands of files would take most of the time.
            read = header, arrays | {name: array}
            monkeypatch.setattr(jo._io.files, "_read", lambda _, read=read: read)
            with pytest.raises(ValueError, match="Cannot load"):
                jo.load("file", system)
                pytest.fail(f"{name} was taken with the shape {array.shape}")


@pytest.mark.parametrize(
    "name",
    [
        "format1/probed_orbit",
        "format1/set",
        "format2/curve",
        pytest.param("format1/branch", marks=pytest.mark.slow),
    ],
)
def test_wrong_lengths_in_earlier_files(name, monkeypatch):
    assert_every_length_counts(without_shapes(DATA / f"{name}.npz"), monkeypatch)


@pytest.mark.slow
def test_wrong_lengths_in_an_earlier_diagram(monkeypatch):
    arrays = without_shapes(DATA / "format2/diagram.npz")
    names = [name for name in arrays if name != "header" and "probe_" not in name]
    assert_every_length_counts(arrays, monkeypatch, names=names)


def test_a_header_lists_every_shape(tmp_path):
    jo.save(path := tmp_path / "branch.npz", jo.load(DATA / "format1/branch.npz"))
    with np.load(path) as archive:
        arrays = dict(archive)
    shapes = json.loads(str(arrays["header"]))["shapes"]
    assert shapes == {name: list(v.shape) for name, v in arrays.items() if name != "header"}
    # These agree with each other, so only the header can tell.
    cut = {name: arrays[name][1:] for name in arrays if name.startswith("probe_")}
    np.savez(path, **(arrays | cut))
    with pytest.raises(ValueError, match=r"damaged \(`probe_entries` has the shape"):
        jo.load(path)


@pytest.mark.slow
def test_a_forced_orbit_with_a_reversed_reset(tmp_path):
    class Reversed(Impacts):
        @property
        def resets(self):
            (own,) = Impacts.resets.fget(self)
            return [jo.Reset(own.when, own.to, direction=-1)]

    jo.save(tmp_path / "orbit", jo.find_orbit(Impacts(), [-0.98, -0.29]))
    assert jo.load(tmp_path / "orbit", Impacts()).success
    with pytest.raises(ValueError, match=r"directions \[1\], not \[-1\]"):
        jo.load(tmp_path / "orbit", Reversed())


def test_a_checkpoints_record_with_a_short_array_is_solved_again(tmp_path, monkeypatch):
    run = lambda: jo.find_orbits(turning((0,)), [[0.3], [0.4]], 8.0, checkpoint=tmp_path / "run")
    encode = jo._batch.checkpoint._encode
    cut = lambda record: {k: v[:1] if k == "nodes" else v for k, v in record.items()}
    with monkeypatch.context() as patch:
        patch.setattr(jo._batch.checkpoint, "_encode", lambda record: encode(cut(record)))
        expected = run()
    np.testing.assert_array_equal(run().x0, expected.x0)
