"""The form of the public docstrings. `.ci/run_examples.py docstrings` runs their examples."""

import dataclasses
import doctest
import inspect
import math
import re
from pathlib import Path

import pytest

import jaxorbit as jo

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jo, jo.systems, jo.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
CLASSES = {name: item for name, item in PUBLIC.items() if inspect.isclass(item)}
# A method that overrides another, as a solver's do Diffrax's, is described there.
FUNCTIONS = {name: item for name, item in PUBLIC.items() if name not in CLASSES} | {
    f"{owner}.{name}": member
    for owner, cls in CLASSES.items()
    for name, member in vars(cls).items()
    if inspect.isfunction(member)
    and not name.startswith("_")
    and not any(hasattr(base, name) for base in cls.__bases__)
}


def section(item, title):
    """Its indented lines in the item's own docstring; empty if there is none."""
    text = inspect.cleandoc(item.__doc__ or "") + "\n"
    found = re.search(rf"^{title}:\n((?: +.*\n|\n)+)", text, re.M)
    return found[1] if found else ""


def entries(item, title):
    """The names that start its entries, as in `max_step, tol: ...` or `**style: ...`."""
    heads = re.findall(r"^    ([\w*][\w*, ]*):", section(item, title), re.M)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_there_is_an_example(name):
    examples = doctest.DocTestParser().get_examples(section(PUBLIC[name], "Example"))
    assert any(example.want for example in examples)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_arguments_and_the_result_are_described(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    assert entries(function, "Args") == set(signature.parameters) - {"self"}
    assert bool(section(function, "Returns")) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", CLASSES)
def test_the_fields_are_described(name):
    cls = CLASSES[name]
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    assert entries(cls, "Attributes")
    assert entries(cls, "Attributes") >= {f.name for f in fields if not f.name.startswith("_")}


REFERENCE = (Path(__file__).parents[1] / "docs/reference.md").read_text()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_reference_has_it_with_the_same_arguments(name):
    short = name.rpartition(".")[2]
    assert re.search(rf"[`.> ]{short}[`(.]", REFERENCE)
    if name in CLASSES:
        return
    listed = re.search(rf"`(?:plot\.)?{short}\((.*?)\)(?:`| ->)", REFERENCE)[1]
    defaults = {k: p.default for k, p in inspect.signature(PUBLIC[name]).parameters.items()}
    keywords = dict(re.findall(r"(\w+)=([^,]+)", listed))
    if "..." in listed:
        table = REFERENCE[REFERENCE.index(f"`{short}({listed}") :].split("\n\n")[1]
        rows = re.findall(r"^\| (`.*?`) \| `(.*?)` \|", table, re.M)
        keywords |= {key: value for keys, value in rows for key in re.findall(r"\w+", keys)}
    optional = {k: v for k, v in defaults.items() if v is not inspect.Parameter.empty}
    # A plot's `ax` is described once for all of them.
    optional.pop("ax", None)
    assert {k: eval(v, {"inf": math.inf}) for k, v in keywords.items()} == optional
