"""What a user's code refers to, recorded so that a change is seen without tracing it again.

The record holds every global, closure cell, attribute, container and NumPy array that the code
can reach. Whatever cannot be seen into makes it doubtful, and a doubtful record is never current.
"""

import dis
import enum
import functools
import operator
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import jax
import numpy as np

# These are trusted to give the same result for the same arguments.
_LIBRARIES = frozenset(
    """_abc _functools _operator abc builtins cmath collections dataclasses diffrax enum equinox
    functools itertools jax jaxlib jaxorbit jaxtyping lineax math numpy operator optimistix reprlib
    scipy types typing""".split()  # noqa: SIM905
)
# These read files, draw numbers, or reach a variable without naming it.
_UNSEEN = frozenset(
    """__dict__ __getattribute__ __globals__ __import__ attrgetter eval exec fromfile genfromtxt
    getattr globals input load loadmat loadtxt memmap methodcaller modules open rvs
    vars""".split()  # noqa: SIM905
)
_CONSTANTS = (type(None), type(...), int, float, complex, bytes, range, slice, np.number, np.bool_)
_WRAPPED = {
    types.MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    functools.partial: ("func", "args", "keywords"),
}
_BOOKKEEPING = ("__dataclass", "__annotations__", "__abstract", "__orig_", "__signature__")
_MOST_OBJECTS = 4096
_HEAP_TYPE = 1 << 9
_ABSENT = object()

_T = TypeVar("_T")


class Immutable:
    """The base of the library's own values that never change, and need not be looked into."""


def is_library(module: object) -> bool:
    """Whether the module of this name is one of the trusted libraries."""
    return str(module).partition(".")[0] in _LIBRARIES


def cell_value(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def slot_values(value: object) -> list:
    slots = (v for cls in type(value).__mro__ for v in vars(cls).values())
    names = (v.__name__ for v in slots if isinstance(v, types.MemberDescriptorType))
    return [getattr(value, name, _ABSENT) for name in names if not name.startswith("__")]


def _function_parts(function: types.FunctionType) -> list:
    cells = map(cell_value, function.__closure__ or ())
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *cells]


def _entries(mapping: Mapping) -> list:
    return [*mapping, *mapping.values()]


def _is_exported(value: object) -> bool:
    """Whether this is a library's own function or class, and not one made round a user's."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    return is_library(module) and getattr(sys.modules.get(str(module)), str(name), None) is value


def _is_editable(cls: type) -> bool:
    # A class made by `exec` or `type` can carry the name of a library's module.
    is_foreign = _is_exported(cls) and not cls.__module__.startswith("jaxorbit")
    return bool(cls.__flags__ & _HEAP_TYPE) and not is_foreign


def _contents(array: np.ndarray) -> tuple:
    return array.shape, array.dtype, array.tobytes()


class References:
    """All that `root` refers to as of now. `names` are attributes of it that will be read."""

    def __init__(self, root: object, names: Iterable[str] = ()) -> None:
        self._doubtful = False
        self._bindings: list[tuple[Mapping, str, object]] = []
        self._groups: list[tuple[Callable, object, list]] = []
        self._arrays: list[tuple[np.ndarray, tuple]] = []
        self._names = set(names)
        # Of a module or class, only the attributes that some code names are followed.
        self._scopes: list[tuple[Mapping, set[str]]] = []
        self._pending = [root]
        seen = {}
        while self._pending and not self._doubtful:
            if id(value := self._pending.pop()) not in seen:
                seen[id(value)] = value
                self._visit(value)
            self._doubtful |= len(seen) + len(self._pending) > _MOST_OBJECTS
            if not self._pending:
                self._follow_names()

    def are_current(self) -> bool:
        if self._doubtful:
            return False
        for scope, name, value in self._bindings:
            if scope.get(name, _ABSENT) is not value:
                return False
        for read, owner, values in self._groups:
            now = read(owner)
            if len(now) != len(values) or not all(map(operator.is_, now, values)):
                return False
        return all(_contents(array) == contents for array, contents in self._arrays)

    def _bind(self, scope: Mapping, name: str) -> None:
        self._bindings.append((scope, name, scope.get(name, _ABSENT)))
        self._pending.append(scope.get(name))

    def _watch(self, read: Callable[[_T], list], owner: _T) -> None:
        self._groups.append((read, owner, values := read(owner)))
        self._pending += values

    def _follow_names(self) -> None:
        for scope, followed in self._scopes:
            for name in self._names - followed:
                followed.add(name)
                # A library does not gain attributes, so their absence need not be checked.
                if name in scope or not is_library(scope.get("__name__")):
                    self._bind(scope, name)

    def _visit(self, value: object) -> None:
        if isinstance(value, jax.core.Tracer):
            self._doubtful = True
        elif value is _ABSENT or isinstance(
            value, (*_CONSTANTS, str, np.dtype, jax.Array, Immutable)
        ):
            pass
        elif isinstance(value, np.ndarray):
            self._doubtful |= value.dtype.hasobject or isinstance(value, np.ma.MaskedArray)
            self._arrays.append((value, _contents(value)))
        elif isinstance(value, types.ModuleType):
            is_lazy = "__getattr__" in vars(value) and not is_library(value.__name__)
            self._doubtful |= is_lazy or value.__name__ == "numpy.random"
            self._scopes.append((vars(value), set()))
        elif isinstance(value, type):
            self._visit_class(value)
        elif isinstance(value, types.BuiltinFunctionType | types.MethodWrapperType):
            owner = value.__self__
            if isinstance(owner, types.ModuleType):
                self._doubtful |= not is_library(owner.__name__)
            else:
                self._pending.append(owner)
        elif "numpy.random" in str(getattr(value, "__module__", "")):
            self._doubtful = True
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif not isinstance(value, types.CodeType) and not _is_exported(value):
            self._visit_object(value)

    def _visit_function(self, function: types.FunctionType) -> None:
        if not is_library(function.__globals__.get("__name__")):
            self._visit_code(function.__code__, function.__globals__)
            self._scopes.append((vars(function), set()))
        elif _is_exported(function):
            return
        self._watch(_function_parts, function)

    def _visit_code(self, code: types.CodeType, scope: dict) -> None:
        self._names.update(code.co_names)
        self._doubtful |= not _UNSEEN.isdisjoint(code.co_names)
        for instruction in dis.get_instructions(code):
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                self._bind(scope, instruction.argval)
            elif instruction.opname == "IMPORT_NAME":
                self._doubtful |= instruction.argval not in sys.modules
                for name in {instruction.argval, instruction.argval.partition(".")[0]}:
                    self._bind(sys.modules, name)
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                self._visit_code(constant, scope)

    def _visit_class(self, cls: type) -> None:
        own = [base for base in cls.__mro__ if _is_editable(base)]
        # Python calls the special methods, and a library those that its base class declares.
        implied = {name for base in cls.__mro__ if base not in own for name in vars(base)}
        for base in own:
            scope = vars(base)
            self._scopes.append((scope, set()))
            for name, value in scope.items():
                called = name in implied or name.startswith("__")
                if called and not name.startswith(_BOOKKEEPING) and _is_written(value):
                    self._bind(scope, name)

    def _visit_object(self, value: object) -> None:
        cls = type(value)
        self._pending.append(cls)
        wrapped = next((names for kind, names in _WRAPPED.items() if isinstance(value, kind)), ())
        self._pending += [getattr(value, name) for name in wrapped]
        if isinstance(value, dict | types.MappingProxyType):
            self._watch(_entries, value)
        elif isinstance(value, list | set):
            self._watch(list, value)
        elif isinstance(value, tuple | frozenset):
            self._pending += value
        elif isinstance(value, enum.Enum):
            self._pending.append(value.value)
            return
        elif not wrapped and not _is_transparent(cls):
            self._doubtful = True
        if hasattr(value, "__dict__"):
            self._watch(_attributes, value)
        if hasattr(cls, "__slots__"):
            self._watch(slot_values, value)


def _attributes(value: object) -> list:
    return _entries(vars(value))


def _is_written(method: object) -> bool:
    """Whether a class's author wrote this, and not `dataclasses`."""
    code = getattr(method, "__code__", None)
    generated = code is not None and code.co_qualname.startswith("__create_fn__")
    return not generated and (callable(method) or isinstance(method, tuple(_WRAPPED)))


def _is_transparent(cls: type) -> bool:
    """Whether all the state of an instance is in its attributes, and none in compiled code."""
    known = (object, types.SimpleNamespace, types.MemberDescriptorType, np.ufunc)
    compiled = [base for base in cls.__mro__ if base not in known and "__new__" in vars(base)]
    return all(
        isinstance(vars(base)["__new__"], staticmethod)
        or base.__module__.startswith(("jax", "functools"))
        or base.__name__ == "_tuplegetter"
        for base in compiled
    ) and (bool(cls.__flags__ & _HEAP_TYPE) or cls in known or cls.__module__ != "builtins")
