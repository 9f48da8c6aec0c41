"""The commands and their options, and how failures reach the user."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from .. import __version__
from ..core.atomic import check_folder
from ..core.errors import InputError, RunError, choice
from . import catalogue
from .process import own_process


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with own_process():
            return super().__call__(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with _plain_messages():
            return super().invoke(ctx)


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    """Show errors and warnings as sentences, with no traceback or source line."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
        try:
            yield
        except InputError as error:
            raise _BadInput(str(error)) from None
        except RunError as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            raise click.ClickException("Out of memory. Use a smaller model, or save fewer times.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="rwjax")
def main() -> None:
    """Exact ensembles of interacting random walks, their continuum limits and fits to data.

    Start with `rwjax run exclusion`.
    """


_out = click.option(
    "--out",
    metavar="DIR",
    default="results",
    show_default=True,
    callback=lambda _context, _option, folder: check_folder(folder),
    help="Folder for the results.",
)
_realisations = click.option(
    "--realisations", "--realizations", type=click.IntRange(min=1), metavar="N", help="Size of the ensemble."
)
_seed = click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Seed of the random numbers.")


@main.command()
@click.argument("scenario")
@_out
@_realisations
@_seed
def run(scenario: str, out: Path, realisations: int | None, seed: int | None) -> None:
    """Run an ensemble beside its approximations.

    SCENARIO is a TOML file, or the name of a bundled one. --realisations and --seed override it.
    """
    from .scenario import read_scenario

    job = read_scenario(scenario, needs="run").overridden(realisations=realisations, seed=seed)

    from .running import run_scenario

    run_scenario(job, out)


@main.command()
@click.argument("scenario")
@click.option("--data", "files", metavar="FILE", multiple=True, required=True, help="Repeat it for each experiment.")
@_out
def fit(scenario: str, files: tuple[str, ...], out: Path) -> None:
    """Fit an equation's parameters to measurements.

    SCENARIO is a TOML file with a [fit] table. The data are CSV, TSV, a whitespace table or an Excel workbook.
    """
    from .scenario import read_scenario

    job = read_scenario(scenario, needs="fit")

    from .fitting import fit_scenario

    fit_scenario(job, files, out)


@main.command(epilog=f"FIGURE is one of: {', '.join(catalogue.module_names('figures'))}.")
@click.argument("figure")
@_out
@_realisations
@_seed
def reproduce(figure: str, out: Path, realisations: int | None, seed: int | None) -> None:
    """Draw a figure of the review, and write its numbers.

    The review is Plank, Simpson & Baker, doi 10.1098/rsif.2024.0422.
    """
    name = figure.lower()
    module = catalogue.module("figures", name, "figure")

    from .output import write_reproduction

    write_reproduction(name, module.reproduce(realisations, seed or 0), out)


@main.command()
@click.argument("name", required=False)
def examples(name: str | None) -> None:
    """List the bundled scenarios, or print one to edit."""
    bundled = catalogue.examples()
    if name is not None:
        click.echo(bundled[choice("example", name.lower().removesuffix(".toml"), bundled)].read_bytes(), nl=False)
        return
    width = max(map(len, bundled))
    for known, path in bundled.items():
        click.echo(f"{known:<{width}}  {catalogue.description(path)}")
