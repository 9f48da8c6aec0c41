"""From predicted rows to the *summaries*, which are the numbers that ABC compares, and to their distance from the data.

By default the summaries are the measured values, each as its mean over the replicates. A simulation gets any noise of
measurement first. *Scores* are the parameters of the simulations, as normal scores of their priors. A *row* is one
measured value, and a *place* is what the rows of different replicates have in common.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ...core.errors import InputError
from ...io.names import OF_FRAMES
from ..correlation import Correlation
from ..noise import Noise, noise_of_quantities
from ..peak import Peak
from ..repeating import measured

# No summary's spread is taken as less than this share of the median spread of its quantity.
_LEAST_SPREAD = 0.1
# A spread of under this share of the largest value is rounding.
_ROUNDING = 1e-9
# The data are said to scatter too widely if they do so by the first factor, and their sum of squares is the second
# times that of the worst of at least so many simulations. Chance then gives the warning in under 2% of fits.
_TOO_WIDELY, _BEYOND_THE_WORST, FEWEST_TO_JUDGE = 1.3, 1.2, 50
# A value is out of reach if it lies this many sd beyond the furthest of the nearest simulations.
_OUT_OF_REACH = 2
# Columns that tell replicates' values apart, but not what they measure.
_NOT_PLACES = (
    "value",
    "replicate",
    "scale",
    "sd",
    "trials",
    "se",
    "pairs",
    "tracks",
    "agents",
    "first_exit",
    *OF_FRAMES,
)

SummaryFunction: TypeAlias = Callable[[pd.DataFrame], ArrayLike]


def _places(rows: pd.DataFrame) -> np.ndarray:
    """A number for each row, the same for the replicates of one measurement."""
    if "replicate" not in rows:
        return np.arange(len(rows))
    keys = [name for name in rows if name not in _NOT_PLACES]
    return rows.groupby(keys, dropna=False, observed=True, sort=False).ngroup().to_numpy()


class Summaries:
    """The summaries of some `rows`, by the user's `function` or by default. `with_scatter` adds the replicates' sd.

    Attributes:
        observed: The summaries of the data.
        quantity: For each summary, a number for the quantity that it belongs to.
        counts: The replicates of each measurement.
        sd: The noise's sd in each of `noise.groups`. While `is_estimating`, it changes with each generation.
    """

    def __init__(
        self, rows: pd.DataFrame, noise: type[Noise] | None, function: SummaryFunction | None, with_scatter: bool
    ) -> None:
        if not (function is None or callable(function)):
            raise InputError(f"summaries must be a function of a table like the data, not {function!r}.")
        self.rows, self.function, self.places, self.with_scatter = rows, function, _places(rows), with_scatter
        self.counts = np.bincount(self.places)
        # The first row of each place, and all rows in the order of their places.
        self._first = np.unique(self.places, return_index=True)[1]
        self._order = np.argsort(self.places, kind="stable")
        # The noise has a *group* for each sd that must be estimated: one for each quantity and species, or none.
        self.noise = None if noise is None else noise_of_quantities(noise, rows)
        self.sd = np.zeros(len(self.noise.groups) if self.noise else 0)
        self.is_estimating = bool(len(self.sd))
        self._correlation: Correlation | None = None
        self._lengths: dict[str, float] = {}
        self.observed = self.of(rows["value"].to_numpy()[None])[0]
        if not self.observed.size or not np.isfinite(self.observed).all():
            raise InputError("summaries must return finite numbers for the data, and at least one.")
        quantity = pd.factorize(rows["quantity"])[0][self._first]
        if with_scatter:
            # The sds of a quantity count as a quantity of their own.
            quantity = pd.factorize(np.r_[quantity, -1 - quantity[self.counts > 1]])[0]
        self.quantity = quantity if function is None else np.zeros(len(self.observed), int)

    def take_noise_of(self, peak: Peak) -> None:
        """Fix the sd of the noise, and the lengths of any correlation, at those of an equation's best fit."""
        assert peak.problem is not None
        self.sd, self.is_estimating = peak.best.sd * math.sqrt(peak.inflation), False
        self._correlation = peak.problem.likelihood.correlation
        self._lengths = peak.problem.lengths_at(peak.best.persistence)

    def with_noise(self, result: xr.Dataset) -> xr.Dataset:
        """A result with the name of any noise, and with those of its numbers that were estimated."""
        if self.noise is None:
            return result
        if self.noise.groups:
            result["noise_sd"] = xr.DataArray(self.sd, {"group": list(self.noise.groups)}).squeeze(drop=True)
        lengths = {f"noise_length_{axis}": length for axis, length in self._lengths.items()}
        return result.assign(lengths).assign_attrs(noise=self.noise.name)

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """The means over replicates of (simulation, row) values."""
        if len(self.counts) == len(self.places):
            return values[:, self._order]
        return np.add.reduceat(values[:, self._order], self.counts.cumsum() - self.counts, axis=1) / self.counts

    def of(self, values: np.ndarray) -> np.ndarray:
        """The summaries of (simulation, row) values."""
        if self.function is not None:
            found = [np.ravel(np.asarray(self.function(self.rows.assign(value=row)), float)) for row in values]
            # The data's own are the first to be worked out.
            wanted = len(getattr(self, "observed", found[0]))
            if any(len(row) != wanted for row in found):
                raise InputError("summaries must return the same number of values for every table.")
            return np.stack(found)
        means = self.averaged(values)
        if not self.with_scatter:
            return means
        variances = self.averaged((values - means[:, self.places]) ** 2)
        return np.hstack([means, np.sqrt(variances[:, self.counts > 1])])

    def noisy(self, predictions: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Predictions by (simulation, row), as they would be measured."""
        if self.noise is None:
            return predictions
        sizes = np.asarray(self.noise.sizes(self.sd))
        drawn = measured(self.noise, self._correlation, np.nan_to_num(predictions), sizes, self._lengths, random)
        return np.where(np.isnan(predictions), np.nan, drawn)

    def scales(self, summaries: np.ndarray) -> np.ndarray:
        """Each summary's spread among some simulations, enlarged so that every quantity counts alike."""
        finite = summaries[np.isfinite(summaries).all(axis=1)]
        spread = finite.std(axis=0) if len(finite) > 1 else np.zeros(summaries.shape[1])
        return floored(spread, self.quantity) * np.sqrt(np.bincount(self.quantity))[self.quantity]

    def distances(self, summaries: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Each simulation's Euclidean distance from the data. It is infinite for one that lacks a summary."""
        gaps = (summaries - self.observed) / scales
        return np.nan_to_num(np.sqrt(np.einsum("ij,ij->i", gaps, gaps)), nan=np.inf, posinf=np.inf)

    def estimate_noise(self, scores: np.ndarray, predictions: np.ndarray) -> None:
        """Set `sd` to the scatter of the data beyond the model's own, given predictions that lie near them."""
        assert self.noise is not None
        # The mean of n replicates' errors, times √n, has the sd of one.
        residuals = self.averaged(np.asarray(self.noise.residual(predictions, 1.0))) * np.sqrt(self.counts)
        of_data, of_model = best_residuals(scores, residuals)
        inflation = len(of_data) / (len(of_data) - scores.shape[1])
        excess = inflation * of_data**2 - (of_model**2).mean(axis=0)
        group = self.noise.group[self._first]
        self.sd = np.sqrt(np.maximum(np.bincount(group, excess) / np.bincount(group), 0))

    def scatter(self, scores: np.ndarray, summaries: np.ndarray) -> float | None:
        """How many times as widely as some simulations the data scatter, if that is more than chance allows."""
        if len(self.observed) <= scores.shape[1] or len(scores) < FEWEST_TO_JUDGE:
            return None
        gaps = summaries - self.observed
        spread = floored(best_residuals(scores, gaps)[1].std(axis=0), self.quantity)
        of_data, of_model = best_residuals(scores, gaps / spread)
        return times_as_wide(float(of_data @ of_data), (of_model**2).sum(axis=1))

    def unreached(self, near: np.ndarray, every: np.ndarray) -> str | None:
        """A warning if some summary of the data lies far beyond those of the `near` simulations, among `every` one."""
        # Both arrays are by (simulation, summary). `near` are the simulations nearest to the data.
        low, high, spread = near.min(axis=0), near.max(axis=0), near.std(axis=0)
        varies = spread > _ROUNDING * np.abs(near).max(axis=0)
        # No summary's spread counts as less than the median spread of its quantity.
        for number in np.unique(self.quantity[varies]):
            own = self.quantity == number
            spread[own] = np.maximum(spread[own], np.median(spread[own & varies]))
        beyond = np.maximum(low - self.observed, self.observed - high) - _ROUNDING * np.abs(self.observed)
        # Simulations that all tie, as counts can, do not show how far is far. Then any that reach the value will do.
        is_within_all = (np.fmin.reduce(every) <= self.observed) & (self.observed <= np.fmax.reduce(every))
        missed = (beyond > _OUT_OF_REACH * spread) & ((spread > 0) | ~is_within_all)
        if not missed.any():
            return None
        k = int((beyond * missed).argmax())
        return (
            f"No simulation comes near the data in {missed.sum():,} of {len(missed):,} values: one is "
            f"{self.observed[k]:.4g}, where the nearest give {low[k]:.4g} to {high[k]:.4g}. So the posterior cannot be "
            "trusted. Check the model, the start and the data's scale, or widen the priors."
        )


def times_as_wide(of_data: float, simulated: np.ndarray) -> float | None:
    """From sums of squares: the data's sd over that of some simulations, if it is more than chance allows."""
    ratio = float(np.sqrt(of_data / max(simulated.mean(), 1e-300)))
    return ratio if of_data > _BEYOND_THE_WORST * simulated.max() and ratio > _TOO_WIDELY else None


def floored(spread: np.ndarray, quantity: np.ndarray) -> np.ndarray:
    """Spreads of which none is so small that a rare event, or round-off, could outweigh the rest of its quantity."""
    least = np.ones(quantity.max() + 1)
    for number in range(len(least)):
        own = spread[quantity == number]
        if (varying := own[own > _ROUNDING * own.max()]).size:
            least[number] = _LEAST_SPREAD * np.median(varying)
    return np.maximum(spread, least[quantity])


def best_residuals(scores: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress the (simulation, summary) gaps from the data linearly on the scores.

    Returns the gaps that are left at the scores which fit the data best, which are the data's own residuals, and the
    residuals of each simulation about the regression, which are the model's own randomness.
    """
    design = np.column_stack([np.ones(len(scores)), scores - scores.mean(axis=0)])
    coefficients = np.linalg.lstsq(design, gaps)[0]
    intercept, slopes = coefficients[0], coefficients[1:]
    best = np.linalg.lstsq(slopes.T, -intercept)[0]
    return intercept + best @ slopes, gaps - design @ coefficients
