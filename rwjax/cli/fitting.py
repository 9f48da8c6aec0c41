"""`rwjax fit`: read the measurements, fit, and write the estimates and the figure.

`section` is the scenario's [fit] table, and `section.given(*omit)` is a dict of its keys without those to `omit`.
Within `located(key)`, an error of the library names that key. An *identity* describes all the settings of a fit, so
that the results of another are not replaced unasked. *Rivals* are other scenarios, fitted to the same data.
"""

import functools
import re
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

import rwjax as rw

from ..continuum.solve import split_options
from ..core.errors import InputError, choice
from ..core.parameters import Parametrised
from ..core.times import saved_times
from ..ensemble.identity import Identity, identify
from ..ensemble.process import Model
from ..inference.data import observations
from ..inference.ensembles.fit import EnsembleOptions
from ..io.account import joined
from . import neural
from .folder import claimed, digest
from .scenario import Scenario, read_scenario
from .schema import call, keyword, located, option_names
from .sections import DataSection, FitSection

_METHODS = {"likelihood": "fit", "ensemble": "fit", "abc": "fit_abc", "mcmc": "fit_mcmc", "neural": "train_posterior"}
_FOR_EQUATIONS = ("optimiser", "varying", "correlated", "noisy_start", "location_sd")
# Keys of [fit] that are no arguments of its method.
_OF_THE_COMMAND = ("predict", "tracks", "exit_times", "calibrate", "rivals", "means", "labels")


class _Job(NamedTuple):
    """A scenario's fit, checked and ready to run. `table` is that of the --data files."""

    run: Callable[[], xr.Dataset]
    table: pd.DataFrame | None
    identity: Identity

    def fitted(self) -> xr.Dataset:
        try:
            return self.run()
        except InputError as error:
            # The rows were sorted and stacked, so their numbers are not the file's.
            message, table = str(error), self.table
            if table is not None:
                message = re.sub(r"Row (\d+) of the data", lambda row: _described(table.iloc[int(row[1])]), message)
            raise InputError(f"fit: {message}") from None


def fit_scenario(scenario: Scenario, files: Sequence[str], out: Path, *, overwrite: bool) -> None:
    """Fit a scenario to the measurements in `files`, write the results into `out` and print the summary."""
    began, section = time.perf_counter(), scenario.fit
    table = _measurements(files, scenario.data or DataSection()) if files else None
    individuals = {}
    for kind, reader in (("tracks", rw.read_coordinates), ("exit_times", rw.read_exit_times)):
        if (given := getattr(section, kind)) is not None:
            with located(f"fit.{kind}"):
                individuals[kind] = _read(reader, given, scenario.folder)
    job, rivals = _job(scenario, table, individuals), dict[str, _Job]()
    for name in section.rivals:
        with located(f"fit.rivals, {name}"):
            rival = read_scenario(str(scenario.folder / name), needs="fit")
            if rival.name in (scenario.name, *rivals):
                raise InputError(f"Two scenarios are called {rival.name!r}. Rename one.")
            rivals[rival.name] = _job(rival, table, individuals)
    identity = job.identity | {f"rival {name}": digest(own.identity) for name, own in rivals.items()}
    # `claimed` locks the folder, and refuses to replace the results of other settings without `overwrite`.
    with claimed(out, identity, overwrite=overwrite):
        result = job.fitted()
        result.attrs |= {"scenario": scenario.text, "scenario_name": scenario.name, "data": ", ".join(files)}
        # `report_of` serves every method. Where a neural fit has estimates for each well, the first is calibrated.
        report = neural.report_of(result.assign_attrs(identity=digest(identity)), section)
        if section.predict is not None:
            with located("fit.predict"):
                report.add_prediction(rw.predict(result, times=section.predict))
        if rivals:
            report.add_rivals({name: _rival(name, own) for name, own in rivals.items()})
        if section.calibrate is not None:
            with located("fit.calibrate"):
                report.add_calibration(
                    rw.calibrate(neural.first_well(result), section.calibrate, seed=section.seed or 0)
                )
        report.write(out, time.perf_counter() - began)


def _rival(name: str, job: _Job) -> xr.Dataset:
    """The fit of a rival, whose warnings and errors bear its name."""
    with located(f"fit.rivals, {name}"), warnings.catch_warnings(record=True) as caught:
        result = job.fitted()
    for warning in caught:
        warnings.warn(f"In the rival {name}: {warning.message}", warning.category, stacklevel=1)
    return result


def _job(scenario: Scenario, table: pd.DataFrame | None, individuals: Mapping[str, pd.DataFrame]) -> _Job:
    """The fit of a scenario to a table, and to the tracks and exit times among `individuals`.

    `table` has the measurements of --data, and `individuals` has tables of single agents under "tracks" and
    "exit_times". The `subject` that is fitted is the stochastic model itself if the method simulates it, and otherwise
    an equation.
    """
    section = scenario.fit
    # `model_fields_set` is pydantic's set of the keys that the file gave.
    if "method" not in section.model_fields_set:
        section = section.model_copy(update={"method": scenario.model.usual_fit})
    with located("fit.method"):
        method = choice("method", section.method, _METHODS)
    tables = ({} if table is None else {"rows": table}) | dict(individuals)
    data: pd.DataFrame | dict[str, pd.DataFrame] | None = table
    if individuals:
        # Several kinds of data go to the fit as a dict, with the measurements under the name of their quantity.
        # `observations` returns the rows that have a value, and that name.
        data = ({} if table is None else {observations(table, section.quantity)[1]: table}) | dict(individuals)
    model, start = scenario.build()
    simulated = method == "ensemble" or (method in ("abc", "neural") and section.equation is None)
    observe = scenario.observables("fit.observe", section.observe or ())
    subject = model if simulated else scenario.equation("fit.equation", section.equation, model, observe)
    arguments = _arguments(section, subject)
    if section.predict is not None:
        if isinstance(subject, Model):
            raise InputError("fit.predict is for the fit of an equation. Remove it, or use rw.predict in Python.")
        with located("fit.predict"):
            saved_times(section.predict)
    if section.observe:
        if not hasattr(subject, "observables"):  # An agent model's equation has been given them.
            arguments["observe"] = observe
        # Keywords are read in lower case, but a quantity of the user's own keeps its capitals.
        for entry in section.observe:
            name = entry.options.get("quantity")
            if isinstance(name, str) and keyword(name) == section.quantity:
                arguments["quantity"] = name
    if individuals and table is not None:
        # The tables are named by their quantities, and all are fitted.
        arguments.pop("quantity", None)
    if method == "ensemble":
        if not isinstance(model, Model):
            raise InputError(f'model.kind = "{scenario.model.kind}" has no ensembles to fit. Remove fit.method.')
        if section.equation is not None:
            # The equation is not fitted here. It only leads the search, since it is far cheaper than an ensemble.
            arguments["guide"] = scenario.equation("fit.equation", section.equation, model, observe)
    contents = digest({name: own.to_csv() for name, own in tables.items()})
    identity = identify(equation=subject, start=start, fit=repr(section.given()), data=contents)
    run = functools.partial(getattr(rw, _METHODS[method]), subject, data, start=start, **arguments)
    if method == "neural":
        # Training alone fits nothing. This trains a posterior or loads one, and then applies it to the data.
        run = neural.job(subject, data, start, arguments, section, scenario.folder)
    return _Job(run, table, identity)


def _arguments(section: FitSection, subject: Parametrised) -> dict[str, object]:
    """The keys of [fit] as arguments of its method. For a posterior, bounds are uniform priors."""
    given = section.given("method", "equation", "solver", *_OF_THE_COMMAND)
    if section.method in ("abc", "mcmc", "neural") and "bounds" in given:
        bounds, priors = given.pop("bounds"), given.get("priors", {})
        if both := [name for name in bounds if name in priors]:
            raise InputError(f"{both[0]!r} is in both fit.bounds and fit.priors. Keep one of them.")
        given["priors"] = bounds | priors
    for key in given:
        if key not in _keys(section.method):
            others = " or ".join(f'"{method}"' for method in _METHODS if key in _keys(method))
            raise InputError(f'fit.{key} is for method = {others}, not "{section.method}". Remove it.')
    if section.solver:
        # ABC solves an equation, but only simulates a stochastic model.
        if section.method == "ensemble" or (section.method == "abc" and isinstance(subject, Model)):
            raise InputError(f'fit.solver is not for method = "{section.method}" and a stochastic model. Remove it.')
        with located("fit.solver"):
            # This is called only to refuse an option that the solver does not have.
            split_options(subject, section.solver)
    return given | section.solver


def _keys(method: str) -> list[str]:
    names = option_names(getattr(rw, _METHODS[method]))
    if method == "ensemble":
        return [*(name for name in names if name not in _FOR_EQUATIONS), *EnsembleOptions._fields]
    return [*names, *neural.FURTHER_KEYS] if method == "neural" else names


def _measurements(files: Sequence[str], section: DataSection) -> pd.DataFrame:
    """The table of one file, or of several with each as an experiment.

    `section` has the arguments of `read_measurements`. An experiment is named after its file.
    """
    paths = [Path(file) for file in files]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--data names one file twice, which would count its measurements double. Remove one.")
    frames = [rw.read_measurements(path, **section.given()) for path in paths]
    if len(frames) == 1:
        return frames[0]
    names = [path.stem for path in paths] if len({path.stem for path in paths}) == len(paths) else files
    for name, file, frame in zip(names, files, frames, strict=True):
        for column in ("x", "species"):
            if (column in frame) != (column in frames[0]):
                raise InputError(f"Only one of {files[0]} and {file} has a column for {column}. Name it in [data].")
        frame["experiment"] = f"{name}: " + frame["experiment"].astype(str) if "experiment" in frame else name
    data = joined(pd.concat(frames, ignore_index=True), frames)
    return data.assign(replicate=data["replicate"].astype(object).fillna(1)) if "replicate" in data else data


def _read(reader: Callable[..., pd.DataFrame], given: str | dict[str, object], folder: Path) -> pd.DataFrame:
    options = dict(given) if isinstance(given, dict) else {"path": given}
    if not isinstance(path := options.pop("path", None), str):
        raise InputError('It must be a path in quotes, or a table such as { path = "cells.csv", time_unit = "h" }.')
    return call(reader, options, folder / path)


def _described(row: pd.Series) -> str:
    place = [f"{key} = {row[key]}" for key in ("experiment", "species", "replicate", "x") if key in row]
    return f"The measurement with {', '.join(place)}" if place else "A measurement"
