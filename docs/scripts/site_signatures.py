"""A Griffe extension that asks Python for signatures, and leaves out the annotations of arguments.

In the source, Equinox's modules have no constructors, and defaults and types go by private names.
"""

import inspect
import pkgutil
from collections.abc import Callable

import griffe

_KINDS = dict(zip(type(inspect.Parameter.KEYWORD_ONLY), griffe.ParameterKind, strict=True))


def _parameters(real: Callable[..., object]) -> griffe.Parameters:
    return griffe.Parameters(
        *(
            griffe.Parameter(p.name, kind=_KINDS[p.kind], default=None if p.default is p.empty else repr(p.default))
            for p in inspect.signature(real).parameters.values()
        )
    )


def _is_an_entry(item: griffe.Object) -> bool:
    return bool(item.docstring and "\nExamples:" in item.docstring.value)


class Signatures(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if _is_an_entry(cls) and not issubclass(real := pkgutil.resolve_name(cls.path), Exception):
            cls.set_member("__init__", griffe.Function("__init__", parameters=_parameters(real)))

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        if _is_an_entry(func):
            func.parameters = _parameters(pkgutil.resolve_name(func.path))
