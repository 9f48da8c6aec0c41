"""What `rwjax fit` writes and prints."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click
import pandas as pd
import xarray as xr

import rwjax as rw

from ..inference.posterior import groups_of
from ..io.export import csv_bytes
from ..io.results import netcdf_bytes
from ..plot.fits import require_same_data
from .output import write_with_figures
from .summary import fit_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitReport:
    """The files and figures of a fit, and the lines after its summary. `means` and `labels` are for `plot.fit`."""

    def __init__(self, result: xr.Dataset, means: bool, labels: Mapping[str, str] | None) -> None:
        """Gather the contents of the files by name, and a function for each figure. Nothing is written yet.

        What the fit holds decides which there are: `observed` for measurements, `survival_fitted` for exit times,
        `well_estimate` for parameters that vary between wells, and `sample` for a posterior's draws.
        """
        self.result, self.means, self.labels = result, means, labels
        self.lines: list[str] = []
        self.files: dict[str, bytes | memoryview] = {"result.nc": netcdf_bytes(result)}
        self.figures: dict[str, Callable[[], Figure]] = {"figure.png": lambda: self._drawn(result)}
        self.files["estimates.csv"] = csv_bytes(result[["estimate", "lower", "upper"]].to_dataframe().reset_index())
        if "observed" in result:
            self.files["residuals.csv"] = csv_bytes(_residuals(result))
        if "survival_fitted" in result:
            agents = result[["survival_observed", "survival_fitted"]].to_dataframe()
            agents = agents.rename(columns=lambda name: name.partition("_")[2])
            order = [name for name in ("time", "censored", "observed", "fitted", "experiment") if name in agents]
            self.files["survival.csv"] = csv_bytes(agents[order])
        if "well_estimate" in result:
            wells = result[["well_estimate", "well_se"]].to_dataframe().reset_index()
            self.files["wells.csv"] = csv_bytes(wells.set_axis(["well", "parameter", "estimate", "se"], axis=1))
        if "sample" in result:
            # `groups_of` arranges the draws for ArviZ.
            # xarray returns a view of a buffer, which is copied to bytes. If the report held the view, Python would
            # print an error when it frees the two together.
            self.files["posterior.nc"] = bytes(groups_of(result).to_netcdf(engine="h5netcdf"))
            self.figures["posterior.png"] = lambda: rw.plot.posterior(result)

    def _drawn(self, fits: xr.Dataset | dict[str, xr.Dataset]) -> "Figure":
        return rw.plot.fit(fits, means=self.means, labels=self.labels)

    def add_prediction(self, prediction: xr.Dataset) -> None:
        self.files["prediction.csv"] = csv_bytes(prediction.to_dataframe().dropna(how="all").reset_index())

    def add_rivals(self, rivals: Mapping[str, xr.Dataset]) -> None:
        """The fits of other scenarios, by name. Scores are given only if all the fits have them."""
        fits = {self.result.attrs["scenario_name"]: self.result, **rivals}
        require_same_data(fits)
        scores = [name for name in ("aic", "bic", "converged") if all(name in own for own in fits.values())]
        tables = {name: own[["estimate", "lower", "upper", *scores]].to_dataframe() for name, own in fits.items()}
        self.files["rivals.csv"] = csv_bytes(pd.concat(tables, names=["scenario"]).reset_index())
        self.figures["rivals.png"] = lambda: self._drawn(fits)
        for name, own in rivals.items() if "aic" in scores else ():
            doubt = "" if own["converged"] else ", DID NOT CONVERGE"
            gap = float(own["aic"] - self.result["aic"])
            self.lines.append(f"  rival {name}: AIC {float(own['aic']):.2f} ({gap:+.2f}){doubt}")

    def add_calibration(self, calibration: xr.Dataset) -> None:
        names = ["coverage", "coverage_lower", "coverage_upper", "bias", "bias_se", "spread", "se"]
        table = calibration[names].to_dataframe()
        self.files["calibration.csv"] = csv_bytes(table.reset_index())
        self.files["calibration.nc"] = netcdf_bytes(calibration)
        self.figures["calibration.png"] = lambda: rw.plot.calibration(calibration)
        self.lines.append(f"  In {calibration.sizes['repeat']:,} repeats of the experiment:")
        for row in table.itertuples():
            self.lines.append(
                f"    {row.Index}: the intervals hold in {row.coverage:.0%} ({row.coverage_lower:.0%} to "
                f"{row.coverage_upper:.0%}), bias {row.bias:.2g} ± {row.bias_se:.2g}"
            )

    def write(self, out: Path, seconds: float) -> None:
        written = write_with_figures(self.files, self.figures, out)
        click.echo("\n".join([fit_summary(self.result, seconds), *self.lines]))
        click.echo(f"Wrote {', '.join(written)} to {out}")


def _residuals(result: xr.Dataset) -> pd.DataFrame:
    values = ["observed", "fitted", "residual"]
    frame = result[values].to_dataframe().rename(columns=lambda name: name.removeprefix("observation_"))
    leading = [name for name in ("time", "x") if name in frame]
    return frame[[*leading, *values, *(name for name in frame if name not in (*leading, *values))]]
