"""The kinds of model, figures and bundled scenarios, found by listing their folders."""

import importlib
import pkgutil
from pathlib import Path
from types import ModuleType

from ..core.errors import choice

_HERE = Path(__file__).parent


def module_names(folder: str) -> list[str]:
    """The names of the modules in "kinds" or "figures", without importing them."""
    return sorted(module.name for module in pkgutil.iter_modules([str(_HERE / folder)]) if module.name[0] != "_")


def module(folder: str, name: object, what: str) -> ModuleType:
    """The named module of "kinds" or "figures"."""
    return importlib.import_module(f"{__package__}.{folder}.{choice(what, name, module_names(folder))}")


def examples() -> dict[str, Path]:
    """The bundled scenarios by name."""
    return dict(sorted((path.stem, path) for path in (_HERE / "examples").glob("*.toml")))


def description(example: Path) -> str:
    """The comment on the first line of a bundled scenario."""
    return example.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
