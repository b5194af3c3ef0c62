import ast
from pathlib import Path

import pytest

import jaxorbit

PACKAGE = Path(jaxorbit.__file__).parent
# A layer may import only those before it.
LAYERS = """_backend _linalg _dynamics systems _propagation _solve _continuation _problems/common
_problems/orbit _problems/trajectory _problems/equilibrium _problems/bifurcation _problems/connection
_batch _search _io plot _maps _implicit _delays _models __init__ _paper __main__""".split()  # noqa: SIM905


def layer_of(parts):
    names = ("/".join(parts[:2]), *parts[:1])
    return next((name for name in names if name in LAYERS), "__init__")


def imported_layers(node):
    """Apart from imports that only annotations need."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), "Imports are absolute."
        for alias in node.names:
            package, *rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
            if package == "jaxorbit":
                yield layer_of(rest)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported_layers(child)


def imports_of(layer):
    files = list((PACKAGE / layer).glob("**/*.py")) or [PACKAGE / f"{layer}.py"]
    return [(f.name, to) for f in files for to in imported_layers(ast.parse(f.read_text()))]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert not [(name, to) for name, to in imports_of(layer) if to not in allowed]


@pytest.mark.parametrize("layer", ["_solve", "_continuation"])
def test_the_solve_and_the_loop_know_no_dynamics(layer):
    assert {to for _, to in imports_of(layer)} <= {"_backend", "_linalg", "_solve", layer}


def test_every_module_has_a_layer():
    paths = (path.relative_to(PACKAGE).with_suffix("") for path in PACKAGE.glob("**/*.py"))
    unplaced = [path for path in paths if layer_of(path.parts) == "__init__"]
    assert sorted(map(str, unplaced)) == ["__init__", "_problems/__init__"]
    assert len(list(PACKAGE.glob("*.py"))) <= 8
