"""A Griffe extension. It reads source code, in which Equinox's modules have no constructors, so it asks Python."""

import inspect
import pkgutil

import griffe

_KINDS = {
    inspect.Parameter.POSITIONAL_OR_KEYWORD: griffe.ParameterKind.positional_or_keyword,
    inspect.Parameter.KEYWORD_ONLY: griffe.ParameterKind.keyword_only,
}


class Constructors(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if "__init__" in cls.members or not cls.docstring or "\nArgs:" not in cls.docstring.value:
            return
        if not issubclass(real := pkgutil.resolve_name(cls.path), Exception):
            parameters = [
                griffe.Parameter(p.name, kind=_KINDS[p.kind], default=None if p.default is p.empty else repr(p.default))
                for p in inspect.signature(real).parameters.values()
            ]
            cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))
