"""The posteriors of a plate as one Dataset, of which each well is a result like ABC's.

A *plate* is a user's wells, and `Wells` has their measured `values` by (well, row) and the `steps` of their tracks.
`Trained` is the trained posterior, whose `design` says how a well is measured. *Scores* are parameters mapped so that
each prior is a standard normal. A *film* is the tracks of one experiment and species.
"""

import functools
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...core.errors import InputError, RunError
from ..fitted import Fitted, Recipe
from ..kept import Deferred
from ..posterior import Predicted, of_parameters, posterior, prior_warnings
from ..statement import Statement
from .design import Wells
from .plates import Plate
from .recall import FALSE_ALARMS
from .trained import Fits, Trained

# A warning names at most this many wells.
_MOST_NAMED = 8


def fitted(trained: Trained, wells: Wells, level: float, draws: int, seed: int) -> tuple[xr.Dataset, Fits]:
    """The result for some wells, along the dimension `well`, and the draws and predictions that it was made from."""
    fits = trained.fits(wells, draws, np.random.default_rng(seed))
    # The first well alone gives what all share, and the dimensions and descriptions of the rest.
    # `shown` has a row for each measured value. `fits` has scores and predictions by (well, draw, entry).
    rows, predictions = trained.design.shown.assign(value=wells.values[0]), fits.predictions.astype(float)
    # `Predicted` takes values without and with the noise. One array serves for both, since `entries` replaces them.
    result = posterior(trained.priors, fits.scores[:1], Predicted(rows, predictions[0], predictions[0]), level)
    entries = of_parameters(trained.priors, fits.scores, level) | _of_rows(wells.values, predictions, level)
    result = result.assign(
        {name: (("well", *result[name].dims), values, result[name].attrs) for name, values in entries.items()}
    )
    # The draws are independent, unlike those of a chain, so each counts in full.
    result["effective_size"] = ("parameter", np.full(len(trained.priors), float(draws)))
    # `recall` holds the training's simulations, among which each well's misfit is ranked.
    about = "share of simulated wells that are as unlike the other simulations"
    result["p_value"] = ("well", [trained.recall.p_value(own) for own in fits.misfits], {"long_name": about})
    result.attrs |= {"method": "neural", "seed": seed, "simulations": trained.simulations}
    if trained.simulation.noise is not None:
        result.attrs["noise"] = trained.simulation.noise.name
    return result, fits


def _of_rows(observed: np.ndarray, predictions: np.ndarray, level: float) -> dict[str, np.ndarray]:
    # With so few predictions, the usual quantiles would hold new values too seldom.
    lower, upper = np.quantile(predictions, [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")
    mean = predictions.mean(axis=1)
    with np.errstate(all="ignore"):
        residual = np.where(np.isclose(observed, mean, 1e-6, 0), 0, (observed - mean) / predictions.std(axis=1))
    entries = {"observed": observed, "fitted": mean, "residual": residual, "prediction": predictions}
    return entries | {"prediction_lower": lower, "prediction_upper": upper}


def faults_of(trained: Trained, plate: Plate, scores: np.ndarray, p_values: np.ndarray) -> list[str]:
    """A sentence for each thing that is doubtful about some of the wells."""
    notes = []
    if (unlike := np.flatnonzero(p_values <= FALSE_ALARMS)).size:
        notes.append(
            f"{_named(plate, unlike)}The data are unlike the simulations that the posterior was trained on, so it "
            "cannot be trusted. Check the model, the start, the scale and the priors, or allow for errors of "
            f"measurement with noise. Chance alone gives this warning for up to {FALSE_ALARMS:.0%} of wells."
        )
    by_note: dict[str, list[int]] = {}
    for well, own in enumerate(scores):
        for note in prior_warnings(trained.priors, own):
            by_note.setdefault(note, []).append(well)
    return notes + [_named(plate, np.array(wells)) + note for note, wells in by_note.items()]


def _named(plate: Plate, wells: np.ndarray) -> str:
    """The beginning of a warning about some wells."""
    if plate.wells == [None]:
        return ""
    names = [str(plate.wells[well]) for well in wells[:_MOST_NAMED]] + ["..."] * (len(wells) > _MOST_NAMED)
    return f"In {len(wells):,} of {len(plate.wells):,} wells ({', '.join(names)}): "


@dataclass(frozen=True, eq=False)
class _Well:
    """One real well, which `calibrate` repeats. `seen` has its own positions in each film."""

    trained: Trained
    values: np.ndarray
    seen: list[np.ndarray]

    def repeated(self, statement: Statement, values: np.ndarray, random: np.random.Generator) -> Statement:
        """The statement's data are the arrays of a new well."""
        simulation = self.trained.simulation
        simulator = simulation.simulator(self.values, random)
        free, sds = np.split(values[None], [len(simulator.unknowns)], axis=1)
        accepted, predictions = simulator.run(free, lambda count: None)
        if not accepted[0]:
            raise RunError(f"The model cannot be run at the true values. {simulator.refusal}".strip())
        new = simulation.measured(simulator, predictions, sds, self.seen, random)
        if not np.isfinite(new.values).all():
            raise RunError("A simulated well lacks a value, as when all agents die.")
        arrays = [new.values, new.counts, *new.steps]
        return statement._replace(data={str(k): xr.DataArray(array) for k, array in enumerate(arrays)})


def keep_wells(result: xr.Dataset, trained: Trained, plate: Plate, wells: Wells, draws: int) -> None:
    """Let `predict` and `calibrate` take any one well that is selected from the result.

    Those need a `Fitted`, with the model and its draws, which is made only once the well is known. `calibrate` also
    needs a `Recipe`, which fits a simulated well.
    """
    sample, level = result["sample"].values.reshape(len(plate.wells), draws, -1).copy(), result.attrs["level"]
    labels = [None] if "well" not in result.coords else result["well"].values.tolist()

    def of_well(selected: xr.Dataset) -> Fitted:
        if labels != [None] and ("well" not in selected.coords or selected["well"].ndim):
            raise InputError(f"This takes one well of a plate. Select it, as in result.sel(well={labels[0]!r}).")
        k = 0 if labels == [None] else labels.index(selected["well"].item())
        well = _Well(trained, wells.values[k], [own[k : k + 1] for own in trained.design.positions(plate)])
        setups = trained.simulation.simulator(well.values, np.random.default_rng(0)).setups
        return Fitted(setups, well, draws=sample[k])

    Deferred(Fitted, of_well).keep_in(result)
    statement = trained.simulation.subject.statement
    Recipe(result, statement, functools.partial(_refitted, trained, level, draws)).keep_in(result)


def _refitted(trained: Trained, level: float, draws: int, statement: Statement, seed: int) -> xr.Dataset:
    assert isinstance(statement.data, dict)
    values, counts, *steps = map(np.asarray, statement.data.values())
    return fitted(trained, Wells(values, tuple(steps), counts), level, draws, seed)[0].isel(well=0)
