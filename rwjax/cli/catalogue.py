"""The kinds of model, figures and bundled scenarios, found by listing their folders.

`kinds` has a module for each `kind` that a scenario's [model] may name, and `figures` a module for each figure of
`rwjax reproduce`. `examples` has the scenarios, as TOML files. So to add any of these is only to add its file.
"""

import importlib
import pkgutil
from pathlib import Path
from types import ModuleType

from ..core.errors import choice

_HERE = Path(__file__).parent


def module_names(folder: str) -> list[str]:
    """The modules in the folder "kinds" or "figures", unimported. Helpers, whose names begin with _, are left out."""
    return sorted(module.name for module in pkgutil.iter_modules([str(_HERE / folder)]) if module.name[0] != "_")


def module(folder: str, name: object, what: str) -> ModuleType:
    """Import the module of the folder "kinds" or "figures" that the user has named.

    Only a listed name is imported. Any other is refused, in an error that calls it `what`, such as "figure".
    """
    return importlib.import_module(f"{__package__}.{folder}.{choice(what, name, module_names(folder))}")


def examples() -> dict[str, Path]:
    """The path of each bundled scenario, by its file's name without .toml."""
    return dict(sorted((path.stem, path) for path in (_HERE / "examples").glob("*.toml")))


def description(example: Path) -> str:
    """The comment on the first line of a bundled scenario."""
    return example.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
