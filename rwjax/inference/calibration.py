"""`calibrate`: repeat an experiment on the fitted model, and see how the fits of the repeats fare."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import special, stats

from ..core.errors import InputError, RunError, whole_number
from ..core.progress import progress_bar
from .fitted import Fitted, Recipe
from .kept import kept_in
from .posterior import with_warnings

# A fault is reported if chance would give it this seldom, for any of the parameters.
_UNLIKELY = 0.01
# A smaller bias than this, in standard errors, costs 95% intervals under one point of their coverage.
_SLIGHT_BIAS = 0.3
_OF_REPEATS = ("estimate", "se", "lower", "upper")
_ABOUT = {
    "coverage": "share of the repeats whose intervals hold the truth",
    "coverage_lower": "lower end of the 95% interval of the coverage",
    "coverage_upper": "upper end of the 95% interval of the coverage",
    "bias": "mean of the estimate less the truth",
    "bias_se": "standard error of the bias",
    "spread": "standard deviation of the estimate less the truth",
    "se": "median of the standard errors that the fits give",
    "truth": "value that the data of a repeat were made with",
    "rank": "share of the draws of a repeat's posterior that lie below the truth",
}


def calibrate(result: xr.Dataset, repeats: int = 100, *, seed: int = 0, progress: bool | None = None) -> xr.Dataset:
    """Test the confidence intervals of a fit on your own design, by repeating the experiment on the fitted model.

    Each repeat has the rows of your data with new values, and is fitted with the arguments of your fit. The truth is
    the estimate or, for a posterior, a new draw from it. This tests the method, and not whether the model is right.

    Args:
        result: What [`fit`][rwjax.fit], [`fit_mcmc`][rwjax.fit_mcmc] or [`fit_abc`][rwjax.fit_abc] returned, and not a
            copy from a file.
        repeats: How many experiments to make and fit, at least 10. With 100, a coverage of 95% is known to ±4 points.
        seed: The seed of the new data, and of their fits.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.

    Returns:
        A Dataset. A warning names each parameter whose intervals miss too often, or whose estimate is biased. It has

            - by `parameter`: coverage, the share of intervals that hold the truth, with coverage_lower and
              coverage_upper; bias and bias_se; spread, the sd of the errors; and se, the median of the fits' own.
            - by `repeat` and `parameter`: truth, repeat_estimate, repeat_se, repeat_lower and repeat_upper. A posterior
              adds rank, the share of its draws below the truth, which should be uniform.
            - by `repeat`: converged. Fits that fail are left out, with a warning.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [22, 39, 75, 111, 150, 172]})
        >>> growth = rw.equations.Logistic(growth_rate=0.3, capacity=200)
        >>> found = rw.calibrate(rw.fit(growth, data, "growth_rate", start=10), 40)
        >>> print(f"{found.coverage.item():.1f}", found.repeat_estimate.shape)
        0.9 (40, 1)
    """
    # A result keeps in memory the fitted model, which makes new data, and the recipe by which it was fitted.
    fitted, recipe = kept_in(result, Fitted), kept_in(result, Recipe)
    if fitted is None or recipe is None:
        raise InputError(
            "calibrate takes what fit, fit_mcmc or fit_abc returned. A file does not hold the model, so fit again."
        )
    if result["estimate"].shape != (recipe.unknowns,):
        raise InputError("calibrate needs all the parameters of the fit. Select among those of its result.")
    repeats, random = whole_number("repeats", repeats, 10), np.random.default_rng(whole_number("seed", seed))
    found, failures = [], []
    with progress_bar(" repeats", progress, total=repeats) as bar:
        for own in random.spawn(repeats):
            truth = result["estimate"].values if fitted.draws is None else own.choice(fitted.draws)
            try:
                # The warnings of single fits would say nothing of the user's data.
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    # A statement is a fit's data and settings. This one has new data, simulated at the truth.
                    statement = fitted.source.repeated(recipe.statement, truth, own)
                    found.append(_judged(recipe.fit(statement, int(own.integers(2**31))), truth))
            except (InputError, RunError) as error:
                failures.append(str(error))
            bar.update()
    if len(found) < 2:
        raise RunError(f"{len(failures):,} of the {repeats:,} repeats could not be made or fitted. {failures[0]}")
    calibration = _summarised(xr.concat(found, "repeat"))
    if "unit" in result:
        calibration["unit"] = result["unit"]
    calibration.attrs = {"method": "calibration", "level": result.attrs["level"], "seed": seed}
    return with_warnings(calibration, [*_lapses(calibration, failures), *_faults(calibration)])


def _judged(fit: xr.Dataset, truth: np.ndarray) -> xr.Dataset:
    """What is kept of the fit of one repeat."""
    kept = xr.Dataset({f"repeat_{name}": fit[name] for name in _OF_REPEATS}).drop_attrs()
    kept = kept.assign(truth=("parameter", truth), converged=bool(fit.get("converged", True)))
    return kept.assign(rank=(fit["sample"] < kept["truth"]).mean(["chain", "draw"])) if "sample" in fit else kept


def _summarised(repeats: xr.Dataset) -> xr.Dataset:
    """The fits of the repeats, with the coverage of their intervals and the bias and spread of their estimates."""
    count, truth = repeats.sizes["repeat"], repeats["truth"]
    held = ((repeats["repeat_lower"] <= truth) & (truth <= repeats["repeat_upper"])).sum("repeat")
    limits = np.array([stats.binomtest(int(own), count).proportion_ci(method="wilson") for own in held])
    errors = repeats["repeat_estimate"] - truth
    spread = errors.std("repeat", ddof=1)
    result = repeats.assign(
        coverage=held / count,
        coverage_lower=("parameter", limits[:, 0]),
        coverage_upper=("parameter", limits[:, 1]),
        bias=errors.mean("repeat"),
        bias_se=spread / np.sqrt(count),
        spread=spread,
        se=repeats["repeat_se"].median("repeat"),
    )
    for name in _ABOUT.keys() & result.keys():
        result[name].attrs = {"long_name": _ABOUT[name]}
    return result


def _lapses(result: xr.Dataset, failures: Sequence[str]) -> list[str]:
    """A sentence for the fits that failed, and one for those that did not converge."""
    count, notes = result.sizes["repeat"], []
    if failures:
        notes.append(
            f"{len(failures):,} of {count + len(failures):,} repeats could not be made or fitted, and are left out, "
            f"which may flatter the rest. The first: {failures[0]}"
        )
    if unfinished := int((~result["converged"]).sum()):
        notes.append(f"{unfinished:,} of {count:,} fits did not converge. They are counted as they stand.")
    return notes


def _faults(result: xr.Dataset) -> list[str]:
    """A sentence for each thing that is wrong with the fits of a parameter, beyond chance."""
    count, level = result.sizes["repeat"], result.attrs["level"]
    notes: list[str] = []
    unlikely = _UNLIKELY / result.sizes["parameter"]
    for name in result["parameter"].values:
        own, before = result.sel(parameter=name), len(notes)
        coverage, bias, se = float(own["coverage"]), float(own["bias"]), float(own["se"])
        # `bdtr` is the binomial chance that so few intervals hold, or fewer. `stdtrit` is a quantile of Student's t.
        if special.bdtr(round(coverage * count), count, level) < unlikely:
            notes.append(
                f"The {100 * level:g}% intervals of {name} hold the truth in only {coverage:.0%} of {count:,} repeats. "
                f"Its estimates scatter by {float(own['spread']):.2g}, where their standard error is {se:.2g}."
            )
        if abs(bias) > max(_SLIGHT_BIAS * se, -special.stdtrit(count - 1, unlikely / 2) * float(own["bias_se"])):
            notes.append(
                f"The estimate of {name} is too {'high' if bias > 0 else 'low'} on average, by {abs(bias):.2g} ± "
                f"{float(own['bias_se']):.1g}, where its standard error is {se:.2g}."
            )
        if len(notes) == before and "rank" in own and stats.kstest(own["rank"], "uniform").pvalue < unlikely:
            notes.append(
                f"The ranks of {name} are not uniform, so its posterior is too wide, too narrow or lopsided. "
                "plot.calibration shows which."
            )
    return notes
