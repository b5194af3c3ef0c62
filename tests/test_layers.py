import ast
from pathlib import Path

import pytest

import jaxorbit

PACKAGE = Path(jaxorbit.__file__).parent
# A layer may import only those before it.
LAYERS = """_model systems _backend _sparse _flow _shooting _orbit _stability _batch _search _equilibria
_continuation _bifurcations _files plot __init__ _paper __main__""".split()  # noqa: SIM905


def imported_layers(path):
    here = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = here[: len(here) + 1 - node.level] if node.level else ()
            module = [*base, *(node.module.split(".") if node.module else ())]
            targets = [[*module, alias.name] for alias in node.names]
        else:
            continue
        for package, *rest in targets:
            if package == "jaxorbit":
                yield rest[0] if rest and rest[0] in LAYERS else "__init__"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    files = list((PACKAGE / layer).glob("**/*.py")) or [PACKAGE / f"{layer}.py"]
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert not [(f.name, to) for f in files for to in imported_layers(f) if to not in allowed]


def test_every_module_has_a_layer():
    names = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("**/*.py")}
    assert {name.removesuffix(".py") for name in names} == set(LAYERS)
    assert len(list(PACKAGE.glob("*.py"))) <= 8
