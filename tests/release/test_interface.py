"""What programs may rely on is listed in interface.txt. docs/architecture.md says how that may change."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import click
import pydantic

import rwjax as rw
from rwjax.cli import catalogue, main, rasters, sections
from rwjax.continuum.ode import ODE
from rwjax.continuum.pde import PDE
from rwjax.continuum.smooth import Smooth
from rwjax.continuum.symbolic import Terms
from rwjax.io.comparison import Gap
from rwjax.plot.animation import Animation
from rwjax.steps.variates import Random

HERE = Path(__file__).parent
REFERENCE = (HERE.parents[1] / "docs/reference.md").read_text(encoding="utf-8")
MODULES = {"rw": rw} | {
    f"rw.{name}": getattr(rw, name) for name in ("observe", "equations", "points", "agents", "plot")
}
# The rows of the table of members that are no public class.
RETURNED = {"A PDE": PDE, "An ODE": ODE, "A PDE's `terms()`": Terms, "An event's `random`": Random}
RETURNED |= {
    "An item of `compare`": Gap,
    "The result of `plot.animate`": Animation,
    "A smooth learned equation": Smooth,
}


def signature(function):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return str(inspect.Signature(plain))


def names():
    for prefix, module in MODULES.items():
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isclass(item) and issubclass(item, Exception):
                yield f"{prefix}.{name} is a {item.__base__.__name__}"
            elif not inspect.ismodule(item):
                yield f"{prefix}.{name}{signature(item)}"


def public_members():
    table = REFERENCE.partition("## Members")[2].partition("\n## ")[0]
    for label, listed in re.findall(r"^\| (.*?) \| (`.*) \|$", table, re.M):
        owner = RETURNED.get(label) or getattr(rw, label.strip("`"))
        yield from ((owner, name) for name in re.findall(r"`(\w+)`", listed))


def members():
    for owner, name in public_members():
        fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
        member = None if name in fields else getattr(owner, name)
        yield f"{owner.__name__}.{name}{signature(member) if inspect.isfunction(member) else ''}"


def flags():
    for name, command in main.commands.items():
        for option in command.params:
            words = [option.name.upper()] if isinstance(option, click.Argument) else option.opts
            default = f" = {option.default}" if getattr(option, "show_default", None) else ""
            yield from (f"rwjax {name} {word}{default}" for word in words)
    yield from (f"rwjax reproduce {name}" for name in catalogue.module_names("figures"))
    yield from (f"rwjax run {name}" for name in catalogue.examples())


def keys():
    """Those of every table that a scenario can have. A table is named by its class."""
    kinds = {name: catalogue.module("kinds", name, "kind") for name in catalogue.module_names("kinds")}
    for place, module in ({"all": sections, "any": rasters} | kinds).items():
        for table in vars(module).values():
            if inspect.isclass(table) and issubclass(table, pydantic.BaseModel):
                required = {True: " (required)", False: ""}
                own = f"kind {place}" if table.__module__ == module.__name__ else None
                for key, field in table.model_fields.items() if own or table.__name__ == "StartSection" else ():
                    yield f"{own or 'kind all'}: {table.__name__}.{key}{required[field.is_required()]}"
    for name, module in kinds.items():
        yield from (f"kind {name}: compare {method}" for method in module.Model.approximations)


def interface():
    return sorted({*names(), *members(), *flags(), *keys()})


def test_the_interface_is_the_pinned_one():
    assert interface() == (HERE / "interface.txt").read_text(encoding="utf-8").splitlines()


def test_the_manual_lists_every_public_name():
    listed = set(re.findall(r"`(?:rw\.)?(\w+)`", REFERENCE.partition("## Members")[0]))
    assert {name for module in MODULES.values() for name in module.__all__} == listed


def test_the_command_starts_without_the_heavy_libraries():
    code = "import sys, rwjax.cli; print(*{'jax', 'numpy', 'pydantic', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=HERE.parents[1]).strip() == ""
