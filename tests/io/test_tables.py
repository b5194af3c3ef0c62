import csv

import jax
import numpy as np
import pytest
from paper_models import Resonator, isola, resonance, true_amplitude

import jaxorbit as jo


def test_a_branch_of_orbits_has_named_columns_also_when_loaded(tmp_path):
    jo.save(tmp_path / "branch.npz", resonance())
    table = jo.load(tmp_path / "branch.npz", Resonator()).table()
    names = [
        "branch",
        "omega",
        "period",
        "min v",
        "max v",
        "min x",
        "max x",
        "stable",
        "bifurcation",
    ]
    assert list(table) == names and {len(v) for v in table.values()} == {len(resonance())}
    np.testing.assert_allclose(table["min x"], -true_amplitude(0.05, table["omega"]), rtol=1e-10)
    np.testing.assert_allclose(table["period"], 2 * np.pi / table["omega"])
    assert table["stable"].all() and not any(table["bifurcation"])


def test_bifurcations_are_in_their_rows_and_numbers_read_back(tmp_path):
    table = isola().table()
    np.testing.assert_allclose(sorted(table["a"][table["bifurcation"] == "fold"]), [-1, 1])
    assert np.isnan(table["period"]).all()
    isola().to_csv(tmp_path / "isola.csv")
    with open(tmp_path / "isola.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["max x[0]"]) for row in rows] == isola().states.tolist()


def test_a_curve_and_a_diagram():
    table = jo.continue_bifurcation(isola().bifurcations[0], "b", (0.5, 2)).table()
    np.testing.assert_allclose(table["a"] ** 2, table["b"])
    assert table["stable"].all()
    diagram = jo.bifurcation_diagram(jo.systems.Lorenz(rho=0.5), [0, 0, 0], "rho", (0, 10))
    table = diagram.table()
    assert np.bincount(table["branch"]).tolist() == [*map(len, diagram.branches)]
    np.testing.assert_allclose(table["rho"][table["bifurcation"] == "branch_point"], [1, 1])


@pytest.mark.parametrize(
    ("name", "column", "cell"),
    [("=1+1", "=1+1", "'=1+1"), ("stable", "parameters.stable", "parameters.stable")],
)
def test_a_name_stays_text_and_takes_no_other_column(tmp_path, name, column, cell):
    @jax.tree_util.register_pytree_with_keys_class
    class Named:
        def __init__(self, value):
            self.value = value

        def __call__(self, t, x):
            return self.value - x

        def tree_flatten_with_keys(self):
            return [(jax.tree_util.DictKey(name), self.value)], None

        tree_unflatten = classmethod(lambda cls, _, leaves: cls(*leaves))

    branch = jo.continue_equilibrium(jo.find_equilibrium(Named(-1.0), 0.0), name, (-1, 0))
    np.testing.assert_array_equal(branch.table()[column], branch.values)
    branch.to_csv(tmp_path / "named.csv")
    header, first = (tmp_path / "named.csv").read_text().splitlines()[:2]
    assert header.split(",")[1] == cell and first.split(",")[1] == "-1.0"
