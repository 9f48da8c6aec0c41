"""Rebuilding modules, dicts, tuples and lists without their constructors, whose checks may be what is calling."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar, cast

import equinox as eqx

Tree = TypeVar("Tree")
Kind = TypeVar("Kind")
# Whether to look into a field of a module.
Enters = Callable[[eqx.Module, dataclasses.Field[object]], bool]


def children_of(node: object, enters: Enters) -> Mapping[Hashable, object]:
    """The parts of a module, a dict, a tuple or a list, by field, key or index. Anything else has none."""
    if isinstance(node, eqx.Module):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node) if enters(node, field)}
    if isinstance(node, tuple | list):
        return dict(enumerate(node))
    return node if isinstance(node, dict) else {}


def with_children(node: Tree, changed: Mapping[Hashable, object]) -> Tree:
    """A copy of a node with some of its `children_of` replaced."""
    if not changed:
        return node
    if isinstance(node, dict):
        return cast(Tree, {**node, **changed})
    if isinstance(node, tuple | list):
        rebuild = getattr(node, "_make", type(node))  # A named tuple is made from its items by `_make`.
        return rebuild(changed.get(k, old) for k, old in enumerate(node))
    node = copy.copy(node)
    for name, value in changed.items():
        object.__setattr__(node, str(name), value)
    return node


def replaced(
    tree: Tree, kind: type[Kind], function: Callable[[Kind], object], enters: Enters = lambda *_: True
) -> Tree:
    """The tree with `function` applied to each part of a kind. What holds no such part is not copied."""
    if isinstance(tree, kind):
        return cast(Tree, function(tree))
    changed = {}
    for key, old in children_of(tree, enters).items():
        new = replaced(old, kind, function, enters)
        if new is not old:
            changed[key] = new
    return with_children(tree, changed)
