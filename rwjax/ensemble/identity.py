"""A description of a run, by which a checkpoint or another host knows whether it is the same run.

Checkpoints store it, so its form is part of their format. A field at its default is left out: a class may gain
such a field, and its old descriptions still match. A function, or an object of no known kind, has a further entry
with its fingerprint. Checkpoints of rwjax 0.1.0 lack those entries, and are known by the rest.
"""

import dataclasses
import functools
import hashlib
import numbers
import types
from collections.abc import Iterator, Mapping

import equinox as eqx
import numpy as np
from jax import Array

from ..core.fingerprint import enclosed, fingerprint, is_installed
from ..core.functions import UserFunction

Identity = dict[str, str]
_LISTED = 4
_DEEPEST = 24
_WHOLE = " (with all that it uses)"
_UNKNOWN, _PLAIN = "unknown because of ", "a plain one"


def identify(**parts: object) -> Identity:
    """A short text for each setting, by its dotted name."""
    return dict(entry for name, part in parts.items() for entry in _entries(name, part, 0, whole=True))


def difference(here: Identity, there: Identity) -> str | None:
    """The first setting in which two runs differ, in words."""
    if _without_fingerprints(there) == there:
        here = _without_fingerprints(here)
    for name in {**here, **there}:
        if here.get(name) != there.get(name):
            return f"{name} is {there.get(name, 'not set')} there, and {here.get(name, 'not set')} here"
    return None


def unknowable(identity: Identity) -> str | None:
    """A setting that could change without changing the description, and why, in words."""
    for name, text in identity.items():
        if name.endswith(_WHOLE) and text.startswith(_UNKNOWN):
            return f"{name.removesuffix(_WHOLE)} depends on {text.removeprefix(_UNKNOWN)}"
    return None


def unconfirmed(here: Identity, there: Identity) -> list[str]:
    """The settings that an older description, which has no fingerprints, says too little of."""
    lacking = [name for name in here if name.endswith(_WHOLE) and name not in there]
    return [name.removesuffix(_WHOLE) for name in lacking if not here[name].startswith(_PLAIN)]


def _without_fingerprints(identity: Identity) -> Identity:
    return {name: text for name, text in identity.items() if not name.endswith(_WHOLE)}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _holds_numbers(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic | Array) and getattr(value.dtype, "kind", "O") in "biuf"


def _numbers(value: object) -> str:
    values = np.asarray(value, np.float64) + 0.0
    if values.size <= _LISTED:
        return repr(values.tolist())
    return f"an array of shape {values.shape} with the digest {_digest(values.astype('<f8').tobytes())}"


def _entries(name: str, value: object, depth: int, whole: bool = False) -> Iterator[tuple[str, str]]:
    """With `whole`, the outermost functions and unknown objects are followed by their fingerprints."""
    children: Mapping[str, object] | Mapping[int, object] = {}
    value = value.__wrapped__ if isinstance(value, UserFunction) else value
    opaque = callable(value) and not is_installed(type(value) if dataclasses.is_dataclass(value) else value)
    if depth > _DEEPEST:
        return
    if value is None or isinstance(value, str | bool):
        yield name, repr(value)
    elif isinstance(value, numbers.Integral) and abs(int(value)) > 2**53:
        yield name, str(value)
    elif isinstance(value, numbers.Real) or _holds_numbers(value):
        yield name, _numbers(value)
    elif isinstance(value, Mapping):
        children = value
    elif isinstance(value, tuple | list | range):
        children = dict(enumerate(value))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield name, type(value).__name__
        children = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if not _at_default(value, f)}
    elif isinstance(value, functools.partial):
        children = {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    elif isinstance(value, types.FunctionType):
        yield name, f"a function with the digest {_digest(repr(_code(value.__code__)).encode())}"
        children = _captured(value)
    else:
        yield name, getattr(value, "__name__", type(value).__name__)
        opaque = not is_installed(value)
    for key, child in children.items():
        yield from _entries(f"{name}.{key}", child, depth + (8 if callable(value) else 1), whole and not opaque)
    if whole and opaque:
        digest, obstacle = fingerprint(value)
        yield (
            name + _WHOLE,
            _UNKNOWN + obstacle if obstacle else f"{_PLAIN if _is_plain(value) else 'one'} with the digest {digest}",
        )


def _is_plain(value: object) -> bool:
    """Whether it is a function of numbers, arrays and libraries alone, which its other entries describe."""
    if not isinstance(value, types.FunctionType):
        return False
    code = value.__code__
    used = [*_captured(value).values(), *(value.__globals__.get(name) for name in code.co_names)]
    return not any(isinstance(constant, types.CodeType) for constant in code.co_consts) and all(
        leaf is None or isinstance(leaf, str | numbers.Real) or eqx.is_array(leaf) or is_installed(leaf)
        for item in used
        for leaf in (item if isinstance(item, tuple | list) else [item])
    )


def _at_default(owner: object, field: dataclasses.Field[object]) -> bool:
    if field.default is dataclasses.MISSING:
        return False
    return list(_entries("", getattr(owner, field.name), 0)) == list(_entries("", field.default, 0))


def _code(code: object) -> object:
    if isinstance(code, types.CodeType):
        return code.co_code, code.co_names, [_code(constant) for constant in code.co_consts]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


def _captured(function: types.FunctionType) -> dict[str, object]:
    """What a function takes from outside itself: defaults, enclosing variables, and global numbers and functions."""
    code = function.__code__
    used = {name: function.__globals__[name] for name in code.co_names if name in function.__globals__}
    own = {
        name: value
        for name, value in used.items()
        if not callable(value) or getattr(value, "__module__", None) == function.__module__
    }
    return own | enclosed(function) | {"defaults": function.__defaults__ or ()} | (function.__kwdefaults__ or {})
