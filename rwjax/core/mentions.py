"""What a function's code mentions outside itself, as its bytecode tells."""

import contextlib
import dis
import functools
import itertools
import types
from collections.abc import Iterator
from typing import NamedTuple


class Mentions(NamedTuple):
    """The names and texts in some code, and in the functions nested in it."""

    variables: tuple[str, ...]  # global variables and built-ins
    imports: tuple[str, ...]  # modules that it imports as it runs
    attributes: frozenset[tuple[str | None, str]]  # each after the global variable that it is read from, or None
    names: frozenset[str]  # all of those three kinds
    texts: frozenset[str]  # its strings, also those in tuples and sets


@functools.lru_cache(maxsize=1024)
def mentions(code: types.CodeType) -> Mentions:
    instructions = list(dis.get_instructions(code))
    variables = {one.argval for one in instructions if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imports = {one.argval for one in instructions if one.opname == "IMPORT_NAME"}
    attributes = set(_attributes_in(instructions))
    names, texts = set(code.co_names), set(_texts_in(code.co_consts))
    for inner in map(mentions, nested_code(code)):
        variables.update(inner.variables)
        imports.update(inner.imports)
        attributes.update(inner.attributes)
        names.update(inner.names)
        texts.update(inner.texts)
    return Mentions(
        tuple(sorted(variables)), tuple(sorted(imports)), frozenset(attributes), frozenset(names), frozenset(texts)
    )


def nested_code(code: types.CodeType) -> list[types.CodeType]:
    """The code of the functions, classes and generator expressions that are defined directly in some code."""
    return [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]


def global_values(function: types.FunctionType) -> dict[str, object]:
    """The global variables that a function uses, by name."""
    names = mentions(function.__code__).variables
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def enclosed_values(function: types.FunctionType) -> dict[str, object]:
    """The variables of enclosing functions that a function uses, if they have been given a value."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            values[name] = cell.cell_contents
    return values


def _attributes_in(instructions: list[dis.Instruction]) -> Iterator[tuple[str | None, str]]:
    """`jax.random.normal` gives ("jax", "random") and (None, "normal")."""
    for before, instruction in itertools.pairwise(instructions):
        if instruction.opcode in dis.hasname and instruction.opname not in ("LOAD_GLOBAL", "LOAD_NAME"):
            # In `(a if c else b).name` the attribute follows `b`, but a jump leads to it from `a` too.
            follows_global = before.opname == "LOAD_GLOBAL" and not instruction.is_jump_target
            is_read = instruction.opname in ("LOAD_ATTR", "LOAD_METHOD")
            yield before.argval if follows_global and is_read else None, instruction.argval


def _texts_in(constant: object) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _texts_in(item)
