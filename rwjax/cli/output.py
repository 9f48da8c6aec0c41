"""The files that the commands write."""

import io
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click
import xarray as xr

from ..core.atomic import FileHeld, write_files
from ..io.combined import quantities
from ..io.export import csv_bytes, table
from ..io.results import netcdf_bytes
from .figures import Reproduction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Whole fields and single realisations are only in result.nc.
NO_TABLE = ("density",)
# If one of these is in the folder and was not just written, it is left from another command, and could mislead.
_USUAL_FILES = (
    *("profile.csv", "pair_correlation.csv", "msd.csv", "figure.png"),
    *("front.nc", "front.csv", "speed.csv", "front.png"),
    *("estimates.csv", "residuals.csv", "prediction.csv", "wells.csv", "posterior.nc", "posterior.png"),
)


def png_bytes(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def write_result(result: xr.Dataset, out: Path) -> None:
    write_files({out / "result.nc": netcdf_bytes(result)})


def write_with_figures(
    files: Mapping[str, bytes | memoryview], figures: Mapping[str, Callable[[], "Figure"]], out: Path
) -> list[str]:
    """Write the `files`, and then draw and write the `figures`, each by its name in `out`. Returns those names.

    A figure that fails costs nothing else. A file that another program holds open is reported after all are written.
    """
    written: list[str] = []
    held = []

    def write(contents: Mapping[str, bytes | memoryview]) -> None:
        try:
            # It raises `FileHeld` only after it has written the other files.
            write_files({out / name: content for name, content in contents.items()})
        except FileHeld as error:
            held.append(str(error))
        written.extend(contents)

    write(files)
    for name, draw in figures.items():
        try:
            picture = png_bytes(draw())
        except Exception as error:
            warnings.warn(f"{name} was not drawn: {error}", stacklevel=1)
            continue
        write({name: picture})
    if held:
        raise FileHeld(" ".join([*held, f"Everything else was written to {out}."]))
    if stale := [name for name in _USUAL_FILES if name not in written and (out / name).exists()]:
        warnings.warn(f"{out} still holds {', '.join(stale)} of an earlier command.", stacklevel=1)
    return written


def run_files(result: xr.Dataset) -> dict[str, bytes | memoryview]:
    """result.nc, and a table for each quantity."""
    tables = {f"{name}.csv": csv_bytes(table(result, name)) for name in quantities(result) if name not in NO_TABLE}
    return {"result.nc": netcdf_bytes(result), **tables}


def write_reproduction(name: str, made: Reproduction, out: Path) -> None:
    """Write NAME.png, NAME.csv and the further tables, and print the numbers."""
    tables = {f"{name}.csv": made.numbers} | {f"{name}_{key}.csv": frame for key, frame in made.tables.items()}
    files = {f"{name}.png": png_bytes(made.figure)} | {file: csv_bytes(frame) for file, frame in tables.items()}
    write_files({out / file: content for file, content in files.items()})
    # Adding 0 turns −0 into 0.
    click.echo(made.numbers.to_string(index=False, float_format=lambda value: f"{round(value, 4) + 0:g}", na_rep=""))
    for note in made.notes:
        click.echo(note)
    click.echo(f"Wrote {', '.join(files)} to {out}")
