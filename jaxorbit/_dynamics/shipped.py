"""Modules whose class came by value from another process, as `joblib` sends one from a notebook.

`cloudpickle` makes such a class empty and fills it in afterwards, by when Equinox has registered
it with no fields. Its parameters would then fall back to their defaults without a word.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree


def _instance(cls: type, attributes: dict) -> object:
    instance: object = object.__new__(cls)
    vars(instance).update(attributes)
    return instance


@functools.lru_cache(maxsize=1024)
def _replacement(cls: Any) -> type | None:
    """A subclass that has all the fields, if `cls` has lost some."""
    if not issubclass(cls, eqx.Module):
        return None
    names = dict.fromkeys((field.name for field in dataclasses.fields(cls)), 0)
    if names.keys() <= vars(jax.tree.map(lambda v: v, _instance(cls, names))).keys():
        return None
    return type(cls)(cls.__name__, (cls,), {"__module__": cls.__module__})


def _has_lost_fields(node: object) -> bool:
    cls: type = type(node)
    return _replacement(cls) is not None


def _mended(node: object) -> object:
    cls: type = type(node)
    whole = _replacement(cls)
    return node if whole is None else _instance(whole, with_all_fields(vars(node)))


def has_lost_fields(treedef: PyTreeDef) -> bool:
    node = treedef.node_data()
    if node is None:
        return False
    return _replacement(node[0]) is not None or any(
        [has_lost_fields(child) for child in treedef.children() if child.node_data()]
    )


def with_all_fields(tree: PyTree) -> PyTree:
    leaves, treedef = jax.tree.flatten(tree, _has_lost_fields)
    if not any(map(_has_lost_fields, leaves)):
        return tree
    return jax.tree.unflatten(treedef, map(_mended, leaves))
