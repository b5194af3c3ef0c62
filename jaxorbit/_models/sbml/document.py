"""From a file to one flat libSBML model, or a refusal."""

import collections
import graphlib
import re
from pathlib import Path
from xml.parsers import expat

import libsbml

from jaxorbit._models.refusal import Refusal

# libSBML recurses once for each level, and makes a level of each term in a sum.
MOST_DEPTH = 2000
MOST_ELEMENTS = 1_000_000
# Of parts that flattening copies, which takes a time that grows faster than their number.
MOST_FLATTENED = 20_000
_LIMIT = "That is the limit."
_MEND = "Mend the file; an SBML validator says more."
_READ_PACKAGES = ("comp", "l3v2extendedmath")
_DRAWING_PACKAGES = ("layout", "render", "groups")
# Errors that leave no doubt about the equations: in the encoding's declaration, identifiers of
# terms and units, annotations, notes, the order of lists and empty ones.
_HARMLESS = frozenset(
    [1002, 1003, 10101, *range(10307, 10310), 10311, *range(10401, 10405), *range(10801, 10806)]
    + [*range(20401, 20422), 20202, 20203, 21102, 21103, 21122, 21123, 21203, 21205]
)
_HARMLESS_TEXT = re.compile(
    r"attribute '(fast|reversible|constant)' is missing|package '(layout|render)\w*' cannot be used"
)


def _scan(path: Path) -> None:
    """Refuse what libSBML would be slow on, crash on, or fetch, before it sees the file."""
    parser, terms = expat.ParserCreate(), [0]
    count = depth = 0

    def refuse(construct: str, remedy: str = _LIMIT) -> None:
        raise Refusal(construct, parser.CurrentLineNumber, remedy)

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count, depth
        name = name.rpartition(":")[2]
        if not count and name != "sbml":
            refuse(f"<{name}> in place of <sbml>", "Export the model as SBML.")
        if name == "externalModelDefinition":
            refuse("an external model definition", "Flatten the model into one file.")
        count, depth = count + 1, depth + 1
        terms.append(0 if name == "apply" else -1)
        # Level 1 has its formulas as text.
        if depth + len(re.findall(r"[-+*/^(,]", attributes.get("formula", ""))) > MOST_DEPTH:
            refuse(f"nesting, or terms in a row, over {MOST_DEPTH:,} deep")
        if count > MOST_ELEMENTS:
            refuse(f"over {MOST_ELEMENTS:,} elements")

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1 + max(terms.pop(), 0)
        if terms[-1] >= 0:
            terms[-1], depth = terms[-1] + 1, depth + 1

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = lambda *_: refuse("a document type declaration", "Delete it.")
    try:
        parser.Parse(path.read_bytes(), True)
    except expat.ExpatError as error:
        construct = f"malformed XML ({expat.ErrorString(error.code)})"
        raise Refusal(construct, error.lineno, _MEND) from None
    except LookupError as error:
        raise Refusal(f"malformed XML ({error})", 1, "Save it as UTF-8.") from None


def _refuse_errors(document: libsbml.SBMLDocument) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        is_harmless = (
            error.getErrorId() in _HARMLESS
            or error.getPackage() in _DRAWING_PACKAGES
            or _HARMLESS_TEXT.search(error.getMessage())
        )
        if (error.isError() or error.isFatal()) and not is_harmless:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            construct = f"invalid SBML ({error.getShortMessage()})"
            raise Refusal(construct, error.getLine(), f"{detail} {_MEND}")


def _refuse_packages(document: libsbml.SBMLDocument) -> None:
    namespaces = document.getNamespaces()
    for uri in map(namespaces.getURI, range(namespaces.getLength())):
        package = re.fullmatch(r"http://www.sbml.org/sbml/level3/version\d+/(\w+)/version\d+", uri)
        if package and package[1] not in _READ_PACKAGES and document.getPackageRequired(uri):
            remedy = "Of the packages that change a model's meaning, only comp is read."
            raise Refusal(f"the package {package[1]!r}", document.getLine(), remedy)


def _flatten(document: libsbml.SBMLDocument) -> None:
    definitions = document.getPlugin("comp").getListOfModelDefinitions()
    models = {model.getId(): model for model in definitions} | {None: document.getModel()}
    parts = {
        name: [part.getModelRef() for part in model.getPlugin("comp").getListOfSubmodels()]
        for name, model in models.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(parts).static_order())
    except graphlib.CycleError as error:
        name = error.args[1][0]
        construct = f"a submodel {name!r} that contains itself"
        raise Refusal(construct, models[name].getLine(), _MEND) from None
    sizes: collections.Counter = collections.Counter()
    for name in (name for name in order if name in models):
        # A copy is renamed once for each level that it lies in.
        inner = sum(sizes[part] + sizes[part] // 4 + 1 for part in parts[name])
        sizes[name] = inner + models[name].getListOfAllElements().getSize()
    if sizes[None] > MOST_FLATTENED:
        construct = f"submodels of over {MOST_FLATTENED:,} parts"
        raise Refusal(construct, document.getModel().getLine(), _LIMIT)
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    status = document.convert(options)
    _refuse_errors(document)
    if status != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise Refusal("submodels that cannot be flattened", document.getModel().getLine(), _MEND)


def read_document(path: Path) -> libsbml.SBMLDocument:
    """Its model lives only as long as it does."""
    _scan(path)
    document = libsbml.readSBMLFromFile(str(path))
    _refuse_packages(document)
    _refuse_errors(document)
    if document.getModel() is None:
        raise Refusal("no <model>", document.getLine(), _MEND)
    plugin = document.getModel().getPlugin("comp")
    if plugin is not None and plugin.getNumSubmodels():
        _flatten(document)
    return document
