"""Writes small SBML files, with formulas given as text."""

import libsbml

import jaxorbit as jo


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listed(name, items):
    return f"<listOf{name}>\n" + "\n".join(items) + f"\n</listOf{name}>\n" if items else ""


def species(name, start, compartment="cell", *, amounts=False, boundary=False, extra=""):
    """`start` is an attribute, such as `initialAmount="1"`."""
    flags = f'hasOnlySubstanceUnits="{amounts}" boundaryCondition="{boundary}" constant="false"'
    flags = flags.replace("True", "true").replace("False", "false")
    return f'<species id="{name}" compartment="{compartment}" {start} {flags} {extra}/>'


def reaction(name, reactants, products, law, local=None):
    def references(counts):
        return [
            f'<speciesReference species="{k}" stoichiometry="{v}" constant="true"/>'
            for k, v in counts.items()
        ]

    parameters = [f'<localParameter id="{k}" value="{v}"/>' for k, v in (local or {}).items()]
    return (
        f'<reaction id="{name}" reversible="false">'
        + listed("Reactants", references(reactants))
        + listed("Products", references(products))
        + f"<kineticLaw>{math(law)}{listed('LocalParameters', parameters)}</kineticLaw></reaction>"
    )


def event(trigger, *, starts="true", persistent="true", early="true", extra="", **values):
    assignments = [
        f'<eventAssignment variable="{k}">{math(v)}</eventAssignment>' for k, v in values.items()
    ]
    return (
        f'<event useValuesFromTriggerTime="{early}">'
        f'<trigger initialValue="{starts}" persistent="{persistent}">{math(trigger)}</trigger>'
        f"{extra}{listed('EventAssignments', assignments)}</event>"
    )


def body(values=(), rates=(), rules=(), initial=(), functions=(), sizes=(), **lists):
    """The first six are dicts by name. The others are lists of elements, such as `Events`."""

    def formulas(tag, key, given):
        return [f'<{tag} {key}="{k}">{math(v)}</{tag}>' for k, v in dict(given).items()]

    def declared(tag, key, given):
        return [f'<{tag} id="{k}" {key}="{v}" constant="false"/>' for k, v in dict(given).items()]

    all_rules = formulas("rateRule", "variable", rates) + formulas(
        "assignmentRule", "variable", rules
    )
    parts = {
        "FunctionDefinitions": formulas("functionDefinition", "id", functions),
        "Compartments": declared("compartment", "size", sizes),
        "Parameters": declared("parameter", "value", dict.fromkeys(rules, 0) | dict(values)),
        "InitialAssignments": formulas("initialAssignment", "symbol", initial),
        "Rules": all_rules + lists.pop("Rules", []),
    }
    return "".join(listed(name, items) for name, items in (parts | lists).items())


def document(content, after="", attributes=""):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" '
        f'{attributes}>\n<model id="test">\n{content}</model>{after}</sbml>\n'
    )


def read_text(folder, text, **options):
    (path := folder / "model.xml").write_text(text, "utf-8")
    return jo.read_model(path, **options)


def read(folder, forcing_period=None, **parts):
    return read_text(folder, document(body(**parts)), forcing_period=forcing_period)
