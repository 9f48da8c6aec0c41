"""`rwjax fit` with `method = "neural"`: train a posterior or load one, and report each well.

A neural posterior is a network, trained once on simulations, that then gives the parameters' posterior for any data of
the same design. A *well* is one such set of data, and a *plate* is several.
"""

import functools
import warnings
from collections.abc import Mapping
from pathlib import Path

import click
import xarray as xr

import rwjax as rw

from ..core.errors import InputError, confidence_level, whole_number
from ..core.parameters import Parametrised
from ..core.types import Keywords
from ..inference.kept import Kept, kept_in
from ..inference.neural.files import stored
from ..inference.neural.posterior import NeuralPosterior, trained_in
from ..inference.neural.recall import FALSE_ALARMS, PREDICTIONS
from ..inference.statement import names_in
from ..io.export import csv_bytes
from ..io.results import netcdf_bytes
from .fit_report import FitReport
from .output import write_with_figures
from .schema import call, located
from .sections import FitSection

# The keys of [fit] beyond the arguments of `train_posterior`.
FURTHER_KEYS = ("level", "draws", "trained")
_TRAINED = "trained.nc"
# With a trained posterior these keys still apply, and its file settles the others.
_WITH_A_FILE = (
    "method",
    "free",
    "equation",
    "observe",
    "tracks",
    "seed",
    "calibrate",
    "means",
    "labels",
    *FURTHER_KEYS,
)


class _NewlyTrained(Kept):
    """The posterior that a result came from, on its way to the report."""

    def __init__(self, posterior: NeuralPosterior) -> None:
        self.posterior = posterior


def job(
    model: Parametrised, data: object, start: object, arguments: Keywords, section: FitSection, folder: Path
) -> functools.partial[xr.Dataset]:
    """The fit, ready to run. `arguments` are the section's keys, and a file of `trained` lies in the `folder`."""
    for key in ("predict", "rivals", "exit_times", "solver"):
        if getattr(section, key):
            raise InputError(f'fit.{key} is not for method = "neural". Remove it.')
    for key in section.given(*_WITH_A_FILE) if section.trained is not None else ():
        raise InputError(f"fit.{key} was settled when {section.trained} was trained. Remove it, or remove trained.")
    return functools.partial(_fitted, model, data, start, arguments, section, folder)


def _fitted(
    model: Parametrised, data: object, start: object, arguments: Keywords, section: FitSection, folder: Path
) -> xr.Dataset:
    """Train a posterior, or load the file `section.trained` from the scenario's `folder`, and apply it to the `data`.

    `section` is the [fit] table, and `arguments` are its keys as options. `call(f, options, *args)` is `f(*args,
    **options)` with errors in a scenario's words. A newly trained posterior travels with the result, for `report_of` to
    save.
    """
    confidence_level(arguments.get("level", 0.95))  # A slip should not cost the training.
    # The first `PREDICTIONS` draws each give a prediction, so there must be at least so many.
    whole_number("draws", arguments.get("draws", PREDICTIONS), PREDICTIONS)
    if section.trained is None:
        of_training = {name: value for name, value in arguments.items() if name not in FURTHER_KEYS}
        posterior = call(rw.train_posterior, {**of_training, "start": start}, model, data)
    else:
        with located("trained"):
            options = {"start": start, "observe": arguments.get("observe")}
            posterior = call(NeuralPosterior.load, options, folder / section.trained, model)
        # The parameters that were free in the training must be those that the scenario names.
        if set(free := names_in("free", trained_in(posterior).simulation.subject.statement.free)) != set(section.free):
            raise InputError(f"{section.trained} was trained for {', '.join(free)}. Name just those in free.")
    result = call(posterior.fit, {key: arguments[key] for key in ("level", "draws", "seed") if key in arguments}, data)
    result = result.isel(well=0) if result.sizes.get("well") == 1 else result
    return _NewlyTrained(posterior).keep_in(result) if section.trained is None else result


def report_of(result: xr.Dataset, section: FitSection) -> FitReport:
    """The report of any fit or of a plate, with the file of any posterior that was trained for it."""
    kind = _PlateReport if "well" in result["estimate"].dims else FitReport
    report = kind(result, section.means, section.labels)
    if (new := kept_in(result, _NewlyTrained)) is not None:
        report.files[_TRAINED] = netcdf_bytes(stored(trained_in(new.posterior)))
    return report


def first_well(result: xr.Dataset) -> xr.Dataset:
    """What `calibrate` repeats of a plate. Any other result stays whole."""
    return result.isel(well=0) if "well" in result["estimate"].dims else result


class _PlateReport(FitReport):
    """Tables with a column for the well, and a figure of all the wells' credible intervals."""

    def __init__(self, result: xr.Dataset, means: bool, labels: Mapping[str, str] | None) -> None:
        self.result, self.lines = result, []
        estimates = result[["estimate", "lower", "upper", "p_value"]].to_dataframe(["well", "parameter"])
        rows = result[["observed", "fitted", "residual"]].to_dataframe(["well", "observation"]).reset_index()
        rows = rows.drop(columns="observation").rename(columns=lambda name: name.removeprefix("observation_"))
        self.files = {"result.nc": netcdf_bytes(result), "estimates.csv": csv_bytes(estimates.reset_index())}
        self.files["residuals.csv"] = csv_bytes(rows)
        self.figures = {"figure.png": lambda: rw.plot.posterior(result)}
        # The number of wells is known only once the posterior has been trained, which an error would throw away.
        for key in (key for key, given in (("means", means), ("labels", labels)) if given):
            warnings.warn(
                f"fit.{key} was not used: it is for a figure of the measurements, and that of a plate shows each "
                "well's estimates. Remove it, or fit one well.",
                stacklevel=1,
            )

    def add_calibration(self, calibration: xr.Dataset) -> None:
        self.lines.append(f"  Well {self.result['well'].values[0]} was repeated.")
        super().add_calibration(calibration)

    def write(self, out: Path, seconds: float) -> None:
        written, result, attrs = write_with_figures(self.files, self.figures, out), self.result, self.result.attrs
        size = f"{result.sizes['well']:,} wells of {result.sizes['observation']:,} measurements"
        lines = [f"{attrs['scenario_name']}: {size}, {attrs['simulations']:,} simulations, in {seconds:.1f} s"]
        for k, name in enumerate(result["parameter"].values):
            own = result.isel(parameter=k)
            unit = f" {own['unit'].item()}".rstrip() if "unit" in own else ""
            span = f"{float(own['estimate'].min()):.4g} to {float(own['estimate'].max()):.4g}{unit}"
            lines.append(f"  {name}: medians from {span}, prior {own['prior'].item()}")
        unlike = int((result["p_value"] <= FALSE_ALARMS).sum())
        lines.append(f"  wells unlike the simulations: {unlike:,}, where chance gives up to {FALSE_ALARMS:.0%}")
        click.echo("\n".join([*lines, *self.lines, f"Wrote {', '.join(written)} to {out}"]))
