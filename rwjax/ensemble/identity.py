"""A description of a run, by which a checkpoint or another host knows whether it is the same run.

It is a short text for each setting, by the setting's dotted name, such as {"model.move.p": "0.5"}. Checkpoints store
it, so its form is part of their format. A field at its default is left out: a class may gain such a field, and its old
descriptions still match.

A function, or an object of no known kind, has a further entry with two digests (`core/fingerprint.py`). That of its
source outlasts a new Python. That of its bytecode serves where the source is not to be had. Either proves it the same.
"""

import dataclasses
import functools
import hashlib
import numbers
import re
import sys
import types
from collections.abc import Iterator, Mapping

import numpy as np
from jax import Array

from ..core.fingerprint import DIGITS, fingerprint, is_defined_in_library, lasting_fingerprint
from ..core.functions import UserFunction
from ..core.libraries import is_installed, public_name
from ..core.mentions import enclosed_values, global_values

Identity = dict[str, str]
Entry = tuple[str, str]
Children = Mapping[str, object] | Mapping[int, object]

# Arrays with more entries than this are given by a digest.
_LISTED = 4
# Parts that lie deeper than this are not listed. A part of a function counts as several levels, so that the list ends
# soon among functions that call each other.
_DEEPEST, _LEVELS_OF_A_FUNCTION = 24, 8
# Double precision holds whole numbers up to here.
_LARGEST_EXACT = 2**53

# How the name of an entry with digests ends, and how its text begins if the digests would leave something out.
_DIGESTS = " (its code and all that it uses)"
UNKNOWN = "unknown because of "
_DIGEST = re.compile(r"(?:source|bytecode) digest \w+")
_PYTHON = re.compile(r"under Python ([\d.]+)")


def identify(**settings: object) -> Identity:
    """A short text for each setting and each of its parts, by their dotted names."""
    return Describer().identify(settings)


def difference(here: Identity, there: Identity) -> str | None:
    """The first setting in which two runs differ, in words, or None if they are the same run."""
    for name in {**here, **there}:
        ours, theirs = here.get(name, "not set"), there.get(name, "not set")
        if name.endswith(_DIGESTS) and _DIGEST.search(ours) and _DIGEST.search(theirs):
            if set(_DIGEST.findall(ours)).isdisjoint(_DIGEST.findall(theirs)):
                return _changed_function(name.removesuffix(_DIGESTS), ours, theirs)
        elif ours != theirs:
            return f"{name} is {theirs} there, and {ours} here"
    return None


def _changed_function(name: str, ours: str, theirs: str) -> str:
    """In words, why two entries have no digest in common."""
    our_python, their_python = _PYTHON.findall(ours), _PYTHON.findall(theirs)
    if our_python != their_python and not ("source" in ours and "source" in theirs):
        return (
            f"{name} ran under Python {their_python[0]} there, and cannot be compared under {our_python[0]}, since "
            "not all of its source is in a file or a notebook"
        )
    return f"{name} has other code there, or uses other values or another version of a library's object"


def unknowable(identity: Identity) -> str | None:
    """A setting that could change without changing the description, and why, in words."""
    for name, text in identity.items():
        if text.startswith(UNKNOWN):
            return f"{name.rpartition(' (')[0]} depends on {text.removeprefix(UNKNOWN)}"
    return None


def has_digests(identity: Identity) -> bool:
    """Whether a description has a function, or an object of no known kind, in the form of this file."""
    return any(name.endswith(_DIGESTS) for name in identity)


class Describer:
    """The walk through a run's settings that lists them."""

    def identify(self, settings: Mapping[str, object]) -> Identity:
        return dict(entry for name, value in settings.items() for entry in self.entries(name, value, 0, True))

    def entries(self, name: str, value: object, depth: int, with_digests: bool) -> Iterator[Entry]:
        """The (name, text) of a value, the entries of its parts, and last its digests, which cover the parts too.

        `depth` is how far the value lies within a setting. `with_digests` is false within a value that has digests.
        """
        if depth > _DEEPEST:
            return
        # A `UserFunction` is the library's wrapper about a user's function, and is described as that function.
        value = value.__wrapped__ if isinstance(value, UserFunction) else value
        text = _plain_text(value)
        if text is not None:
            yield name, text
            return
        text, children = self.text_and_children(value)
        if text is not None:
            yield name, text
        is_digested = with_digests and self.needs_digests(value)
        below = depth + (_LEVELS_OF_A_FUNCTION if callable(value) else 1)
        for key, child in children.items():
            yield from self.entries(f"{name}.{key}", child, below, with_digests and not is_digested)
        if is_digested:
            yield self.digests(name, value)

    def text_and_children(self, value: object) -> tuple[str | None, Children]:
        """The text of a value that is no number, array or string, if it has one, and its parts by name or number."""
        if isinstance(value, Mapping):
            return None, value
        if isinstance(value, tuple | list | range):
            return None, dict(enumerate(value))
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = [field for field in dataclasses.fields(value) if not self.is_at_default(value, field)]
            return type(value).__name__, {field.name: getattr(value, field.name) for field in fields}
        if isinstance(value, functools.partial):
            return None, {"function": value.func, "arguments": value.args, "keywords": value.keywords}
        return self.function_or_object(value)

    def function_or_object(self, value: object) -> tuple[str, Children]:
        """The text of a function or of an unknown object, and the numbers that a user's function takes from outside.

        The digests cover those numbers too. They are listed so that an error can name the one that has changed.
        """
        if not callable(value):
            return type(value).__name__, {}
        if is_installed(value):
            return public_name(value), {}
        if not isinstance(value, types.FunctionType) or is_defined_in_library(value):
            return "a function", {}
        used = global_values(value) | enclosed_values(value)
        return "a function", {name: own for name, own in used.items() if _plain_text(own) is not None}

    def needs_digests(self, value: object) -> bool:
        """Whether the entries of a value and of its parts may leave something out."""
        if not is_container(value) or isinstance(value, functools.partial):
            return True
        # A user's own class may have methods.
        return not is_installed(type(value))

    def digests(self, name: str, value: object) -> Entry:
        by_bytecode = fingerprint(value)
        if by_bytecode.omission:
            return name + _DIGESTS, UNKNOWN + by_bytecode.omission
        text = f"bytecode digest {by_bytecode.digest} under Python {sys.version_info.major}.{sys.version_info.minor}"
        by_source = lasting_fingerprint(value)
        return name + _DIGESTS, text if by_source.omission else f"source digest {by_source.digest}, {text}"

    def is_at_default(self, owner: object, field: dataclasses.Field[object]) -> bool:
        if field.default is dataclasses.MISSING:
            return False
        return self.identify({"": getattr(owner, field.name)}) == self.identify({"": field.default})


def is_container(value: object) -> bool:
    """Whether a value is described by listing its parts."""
    is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return is_record or isinstance(value, Mapping | tuple | list | range | functools.partial)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:DIGITS]


def _plain_text(value: object) -> str | None:
    """The text of a string, a number or an array of numbers, and otherwise None. 1 and 1.0 have the same text."""
    if value is None or isinstance(value, str | bool):
        return repr(value)
    if isinstance(value, numbers.Integral) and abs(int(value)) > _LARGEST_EXACT:
        return str(value)
    is_numeric = isinstance(value, np.ndarray | np.generic | Array) and getattr(value.dtype, "kind", "O") in "biuf"
    if not (is_numeric or isinstance(value, numbers.Real)):
        return None
    values = np.asarray(value, np.float64) + 0.0  # Adding zero turns −0 into 0.
    if values.size <= _LISTED:
        return repr(values.tolist())
    return f"an array of shape {values.shape} with the digest {digest(values.astype('<f8').tobytes())}"
