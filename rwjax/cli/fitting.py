"""`rwjax fit`: read the measurements, fit, and write the estimates and the figure."""

import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd
import xarray as xr

import rwjax as rw

from ..core.errors import InputError, choice
from ..ensemble.identity import identify
from ..io.export import csv_bytes
from ..io.results import netcdf_bytes
from .folder import claimed, digest
from .output import write_with_figure
from .scenario import Scenario
from .schema import Entry, call, located
from .summary import fit_summary


def fit_scenario(scenario: Scenario, files: Sequence[str], out: Path, *, overwrite: bool) -> None:
    """Fit a scenario to the measurements in `files`, write the results into `out` and print the summary."""
    began, section = time.perf_counter(), scenario.fit
    data = _measurements(files, scenario.data.given() if scenario.data else {})
    model, start = scenario.build()
    equation = _equation(scenario, model)

    from ..continuum.solve import split_options

    with located("fit.solver"):
        split_options(equation, section.solver)
    identity = identify(equation=equation, start=start, fit=repr(section), data=digest({"rows": data.to_csv()}))
    with claimed(out, identity, overwrite=overwrite):
        result = _fitted(equation, data, start, section)
        result.attrs |= {"scenario": scenario.text, "scenario_name": scenario.name, "data": ", ".join(files)}
        _report(result.assign_attrs(identity=digest(identity)), out, began)


def _fitted(equation: Any, data: pd.DataFrame, start: Any, section: Any) -> xr.Dataset:
    try:
        return rw.fit(equation, data, start=start, **section.given("equation", "solver"), **section.solver)
    except InputError as error:
        # The rows were sorted and stacked, so their numbers are not the file's.
        message = re.sub(r"Row (\d+) of the data", lambda row: _described(data.iloc[int(row[1])]), str(error))
        raise InputError(f"fit: {message}") from None


def _report(result: xr.Dataset, out: Path, began: float) -> None:
    estimates = result[["estimate", "lower", "upper"]].to_dataframe().reset_index()
    contents: dict[str, bytes | memoryview] = {
        "result.nc": netcdf_bytes(result),
        "estimates.csv": csv_bytes(estimates),
        "residuals.csv": csv_bytes(_residuals(result)),
    }
    written = write_with_figure(contents, lambda: rw.plot.fit(result), out)
    click.echo(fit_summary(result, time.perf_counter() - began))
    click.echo(f"Wrote {', '.join(written)} to {out}")


def _measurements(files: Sequence[str], options: dict[str, Any]) -> pd.DataFrame:
    """The table of one file, or of several with each as an experiment."""
    paths = [Path(file) for file in files]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--data names one file twice, which would count its measurements double. Remove one.")
    frames = [rw.read_measurements(path, **options) for path in paths]
    if len(frames) == 1:
        return frames[0]
    names = [path.stem for path in paths] if len({path.stem for path in paths}) == len(paths) else files
    for name, file, frame in zip(names, files, frames, strict=True):
        for column in ("x", "species"):
            if (column in frame) != (column in frames[0]):
                raise InputError(f"Only one of {files[0]} and {file} has a column for {column}. Name it in [data].")
        frame["experiment"] = f"{name}: " + frame["experiment"].astype(str) if "experiment" in frame else name
    data = pd.concat(frames, ignore_index=True)
    return data.assign(replicate=data["replicate"].astype(object).fillna(1)) if "replicate" in data else data


def _equation(scenario: Scenario, model: Any) -> Any:
    """The model if it is an equation, and else the approximation that [fit] names, or its first."""
    known, entry = scenario.model.approximations, scenario.fit.equation
    if not known:
        if entry is not None:
            raise InputError(f'model.kind = "{scenario.model.kind}" derives no equations. Remove fit.equation.')
        return model
    entry = entry or Entry(name=known[0])
    with located("fit.equation"):
        return call(getattr(model, choice("approximation", entry.name, known)), entry.options)


def _described(row: pd.Series) -> str:
    place = [f"{key} = {row[key]}" for key in ("experiment", "species", "replicate", "x") if key in row]
    return f"The measurement with {', '.join(place)}" if place else "A measurement"


def _residuals(result: xr.Dataset) -> pd.DataFrame:
    values = ["observed", "fitted", "residual"]
    frame = result[values].to_dataframe().rename(columns=lambda name: name.removeprefix("observation_"))
    leading = [name for name in ("time", "x") if name in frame]
    return frame[[*leading, *values, *(name for name in frame if name not in (*leading, *values))]]
