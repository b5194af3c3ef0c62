import math
import sys

import jax
import numpy as np
import pytest
from sbml_files import body, document, event, listed, reaction, read, read_text, species
from sbml_files import math as mathml

import jaxorbit as jo

COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


def test_reactions_in_amounts_and_concentrations(tmp_path):
    model = read(
        tmp_path,
        sizes={"cell": 2},
        values={"k": 3, "twice": 0, "factor": 10},
        initial={"twice": "2 * k", "B": "twice + A"},
        functions={"hill": "lambda(x, n, square(x) / (1 + x^n))", "square": "lambda(k, k * k)"},
        Species=[
            species("A", 'initialAmount="4"'),
            species(
                "B", 'initialConcentration="0"', amounts=True, extra='conversionFactor="factor"'
            ),
            species("E", 'initialConcentration="5"'),
            species("food", 'initialAmount="14"', boundary=True),
        ],
        Reactions=[
            reaction("make", {"food": 1}, {"A": 1}, "twice * food"),
            reaction("turn", {"A": 2, "E": 1}, {"B": 3, "E": 1}, "k * E * hill(A, 3)", {"k": 9}),
        ],
    )
    assert model.state_names == ("A", "B")
    assert model.parameters == {"k": 3, "factor": 10, "cell": 2, "turn_k": 9, "E": 5, "food": 7}
    np.testing.assert_allclose(model.initial_state, [2, 8])
    np.testing.assert_allclose(model(0, [2, 8]), [(42 - 2 * 20) / 2, 10 * 3 * 20])
    np.testing.assert_allclose(model.value("turn", 0, [[2, 8], [1, 0]]), [20, 22.5])
    other = model.replace(k=1, cell=4)
    np.testing.assert_allclose(other.initial_state, [1, 3])
    assert other.value("make", 0, [1, 3]) == 14
    assert jax.grad(lambda k: model.replace(k=k).initial_state[1])(1.0) == 2


def test_a_growing_compartment_dilutes(tmp_path):
    model = read(
        tmp_path,
        sizes={"cell": 2},
        rates={"cell": "3"},
        rules={"change": "rateOf(A)"},
        initial={"A": "5"},
        Species=[species("A", 'initialAmount="0"'), species("B", 'initialConcentration="4"')],
        Reactions=[reaction("loss", {"A": 1}, {}, "A")],
    )
    assert model.state_names == ("cell", "A")
    np.testing.assert_allclose(model.initial_state, [2, 10])
    np.testing.assert_allclose(model(0, [4, 10]), [3, -2.5])
    values = [model.value(name, 0, [4, 10]) for name in ("A", "B", "change")]
    np.testing.assert_allclose(values, [2.5, 2, -2.5 / 4 - 10 * 3 / 16])


FORMULAS = {
    "piecewise(1, x < 0, 2, x < 1, 3)": 2,
    "log(2, 16 * x) + log10(200 * x) + ln(2 * x)": 5,
    "root(3, -16 * x) + sqrt(8 * x)": 0,
    "quotient(-7, 4 * x) + 10 * rem(-7, 4 * x)": -13,
    "factorial(8 * x) + ceil(x) + floor(-x) + max(x, 2, 1) + min(x, 2)": 26.5,
    "sec(x) + coth(x) + arcsech(x)": 1 / math.cos(0.5) + 1 / math.tanh(0.5) + math.acosh(2),
    "(0 < x < 0.4) + 2 * xor(x > 0, x > 1, false) + 4 * implies(x > 1, false)": 6,
    "(-x)^(4 * x) + (-x)^3 + time": 7.125,
}


def test_mathml_in_numpy_and_in_jax(tmp_path):
    rules = {f"y{k}": formula for k, formula in enumerate(FORMULAS)}
    model = read(tmp_path, values={"x": 0}, rates={"x": "1"}, rules=rules)
    values = lambda x: [model.value(name, 7, x) for name in rules]
    for function in (values, jax.jit(values)):
        np.testing.assert_allclose(function(np.array([0.5])), list(FORMULAS.values()), atol=1e-13)


def test_powers_at_and_below_zero(tmp_path):
    model = read(tmp_path, values={"x": 0, "n": 2, "k": 3}, rates={"x": "k * x^n"})
    rate = lambda p, x: model.replace(n=p[0], k=p[1])(0, x)[0]
    slopes = jax.jit(jax.jacfwd(rate, (0, 1)))
    by_parameters, by_state = slopes(np.array([3.0, 3]), np.array([-2.0]))
    np.testing.assert_allclose([by_parameters[1], by_state[0]], [-8, 36])
    for n, x, slope in [(1, 0, 3), (2.5, 0, 0), (2.5, -1e-20, 0)]:
        by_parameters, by_state = slopes(np.array([n, 3.0]), np.array([x], float))
        np.testing.assert_array_equal([*by_parameters, *by_state], [0, 0, slope])
    assert np.isnan(rate([2.5, 3], [-0.1]))


def test_levels_1_and_2(tmp_path):
    first = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
    <listOfCompartments><compartment name="c" volume="2"/></listOfCompartments>
    <listOfSpecies><species name="A" compartment="c" initialAmount="6"/></listOfSpecies>
    <listOfReactions><reaction name="r"><listOfReactants>
    <speciesReference species="A" stoichiometry="3" denominator="2"/></listOfReactants>
    <kineticLaw formula="k * log(A)"><listOfParameters><parameter name="k" value="4"/>
    </listOfParameters></kineticLaw></reaction></listOfReactions></model></sbml>"""
    model = read_text(tmp_path, first)
    np.testing.assert_allclose(model(0, model.initial_state), [-1.5 * 4 * math.log(3) / 2])
    second = f"""\ufeff<?xml version="1.0" encoding="UTF-8"?>\r\n<!-- Rössler -->
    <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
    <listOfCompartments><compartment id="c" size="2"/></listOfCompartments>
    <listOfSpecies><species id="A" compartment="c" initialAmount="6"/></listOfSpecies>
    <listOfReactions><reaction id="r"><listOfProducts><speciesReference species="A">
    <stoichiometryMath>{mathml("A + 1")}</stoichiometryMath></speciesReference></listOfProducts>
    <kineticLaw>{mathml("5")}</kineticLaw></reaction></listOfReactions></model></sbml>"""
    model = read_text(tmp_path, second)
    np.testing.assert_allclose(model(0, model.initial_state), [10])


def with_submodels(parts):
    """`parts` gives the model and each definition the definitions that it holds."""

    def content(name):
        own = body(values={"x": 1, "k": 2}, rates={"x": "-k * x"})
        items = [
            f'<comp:submodel comp:id="s{k}" comp:modelRef="{v}"/>'
            for k, v in enumerate(parts[name])
        ]
        return own + listed("Submodels", items).replace("listOf", "comp:listOf")

    definitions = "".join(
        f'<comp:modelDefinition id="{name}">{content(name)}</comp:modelDefinition>'
        for name in parts
        if name
    )
    after = f"<comp:listOfModelDefinitions>{definitions}</comp:listOfModelDefinitions>"
    return document(content(""), after, COMP)


def test_submodels_are_flattened(tmp_path):
    model = read_text(tmp_path, with_submodels({"": ["a", "a"], "a": []}))
    assert model.state_names == ("x", "s0__x", "s1__x")
    np.testing.assert_allclose(model.replace(s1__k=5)(0, [1, 2, 3]), [-2, -4, -15])


def one(**parts):
    return document(body(**{"values": {"x": 1, "y": 1}, "rates": {"x": "y"}} | parts))


@pytest.mark.slow
def test_an_algebraic_rule_determines_what_nothing_else_does(tmp_path):
    model = read_text(tmp_path, one(Rules=[f"<algebraicRule>{mathml('y + x^2')}</algebraicRule>"]))
    ts, xs = jo.simulate(model, model.initial_state, [0, 1])
    np.testing.assert_allclose(model.value("x", ts, xs), [1, 1 / 2], rtol=1e-9)
    np.testing.assert_allclose(model.value("y", ts, xs), [-1, -1 / 4], rtol=1e-9)


def with_reaction(old, new):
    text = reaction("r", {"A": 1}, {}, "1").replace(old, new)
    return one(sizes={"cell": 1}, Species=[species("A", 'initialAmount="1"')], Reactions=[text])


EXTERNAL = """<comp:listOfExternalModelDefinitions>
<comp:externalModelDefinition comp:id="e" comp:source="other.xml"/>
</comp:listOfExternalModelDefinitions>"""
DOUBLING = {"f0": "lambda(x, sin(x))"} | {
    f"f{k + 1}": f"lambda(x, f{k}(f{k}(x)))" for k in range(40)
}
LONG_SUM = "<apply><plus/>" + "<ci>x</ci>" * 3000 + "</apply>"
FAST = with_reaction("reversible", 'fast="true" reversible').replace("2/core", "1/core")
QUAL = 'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true"'
# The text, and what the line that is blamed holds.
REFUSED = {
    "no variable left": (one(Rules=[f"<algebraicRule>{mathml('y')}</algebraicRule>"] * 2), "<alg"),
    "a delay and an event": (
        one(rates={"x": "delay(x, 1)"}, Events=[event("x > 2", x="0")]),
        "<rateRule",
    ),
    "event with a delay": (
        one(Events=[event("x > 2", x="0", extra=f"<delay>{mathml('1')}</delay>")]),
        "<delay",
    ),
    "priority": (
        one(Events=[event("x > 2", x="0", extra=f"<priority>{mathml('1')}</priority>")] * 2),
        "<priority",
    ),
    "rounds a changing state": (one(Events=[event("floor(x) > 2", x="0")]), "<event "),
    "fast reaction": (FAST.replace('level="3" version="2"', 'level="3" version="1"'), "fast="),
    "without a kinetic law": (with_reaction(mathml("1"), ""), "<reaction "),
    "invalid SBML": (with_reaction("stoichiometry", "stochiometry"), "stochiometry"),
    "unknown name 'z'": (one(rates={"x": "z"}), "<rateRule"),
    "no value for 'y'": (one().replace('id="y" value="1"', 'id="y"'), 'id="y"'),
    r"circular definition \((a needs b needs a|b needs a needs b)": (
        one(rules={"a": "b", "b": "a"}),
        "<assignmentRule",
    ),
    "calls itself": (one(functions={"f": "lambda(x, f(x))"}, rates={"x": "f(x)"}), "<functionD"),
    "malformed XML": (one().replace("</listOfRules>", "</rules>"), "</rules>"),
    "in place of <sbml>": ("<model/>", "<model"),
    "document type": ('<!DOCTYPE sbml [<!ENTITY a "b">]>\n<sbml/>', "DOCTYPE"),
    "package 'qual'": (document("", attributes=QUAL), "<sbml"),
    "external model": (document("", EXTERNAL, COMP), "comp:source"),
    "contains itself": (with_submodels({"": ["a"], "a": ["a"]}), 'Definition id="a"'),
    "submodels of over": (
        with_submodels({"": ["a0"], "a40": []} | {f"a{k}": [f"a{k + 1}"] * 2 for k in range(40)}),
        "<model",
    ),
    "terms in a row": (one().replace("<ci> y </ci>", LONG_SUM), "<plus/>"),
    "operations": (one(functions=DOUBLING, rates={"x": "f40(x)"}), "<functionD"),
}


@pytest.mark.parametrize("construct", REFUSED)
def test_refusals_name_the_construct_and_its_line(tmp_path, construct):
    text, mark = REFUSED[construct]
    with pytest.raises(ValueError, match=f"^model.xml has .*{construct}.* on line") as caught:
        read_text(tmp_path, text)
    assert mark in text.splitlines()[caught.value.line - 1]


def test_a_constraint_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="constraint on line"):
        read_text(tmp_path, one(Constraints=[f"<constraint>{mathml('x < 2')}</constraint>"]))


def test_bad_calls(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        jo.read_model(tmp_path / "absent.xml")
    with pytest.raises(ValueError, match="whose name ends in"):
        jo.read_model(__file__)
    with pytest.raises(ValueError, match="positive"):
        read_text(tmp_path, one(), forcing_period=0)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"jaxorbit\[sbml\]"):
        read_text(tmp_path, one())
