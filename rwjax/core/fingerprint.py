"""A digest of a value and of all that it can reach: for a function, its code and whatever it uses.

No program can tell whether any two functions compute the same. So the digest errs on one side: a harmless change may
alter it, and what could alter a result must. What cannot be looked into is reported as an omission.

The user's code is read in one of two ways. Bytecode is always at hand and quick to read, and differs from one Python to
the next. The source (`syntax.py`) is the same under all. Either way, a library's functions are known by name, and not
by their code, so that the digest outlasts the library's version too.
"""

import dataclasses
import functools
import hashlib
import inspect
import io
import os
import re
import sys
import types
from collections.abc import Iterable, Iterator, Mapping, Set
from pathlib import PurePath
from typing import NamedTuple

import jax
import numpy as np

from .libraries import is_installed, public_name
from .mentions import enclosed_values, global_values, mentions
from .syntax import syntax_of

# Values that their `repr` describes in full.
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(Ellipsis))
# Calls whose result depends on a file.
READS_A_FILE = re.compile(r"open|open_data(set|array)|load|load(txt|mat|_dataset)|genfromtxt|fromfile|imread|read_\w+")
# Calls that reach values by names that are made as the code runs.
HIDES_NAMES = frozenset({"globals", "eval", "exec", "input", "__import__"})
# With these, code can reach an attribute that it does not name.
_REACHES_ANY_ATTRIBUTE = frozenset({"getattr", "hasattr", "vars", "__dict__", "attrgetter", "methodcaller"})
# What Python, abc, dataclasses and typing note in a class, which no method computes with.
_BOOKKEEPING = re.compile(
    r"__(dict|weakref|doc|module|firstlineno|static_attributes|slotnames|annotat\w+|dataclass_\w+|orig_bases)__|_abc_impl"
)
# A walk through more objects than this would take many seconds.
_MOST_OBJECTS = 3_000_000
# A longer text is no path, on any system.
_LONGEST_PATH = 4096
# The hexadecimal digits of SHA-256 that are kept. Two values share them by chance once in 10¹⁹.
DIGITS = 16


class Fingerprint(NamedTuple):
    """A digest, and in words what it leaves out, if anything. With an omission, equal digests prove nothing."""

    digest: str
    omission: str | None


def fingerprint(value: object) -> Fingerprint:
    """The digest of `value` as it is now, with code read as bytecode. It is the same in every process of one Python."""
    return Walk().fingerprint(value)


def lasting_fingerprint(value: object) -> Fingerprint:
    """The digest of `value` as it is now, with code read from its source. It is the same under every Python."""
    return _SourceWalk().fingerprint(value)


class _Circle(Exception):
    """A set was reached from one of its own items, so they cannot be put in order."""


class Walk:
    """One walk through a value, its parts, their parts and so on, which feeds all that it meets to one hash.

    The items of a set are put in order by walks of their own. `sorting` has the `id` of each set for which this is one.
    """

    def __init__(self, sorting: tuple[int, ...] = ()) -> None:
        self.sorting = sorting
        self.hash = hashlib.sha256()
        self.omission: str | None = None
        # By its `id`, the number of each object met. The object is held, so that no later one can take its address.
        self.seen: dict[int, tuple[int, object]] = {}
        # The modules met, and the attributes that the code reads, each of one module or, with None, perhaps of any.
        self.modules: list[types.ModuleType] = []
        self.attributes: set[tuple[types.ModuleType | None, str]] = set()
        # Every name in the code.
        self.names: set[str] = set()
        # The strings met, and a call in the code that reads a file. Together they say which files matter.
        self.texts: set[str] = set()
        self.file_reader: str | None = None

    def fingerprint(self, value: object) -> Fingerprint:
        self.visit(value)
        self.visit_modules()
        self.visit_surroundings()
        self.visit_files()
        return Fingerprint(self.hash.hexdigest()[:DIGITS], self.omission)

    def write(self, *parts: object) -> None:
        self.hash.update(repr(parts).encode(errors="backslashreplace"))

    def visit(self, root: object) -> None:
        """Hash a value and all its parts, depth first. An object that is met again is hashed by its number."""
        pending = [root]
        while pending:
            value = pending.pop()
            if type(value) in _PLAIN:
                # Python refuses to write a very long integer in decimals.
                self.write(hex(value) if type(value) is int else value, type(value).__name__)
                if isinstance(value, str) and len(value) < _LONGEST_PATH:
                    self.texts.add(value)
                continue
            if id(value) in self.seen:
                self.write("again", self.seen[id(value)][0])
                continue
            if len(self.seen) > _MOST_OBJECTS:
                self.omission = "too many objects"
                return
            # Whether two equal tuples are one object is an accident of the compiler.
            if not isinstance(value, tuple | frozenset):
                self.seen[id(value)] = len(self.seen), value
            kind, parts = self.kind_and_parts(value)
            self.write(kind, len(parts))
            pending += reversed(parts)

    def kind(self, value: object) -> str:
        """What is hashed of a value's type. A library's function may be of another type in its next version."""
        return "installed" if is_installed(value) else type(value).__name__

    def kind_and_parts(self, value: object) -> tuple[str, list[object]]:
        """A value that cannot be looked into has no parts, and is noted as an omission."""
        try:
            return self.kind(value), list(self.parts(value))
        except _Circle:
            if self.sorting:
                raise
            self.omission = "a set whose items lead back to it"
        except Exception:  # Users' objects can refuse in any way.
            self.omission = f"a {type(value).__name__}"
        return type(value).__name__, []

    def parts(self, value: object) -> Iterable[object]:
        """What a value is made of. A module or a library's function, for which `is_installed` holds, gives its name."""
        if type(value) is tuple or type(value) is list:
            return value
        if type(value) in (dict, types.MappingProxyType, type(os.environ)) and isinstance(value, Mapping):
            return (part for item in value.items() for part in item)
        if isinstance(value, set | frozenset):
            return self.in_order(value)
        if type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic | jax.Array):
            return self.array(value)
        if isinstance(value, types.ModuleType):
            self.modules.append(value)
            return [value.__name__]
        if is_installed(value) and hasattr(value, "__name__"):
            return [self.library_name(value), *self.library_settings(value)]
        if isinstance(value, types.FunctionType):
            return self.function(value)
        if isinstance(value, types.CodeType):
            return self.bytecode(value)
        if isinstance(value, type):
            return [value.__bases__, self.members(value)]
        return self.instance(value)

    def in_order(self, items: Set[object]) -> list[object]:
        """The items of a set in the order of their digests. Its own order changes from one process to the next."""
        if id(items) in self.sorting:
            raise _Circle

        def place(item: object) -> str:
            if type(item) in _PLAIN:
                return repr(item)
            return type(self)((*self.sorting, id(items))).fingerprint(item).digest

        return sorted(items, key=place)

    def array(self, value: object) -> Iterable[object]:
        """Hash an array of numbers at once. Only one of objects or of strings has parts."""
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return [str(value.dtype), jax.random.key_data(value)]
        array = np.asarray(value)
        self.write(str(array.dtype), array.shape, getattr(value, "weak_type", False))
        if array.dtype.hasobject or array.dtype.kind in "UT":
            return array.ravel().tolist()
        self.hash.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return ()

    def library_name(self, value: object) -> str:
        return public_name(value)

    def library_settings(self, value: object) -> Iterator[object]:
        """The public numbers that a library's function reads from its module, where a user may set them."""
        if isinstance(value, types.FunctionType):
            for name, setting in global_values(value).items():
                if not name.startswith("_") and isinstance(setting, int | float | np.ndarray):
                    yield setting

    def function(self, function: types.FunctionType) -> Iterable[object]:
        """A function's code, its defaults, and the variables that it takes from outside.

        What the code mentions is noted on the way, so that the attributes of modules and the files that it reads are
        hashed afterwards. `mentions` lists the names, strings and (variable, attribute) pairs in some bytecode.
        """
        code = function.__code__
        # `enclosed_values` are the variables that it uses of enclosing functions, and `global_values` the global ones.
        held = [function.__defaults__, function.__kwdefaults__, enclosed_values(function), vars(function)]
        if is_defined_in_library(function) and code.co_name != "<lambda>":
            # A library's wrapper, such as that of `vmap`, holds the user's function. Its code changes with its version.
            # So it is known by its name, which a lambda lacks.
            return [function.__globals__["__name__"], code.co_qualname, *held]
        mentioned = mentions(code)
        for variable, attribute in mentioned.attributes:
            owner = function.__globals__.get(variable) if variable else None
            self.attributes.add((owner if isinstance(owner, types.ModuleType) else None, attribute))
        self.names |= mentioned.names
        self.texts |= mentioned.texts
        self.modules += _imported_by(function)
        self.file_reader = min(filter(READS_A_FILE.fullmatch, mentioned.names), default=self.file_reader)
        if hiding := HIDES_NAMES.intersection(mentioned.variables).difference(function.__globals__):
            self.omission = f"a call of {min(hiding)}"
        return [self.code_of(function), *held, global_values(function)]

    def code_of(self, function: types.FunctionType) -> object:
        return function.__code__

    def bytecode(self, code: types.CodeType) -> Iterable[object]:
        """All of some code but its name and its place in a file, with the version of Python that gives it a meaning."""
        instructions = sys.implementation.cache_tag, code.co_code, code.co_exceptiontable
        names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
        arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
        return instructions, code.co_consts, names, arguments, code.co_flags & ~inspect.CO_NESTED

    def members(self, own_class: type) -> object:
        """The methods and attributes of a user's class.

        Each Python writes other methods for a dataclass or a named tuple, so those are known by what they come from.
        """
        members = {
            name: member
            for name, member in vars(own_class).items()
            if not _BOOKKEEPING.fullmatch(name) and not _is_generated(member)
        }
        if options := vars(own_class).get("__dataclass_params__"):
            fields = vars(own_class)["__dataclass_fields__"].values()
            return members, (options.init, options.eq, options.order), [_field_settings(field) for field in fields]
        if issubclass(own_class, tuple) and "_fields" in members:
            own = {name: member for name, member in members.items() if name not in members["_fields"]}
            return own, getattr(own_class.__new__, "__defaults__", None)
        return members

    def instance(self, value: object) -> Iterable[object]:
        """The parts of an object that is no container, array, module, function or class."""
        if isinstance(value, types.MethodType | types.BuiltinMethodType):
            # A bound method is its function and its owner. That of a random generator depends on the owner's state too.
            owner = value.__self__
            state = owner.get_state() if isinstance(owner, np.random.RandomState) else None
            function = getattr(value, "__func__", None)
            return [function if isinstance(function, types.FunctionType) else value.__name__, owner, state]
        if value is getattr(np.random.random, "__self__", None):
            # Every distribution of SciPy holds NumPy's global generator, whose state matters only to one that draws.
            return ()
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property | functools.cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
            return [value.__name__]
        if isinstance(value, io.IOBase) and not value.closed and not value.readable():
            return ()  # A log that is only written to changes no result.
        if (parts := self.shortcut(value)) is not None or (parts := _table_or_spline(value)) is not None:
            return parts
        return self.recipe(value)

    def shortcut(self, value: object) -> list[object] | None:
        """The parts of a library's object whose insides change with its use or with the version. Else None."""
        if isinstance(value, PurePath):
            return [os.fspath(value)]
        if isinstance(value, np.vectorize):
            return [value.pyfunc, value.otypes, value.excluded, value.signature]
        if "__wrapped__" in getattr(value, "__dict__", ()) and is_installed(type(value)):
            # The wrappers of `jax.jit`, `numba.njit` and `functools.cache` compute just what their function does.
            is_compiled = isinstance(value, jax.stages.Wrapped) or type(value).__module__.startswith("numba.")
            if is_compiled or hasattr(value, "cache_info"):
                return [vars(value)["__wrapped__"]]
        return None

    def recipe(self, value: object) -> Iterable[object]:
        """What `copy` would rebuild an object from. A user's class may leave attributes out of that."""
        recipe = value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [recipe, getattr(value, "__dict__", None)]
        parts = [list(part) if isinstance(part, Iterator) else part for part in recipe]
        has_own_state = not is_installed(type(value)) and isinstance(getattr(value, "__dict__", None), Mapping)
        return [type(value), *parts, vars(value) if has_own_state else None]

    def attributes_used(self, module: types.ModuleType) -> Iterable[str]:
        """The attributes of a module that the code met so far may read."""
        names = {name for owner, name in self.attributes if owner is None or owner is module}
        if not self.names.isdisjoint(_REACHES_ANY_ATTRIBUTE):
            # Of a library, take those that some string names. Of the user's own module, take all.
            names |= self.texts if is_installed(module) else {name for name in vars(module) if name[:2] != "__"}
        return names.intersection(vars(module))

    def visit_modules(self) -> None:
        """Hash the attributes of modules that the code uses. They may lead to more code and more modules."""
        done: set[tuple[str, str]] = set()
        while wanted := {
            (module.__name__, name): module
            for module in self.modules
            for name in self.attributes_used(module)
            if (module.__name__, name) not in done
        }:
            for key in sorted(wanted):
                done.add(key)
                self.visit_attribute(wanted[key], key[1])

    def visit_attribute(self, module: types.ModuleType, name: str) -> None:
        value = vars(module)[name]
        # Of a library's submodule or function, the code that names it is in the digest already.
        if is_installed(module) and isinstance(value, types.ModuleType):
            self.modules.append(value)
        elif is_installed(module) and callable(value) and not hasattr(value, "__self__"):
            if settings := list(self.library_settings(value)):
                self.visit(settings)
        else:
            self.visit(((module.__name__, name), value))

    def visit_surroundings(self) -> None:
        """Hash NumPy's global generator if the code draws from SciPy, and the environment variables that it reads."""
        if "rvs" in self.names:
            self.visit(np.random.get_state())
        if "getenv" in self.names:
            self.visit([os.environ.get(text) for text in sorted(self.texts) if text.isidentifier()])

    def visit_files(self) -> None:
        """If some code reads a file, hash the content of each file that a string or a path names."""
        if self.file_reader is None:
            return
        paths = [os.fspath(value) for _, value in self.seen.values() if isinstance(value, os.PathLike)]
        files = sorted(filter(os.path.isfile, {*self.texts, *paths}))
        try:
            for file in files:
                with open(file, "rb") as content:
                    self.write(hashlib.file_digest(content, "sha256").hexdigest())
        except OSError:
            files = []
        if not files:
            self.omission = f"a call of {self.file_reader}"


class _SourceWalk(Walk):
    def code_of(self, function: types.FunctionType) -> object:
        syntax = syntax_of(function)
        if syntax is None:
            self.omission = "code whose source is not to be had"
        return syntax


def is_defined_in_library(function: types.FunctionType) -> bool:
    """Whether a function's code is a library's, though it may bear the name of a user's function that it wraps."""
    home = sys.modules.get(function.__globals__.get("__name__", ""))
    return home is not None and vars(home) is function.__globals__ and is_installed(home)


def _imported_by(function: types.FunctionType) -> list[types.ModuleType]:
    """The modules that a function may import as it runs. `from .a import b` is relative to a package above it."""
    packages = str(function.__globals__.get("__package__") or "").split(".")
    names = set[str]()
    for name in mentions(function.__code__).imports:
        names |= {name, name.partition(".")[0]}
        names |= {".".join([*packages[:length], name]).strip(".") for length in range(1, len(packages) + 1)}
    return [sys.modules[name] for name in sorted(names) if sys.modules.get(name) is not None]


def _is_generated(member: object) -> bool:
    """Whether a member of a class is a method that `dataclass` or `namedtuple` wrote."""
    function = getattr(member, "__func__", member)
    function = inspect.unwrap(function) if isinstance(function, types.FunctionType) else function
    if not isinstance(function, types.FunctionType):
        return False
    home, name = function.__globals__.get("__name__", ""), function.__code__.co_qualname
    if home == "dataclasses" or name.startswith("__create_fn__."):
        return True
    return home.startswith("namedtuple_") or (home == "collections" and name.startswith("namedtuple."))


def _field_settings(field: dataclasses.Field[object]) -> tuple[object, ...]:
    defaults = [() if own is dataclasses.MISSING else (own,) for own in (field.default, field.default_factory)]
    return field.name, *defaults, field.init, field.compare, field.kw_only is True, field.metadata


def _table_or_spline(value: object) -> list[object] | None:
    """The parts of the objects of pandas and SciPy whose memory holds more than their meaning. Else None."""
    if (pandas := sys.modules.get("pandas")) and type(value) in (pandas.DataFrame, pandas.Series):
        # How pandas groups the columns in memory changes as they are used.
        table = pandas.DataFrame(value)
        columns = [column.array for _, column in table.items()]
        return [table.index, table.columns, *columns, getattr(value, "attrs", {})]
    if (scipy := sys.modules.get("scipy.interpolate")) and isinstance(value, scipy.UnivariateSpline):
        # It keeps work space that was never set.
        return [value.get_knots(), value.get_coeffs(), value.ext]
    return None
