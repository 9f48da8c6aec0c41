"""Telling a library's functions from the user's own. A fingerprint knows the first by name, and looks into the rest."""

import contextlib
import functools
import random
import sys
import types
from pathlib import Path

import numpy as np

# `np.random.rand` and `random.random` are methods of hidden generators, so their names do not say what they return.
_GENERATORS = (np.random.RandomState, random.Random)


def is_installed(value: object) -> bool:
    """Whether this is a library's module, or a class or function that its name alone finds in one."""
    if isinstance(value, types.ModuleType):
        return _is_library(value)
    if isinstance(value, np.ufunc):
        # `np.frompyfunc` names the user's function so.
        return "(vectorized)" not in value.__name__
    if not callable(value) or isinstance(getattr(value, "__self__", None), _GENERATORS):
        return False
    module = sys.modules.get(str(getattr(value, "__module__", None)))
    if module is None or not _is_library(module):
        return False
    return isinstance(value, type) or vars(module).get(str(getattr(value, "__name__", None))) is value


def public_name(value: object) -> str:
    """The dotted name under which users find a library's function or class, such as `scipy.signal.convolve`.

    The last part alone would not do, since `scipy.ndimage.convolve` is another function. Nor would `__module__`, which
    is often a private module that the next version of the library renames.
    """
    name = str(getattr(value, "__name__", None))
    if isinstance(value, np.ufunc):
        # Those of SciPy, and of NumPy before 2.2, do not say where they come from.
        return f"numpy.{name}" if vars(np).get(name) is value else name
    home = str(getattr(value, "__module__", None))
    packages = [part for part in home.split(".") if not part.startswith("_")]
    for length in range(1, len(packages) + 1):
        package = ".".join(packages[:length])
        if package in sys.modules and vars(sys.modules[package]).get(name) is value:
            return f"{package}.{name}"
    return f"{home}.{getattr(value, '__qualname__', name)}"


def _is_library(module: types.ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    if package == "__main__":
        return False
    if package == "rwjax" or package in sys.stdlib_module_names:
        return True
    file = Path(vars(module).get("__file__") or "")
    return not {"site-packages", "dist-packages"}.isdisjoint(file.parts) or _was_put_there_by_pip(package, file)


@functools.lru_cache(maxsize=4096)
def _was_put_there_by_pip(package: str, file: Path) -> bool:
    """Whether a module lies in a folder of any other name that pip has installed into, as with `--target`."""
    return any(package in _packages_in(folder) for folder in file.parents if (folder / package) in file.parents)


@functools.lru_cache(maxsize=64)
def _packages_in(folder: Path) -> frozenset[str]:
    """The packages that pip has installed into a folder. It lists the files of each in a RECORD."""
    names = set[str]()
    for record in folder.glob("*.dist-info/RECORD"):
        with contextlib.suppress(OSError, UnicodeError):
            names.update(line.partition("/")[0] for line in record.read_text(encoding="utf-8").splitlines())
    return frozenset(names)
