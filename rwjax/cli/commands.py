"""The commands and their options, and how failures reach the user."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path

import click

from .. import __version__
from ..core.atomic import check_folder
from ..core.errors import InputError, RunError, choice
from . import cache, catalogue
from .process import own_process
from .reading import read


class _BadInput(click.ClickException):
    """An error in what the user gave. Its exit status is that of a wrong option."""

    exit_code = 2


class _Commands(click.Group):
    """The group of commands, each run with the process's own settings and with errors as plain sentences."""

    def __call__(self, *args: object, **kwargs: object) -> object:
        with own_process():
            return super().__call__(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> object:
        with _plain_messages():
            return super().invoke(ctx)


def _show(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.mended(str(message)):
        click.echo(f"Warning: {message}", err=True)


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    """Show errors and warnings as sentences, with no traceback or source line."""
    with warnings.catch_warnings():
        warnings.showwarning = _show
        warnings.filterwarnings("always", cache.FAULT)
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


main.add_command(read)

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
_generator = click.option("--generator", metavar="NAME", help="threefry, or the cheaper wyrand.")
_overwrite = click.option("--overwrite", is_flag=True, help="Replace another scenario's results in the output folder.")


def _sizes(_context: click.Context, _option: click.Parameter, entries: tuple[str, ...]) -> dict[str, float] | None:
    """The values of --standard-error, such as profile=0.002, as a dict."""
    try:
        return {name.strip(): float(size) for name, size in (entry.split("=") for entry in entries)} or None
    except ValueError:
        raise click.BadParameter("Name a quantity and its standard error, such as profile=0.002.") from None


@main.command()
@click.argument("scenario")
@_out
@_realisations
@_seed
@_generator
@click.option(
    "--standard-error",
    metavar="NAME=SIZE",
    multiple=True,
    callback=_sizes,
    help="Run until a quantity is this precise, such as profile=0.002. --realisations is then a limit.",
)
@click.option("--equation", metavar="NAME", help="Solve only this approximation of the model, such as continuum.")
@click.option("--resume", is_flag=True, help="Continue from the checkpoint in the output folder, if there is one.")
@_overwrite
@click.option("--distributed", is_flag=True, help="Share the run among the processes of a Slurm or MPI job.")
@click.option("--coordinator", metavar="HOST:PORT", help="Without Slurm or MPI: where process 0 listens.")
@click.option("--processes", type=click.IntRange(min=1), metavar="N", help="Without Slurm or MPI: their number.")
@click.option("--process-id", type=click.IntRange(min=0), metavar="N", help="Without Slurm or MPI: this one, from 0.")
def run(
    scenario: str,
    out: Path,
    realisations: int | None,
    seed: int | None,
    generator: str | None,
    standard_error: dict[str, float] | None,
    equation: str | None,
    resume: bool,
    overwrite: bool,
    distributed: bool,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
) -> None:
    """Run an ensemble beside its approximations, or solve an equation.

    SCENARIO is a TOML file, or the name of a bundled one. --realisations, --seed and --generator override it.
    """
    from .scenario import read_scenario

    if equation is not None and (resume or (realisations, seed, generator, standard_error) != (None,) * 4):
        raise InputError("--equation runs no ensemble, so it takes none of an ensemble's options. Remove those.")
    job = read_scenario(scenario, needs="run")
    if standard_error:
        from ..ensemble.goal import DEFAULT_LIMIT

        # The file's number of realisations gives way to a limit, unless --realisations sets that below.
        job = job.overridden(realisations=DEFAULT_LIMIT)
    # An option that is None leaves the file's value.
    job = job.overridden(realisations=realisations, seed=seed, generator=generator, standard_error=standard_error)
    if distributed:
        from .cluster import join

        join(coordinator, processes, process_id)
    elif (coordinator, processes, process_id) != (None, None, None):
        raise InputError("--coordinator, --processes and --process-id need --distributed. Add it, or remove them.")

    from .running import run_scenario

    with job.naming_keys():  # Errors of the library then name the scenario's keys.
        run_scenario(job, out, resume=resume, overwrite=overwrite, equation=equation)


@main.command()
@click.argument("scenario")
@click.option("--data", "files", metavar="FILE", multiple=True, help="Repeat it for each experiment.")
@_out
@_seed
@_overwrite
def fit(scenario: str, files: tuple[str, ...], out: Path, seed: int | None, overwrite: bool) -> None:
    """Fit a model or an equation to measurements.

    SCENARIO is a TOML file with a [fit] table. The data are CSV, TSV, a whitespace table or an Excel workbook.
    They are required unless [fit] names a file of tracks or of exit times.
    """
    from .scenario import read_scenario

    job = read_scenario(scenario, needs="fit")
    if not files and job.fit.tracks is None and job.fit.exit_times is None:
        raise click.UsageError("Missing option '--data'.")
    if seed is not None:
        job = dataclasses.replace(job, fit_table=job.fit.model_copy(update={"seed": seed}))

    from .fitting import fit_scenario

    with job.naming_keys():
        fit_scenario(job, files, out, overwrite=overwrite)


@main.command()
@click.argument("scenario")
@_out
@_seed
@_overwrite
def analyse(scenario: str, out: Path, seed: int | None, overwrite: bool) -> None:
    """Find steady states, the growth of patterns, or sensitivities.

    SCENARIO is a TOML file with any of the tables [steady_states], [dispersion] and [sensitivity]. Each writes into a
    folder of its own name.
    """
    _analyse(scenario, "analyse", out, seed, overwrite)


@main.command()
@click.argument("scenario")
@_out
@_seed
@_overwrite
def design(scenario: str, out: Path, seed: int | None, overwrite: bool) -> None:
    """Find the standard errors that a planned experiment will give.

    SCENARIO is a TOML file with a [design] table.
    """
    _analyse(scenario, "design", out, seed, overwrite)


def _analyse(scenario: str, command: str, out: Path, seed: int | None, overwrite: bool) -> None:
    from .scenario import read_scenario

    job = read_scenario(scenario, needs=command)

    from .analysing import analyse_scenario

    with job.naming_keys():
        analyse_scenario(job, out, seed, overwrite=overwrite)


@main.command()
@click.argument("scenario")
@_out
@_seed
@_generator
@click.option("--frames", type=int, default=51, show_default=True, metavar="N", help="Times to show, evenly spread.")
@click.option("--fps", type=float, default=10, show_default=True, metavar="N", help="Frames in a second.")
def animate(scenario: str, out: Path, seed: int | None, generator: str | None, frames: int, fps: float) -> None:
    """Write one realisation as a GIF.

    SCENARIO is as for `run`. The GIF ends at its last time, and is named after it.
    """
    from .scenario import read_scenario

    job = read_scenario(scenario, needs="run").overridden(seed=seed, generator=generator)

    from .animating import animate_scenario

    with job.naming_keys():
        animate_scenario(job, out, frames=frames, fps=fps)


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


@main.command()
@click.argument("scenario", required=False)
@click.option("--check", is_flag=True, help="Run each executor, compare their bits and speeds, and say which to use.")
@click.option(
    "--time-limit",
    type=click.FloatRange(0, 10**6, min_open=True),
    default=300,
    show_default=True,
    metavar="SECONDS",
    help="For each executor of --check.",
)
def info(scenario: str | None, check: bool, time_limit: float) -> None:
    """Show versions, devices, and how a run would use them.

    With a SCENARIO, also show where a GPU would keep its realisations.
    """
    from .info import report

    if not check:
        click.echo(report(scenario))
        return

    from .checking import outcomes, verdict

    click.echo("Trying each executor on the review's Figure 2d. This takes a minute or so.", err=True)
    table, passed = verdict(outcomes(time_limit))
    click.echo(f"{report(scenario)}\n\n{table}")
    if not passed:
        raise SystemExit(1)
