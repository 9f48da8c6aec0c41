"""`jit` for the library's own functions, which keeps only the programs that were used last.

JAX keeps thousands of programs for a function. Each holds megabytes, and dozens of the memory mappings of which Linux
allows a process about 65,000. So a loop over models of different shapes would end with the process being aborted.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, ParamSpec, TypeVar, cast

import equinox as eqx
import jax

from . import quotas
from .alternatives import form

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# How many programs are kept. An ensemble has one, and a solve about five.
KEPT = 64
# While the process has fewer mappings than this to spare, only the programs of a job or two are kept.
_SPARE_MAPPINGS, _FEWEST_KEPT = 5000, 10

_lock = threading.Lock()
# A jitted function for each function and `form` of its arguments, which is their structure, shapes, types and static
# values. The one that was used last comes last.
_programs: OrderedDict[Hashable, Callable[..., object]] = OrderedDict()
_shapes: OrderedDict[Hashable, object] = OrderedDict()


class bounded_jit(Generic[Arguments, Result]):
    """As `equinox.filter_jit`, for a function that is not a method. Its programs count towards `KEPT`."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return cast(Result, _jitted(self._function, (args, kwargs))(*args, **kwargs))

    def lower(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> jax.stages.Lowered:
        return cast(jax.stages.Wrapped, _jitted(self._function, (args, kwargs))).lower(*args, **kwargs)


def shapes_from(function: Callable[..., Result], *args: object) -> Result:
    """As `equinox.filter_eval_shape`, which takes milliseconds. The answers for the last `KEPT` forms are kept."""
    key = (function, jax.config.values["jax_enable_x64"], form(args))
    with _lock:
        found = _shapes.pop(key, None)
    if found is None:
        found = eqx.filter_eval_shape(function, *args)
    with _lock:
        _shapes[key] = found
        if len(_shapes) > KEPT:
            _shapes.popitem(last=False)
    return cast(Result, found)


def _jitted(function: Callable[..., object], arguments: object) -> Callable[..., object]:
    """The jitted function for this form of arguments, which now counts as the one used last."""
    key = (function, form(arguments))
    with _lock:
        _programs[key] = program = _programs.pop(key, None) or _new_program(function)
    return program


def _new_program(function: Callable[..., object]) -> Callable[..., object]:
    """A jitted copy of a function, after freeing the oldest programs to make room for it."""
    most = KEPT if quotas.spare_mappings() > _SPARE_MAPPINGS else _FEWEST_KEPT
    while len(_programs) >= most:
        _, oldest = _programs.popitem(last=False)
        _free(oldest)

    # Equinox gives each function a cache of its own.
    def copy(*args: object, **kwargs: object) -> object:
        return function(*args, **kwargs)

    copy.__name__, copy.__qualname__ = function.__name__, function.__qualname__
    return eqx.filter_jit(copy)


def _free(program: Callable[..., object]) -> None:
    """Clear a program's cache, which would keep itself alive.

    Equinox has no public name for that cache. If its private one goes, all of JAX's caches are cleared.
    """
    getattr(getattr(program, "_cached", None), "clear_cache", jax.clear_caches)()
