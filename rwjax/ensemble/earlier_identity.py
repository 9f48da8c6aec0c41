"""How the releases before 0.3.0 described functions, which is needed only to know their files.

They hashed bytecode, so their files with functions match only under the Python that wrote them. The second release
added an entry with a fingerprint of all that a function uses. Every detail here decides a stored digest, so none may
change: tests/release/test_functions.py holds them.

A description has a short text for each of a run's settings, by its dotted name. A fingerprint is a digest made by a
`Walk` through a value and its parts, and its `omission` names anything that it could not cover.
"""

import dataclasses
import numbers
import re
import sys
import types
from collections.abc import Iterable, Iterator, Mapping

import equinox as eqx

from ..core.fingerprint import HIDES_NAMES, READS_A_FILE, Walk, is_defined_in_library
from ..core.libraries import is_installed
from ..core.mentions import enclosed_values, global_values, mentions, nested_code
from .identity import UNKNOWN, Children, Describer, Entry, Identity, digest, has_digests, identify, is_container

# How the name of an entry with a fingerprint ends, and how its text begins if the other entries say as much.
_FINGERPRINT = " (with all that it uses)"
_PLAIN = "a plain one"
_BOOKKEEPING = re.compile(r"__(dict|weakref|doc|firstlineno|slotnames|annotat\w+|dataclass_\w+|orig_bases)__|_abc_impl")


def identify_like(stored: Identity, settings: Mapping[str, object]) -> tuple[Identity, list[str]]:
    """A description of the settings in the form of a stored one, and the settings of which that form says too little.

    Without functions or unknown objects, every release has the same form.
    """
    if has_digests(stored):
        return identify(**settings), []
    identity = _EarlierDescriber().identify(settings)
    if any(name.endswith(_FINGERPRINT) for name in stored):
        return identity, []
    fingerprints = {name: identity.pop(name) for name in list(identity) if name.endswith(_FINGERPRINT)}
    unconfirmed = [name for name, text in fingerprints.items() if not text.startswith(_PLAIN)]
    return identity, [name.removesuffix(_FINGERPRINT) for name in unconfirmed]


def has_bytecode(stored: Identity) -> bool:
    """Whether a stored description is an earlier one that may hold only under the Python that wrote it."""
    return any(name.endswith(_FINGERPRINT) or text.startswith("a function with the") for name, text in stored.items())


class _EarlierDescriber(Describer):
    def function_or_object(self, value: object) -> tuple[str, Children]:
        if isinstance(value, types.FunctionType):
            return f"a function with the digest {digest(repr(_bytecode(value.__code__)).encode())}", _captured(value)
        return getattr(value, "__name__", type(value).__name__), {}

    def needs_digests(self, value: object) -> bool:
        if is_container(value) and not callable(value):
            return False
        is_record = is_container(value) and dataclasses.is_dataclass(value)
        return not is_installed(type(value) if is_record else value)

    def digests(self, name: str, value: object) -> Entry:
        found = _EarlierWalk().fingerprint(value)
        if found.omission:
            return name + _FINGERPRINT, UNKNOWN + found.omission
        return name + _FINGERPRINT, f"{_PLAIN if _is_plain(value) else 'one'} with the digest {found.digest}"

    def is_at_default(self, owner: object, field: dataclasses.Field[object]) -> bool:
        if field.default is dataclasses.MISSING:
            return False
        given, default = getattr(owner, field.name), field.default
        return list(self.entries("", given, 0, False)) == list(self.entries("", default, 0, False))


class _EarlierWalk(Walk):
    def kind(self, value: object) -> str:
        return type(value).__name__

    def library_name(self, value: object) -> str:
        return getattr(value, "__name__", "")

    def function(self, function: types.FunctionType) -> Iterable[object]:
        """The parts of a function to hash. The names, modules and file readers in its code are noted for later."""
        code = function.__code__
        held = [function.__defaults__, function.__kwdefaults__, enclosed_values(function), vars(function)]
        if is_defined_in_library(function):
            return [code.co_name, *held]
        mentioned = mentions(code)
        self.names |= mentioned.names | set(_outermost_texts(code))
        self.modules += [sys.modules[name] for name in mentioned.imports if sys.modules.get(name) is not None]
        self.file_reader = min(filter(READS_A_FILE.fullmatch, code.co_names), default=self.file_reader)
        if hiding := HIDES_NAMES.intersection(mentioned.variables).difference(function.__globals__):
            self.omission = f"a call of {min(hiding)}"
        return [code, *held, global_values(function)]

    def bytecode(self, code: types.CodeType) -> Iterable[object]:
        counts = code.co_argcount, code.co_kwonlyargcount
        return code.co_code, code.co_consts, code.co_names, code.co_varnames, code.co_freevars, counts

    def members(self, own_class: type) -> object:
        return {name: member for name, member in vars(own_class).items() if not _BOOKKEEPING.fullmatch(name)}

    def shortcut(self, value: object) -> list[object] | None:
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()) and is_installed(type(value)):
            return [{name: own for name, own in vars(value).items() if callable(own) or name == "otypes"}]
        return None

    def attributes_used(self, module: types.ModuleType) -> Iterable[str]:
        return self.names.intersection(vars(module))


def _outermost_texts(code: types.CodeType) -> Iterator[str]:
    """The strings in some code and in the functions nested in it, but for those in tuples and sets."""
    yield from (constant for constant in code.co_consts if isinstance(constant, str))
    for inner in nested_code(code):
        yield from _outermost_texts(inner)


def _bytecode(code: object) -> object:
    """Some code, or one of its constants, as plain values whose `repr` is the same in every process."""
    if isinstance(code, types.CodeType):
        return code.co_code, code.co_names, [_bytecode(constant) for constant in code.co_consts]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


def _captured(function: types.FunctionType) -> dict[str, object]:
    """What a function takes from outside itself: defaults, enclosing variables, and global numbers and functions."""
    used = {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}
    own = {
        name: value
        for name, value in used.items()
        if not callable(value) or getattr(value, "__module__", None) == function.__module__
    }
    defaults = {"defaults": function.__defaults__ or ()} | (function.__kwdefaults__ or {})
    return own | enclosed_values(function) | defaults


def _is_plain(value: object) -> bool:
    """Whether it is a function of numbers, arrays and libraries alone, which its other entries describe."""
    if not isinstance(value, types.FunctionType) or nested_code(value.__code__):
        return False
    used = [*_captured(value).values(), *(value.__globals__.get(name) for name in value.__code__.co_names)]
    leaves = [leaf for item in used for leaf in (item if isinstance(item, tuple | list) else [item])]
    return all(
        leaf is None or isinstance(leaf, str | numbers.Real) or eqx.is_array(leaf) or is_installed(leaf)
        for leaf in leaves
    )
