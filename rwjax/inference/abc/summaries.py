"""From predicted rows to the numbers that ABC compares: noise, the mean over replicates, and the distance."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...core.errors import InputError
from ...io.names import OF_FRAMES
from ..noise import Noise, noise_of_quantities

# No summary's scale is taken as less than this share of the median scale of its quantity.
_LEAST_SCALE = 0.1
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
    """`observed` has the summaries of the data. `sd` is the latest estimate for each of `noise.groups`."""

    def __init__(self, rows: pd.DataFrame, noise: type[Noise] | None, function: SummaryFunction | None) -> None:
        if not (function is None or callable(function)):
            raise InputError(f"summaries must be a function of a table like the data, not {function!r}.")
        self.rows, self.function, self.places = rows, function, _places(rows)
        self.counts = np.bincount(self.places)
        self._first = np.unique(self.places, return_index=True)[1]
        self._order = np.argsort(self.places, kind="stable")
        self.noise = None if noise is None else noise_of_quantities(noise, rows)
        self.sd = np.zeros(len(self.noise.groups) if self.noise else 0)
        self.observed = self.of(rows["value"].to_numpy()[None])[0]
        if not self.observed.size or not np.isfinite(self.observed).all():
            raise InputError("summaries must return finite numbers for the data, and at least one.")
        quantity = pd.factorize(rows["quantity"])[0][self._first]
        self.quantity = quantity if function is None else np.zeros(len(self.observed), int)

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """The means over replicates of (simulation, row) values."""
        if len(self.counts) == len(self.places):
            return values[:, self._order]
        return np.add.reduceat(values[:, self._order], self.counts.cumsum() - self.counts, axis=1) / self.counts

    def of(self, values: np.ndarray) -> np.ndarray:
        """The summaries of (simulation, row) values."""
        if self.function is None:
            return self.averaged(values)
        found = [np.ravel(np.asarray(self.function(self.rows.assign(value=row)), float)) for row in values]
        if len({len(row) for row in found} | {len(getattr(self, "observed", found[0]))}) > 1:
            raise InputError("summaries must return the same number of values for every table.")
        return np.stack(found)

    def noisy(self, predictions: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Predictions as they would be measured."""
        if self.noise is None:
            return predictions
        drawn = self.noise.sample(random, np.nan_to_num(predictions), self.noise.sizes(self.sd))
        return np.where(np.isnan(predictions), np.nan, drawn)

    def scales(self, summaries: np.ndarray) -> np.ndarray:
        """Each summary's spread among some simulations, enlarged so that every quantity counts alike."""
        finite = summaries[np.isfinite(summaries).all(axis=1)]
        spread = finite.std(axis=0) if len(finite) > 1 else np.zeros(summaries.shape[1])
        return floored(spread, self.quantity) * np.sqrt(np.bincount(self.quantity))[self.quantity]

    def distances(self, summaries: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """From the data. It is infinite for a simulation that lacks a summary."""
        gaps = (summaries - self.observed) / scales
        return np.nan_to_num(np.sqrt(np.einsum("ij,ij->i", gaps, gaps)), nan=np.inf, posinf=np.inf)

    def estimate_noise(self, scores: np.ndarray, predictions: np.ndarray) -> None:
        """Set `sd` to the scatter of the data beyond the model's own, given predictions that lie near them."""
        assert self.noise is not None
        residuals = self.averaged(np.asarray(self.noise.residual(predictions, 1.0))) * np.sqrt(self.counts)
        left, own = best_residuals(scores, residuals)
        spare = len(left) / (len(left) - scores.shape[1])
        group = self.noise.group[self._first]
        excess = np.bincount(group, spare * left**2 - (own**2).mean(axis=0)) / np.bincount(group)
        self.sd = np.sqrt(np.maximum(excess, 0))

    def scatter(self, scores: np.ndarray, summaries: np.ndarray) -> float | None:
        """How many times as widely as the simulations the data scatter, if that is more than chance allows."""
        if len(self.observed) <= scores.shape[1] or len(scores) < 50:
            return None
        gaps = summaries - self.observed
        spread = floored(best_residuals(scores, gaps)[1].std(axis=0), self.quantity)
        left, own = best_residuals(scores, gaps / spread)
        squares = (own**2).sum(axis=1)
        ratio = float(np.sqrt(left @ left / max(squares.mean(), 1e-300)))
        return ratio if left @ left > 1.2 * squares.max() and ratio > 1.3 else None

    def unreached(self, near: np.ndarray, every: np.ndarray) -> str | None:
        """A sentence if some summary of the data lies far beyond those of the `near` simulations, among `every` one."""
        low, high, spread = near.min(axis=0), near.max(axis=0), near.std(axis=0)
        varying = spread > 1e-9 * np.abs(near).max(axis=0)
        for k in np.unique(self.quantity[varying]):
            own = self.quantity == k
            spread[own] = np.maximum(spread[own], np.median(spread[own & varying]))
        beyond = np.maximum(low - self.observed, self.observed - high) - 1e-9 * np.abs(self.observed)
        # Simulations that all tie, as counts can, do not show how far is far.
        between = (np.fmin.reduce(every) <= self.observed) & (self.observed <= np.fmax.reduce(every))
        missed = (beyond > 2 * spread) & ((spread > 0) | ~between)
        if not missed.any():
            return None
        k = int((beyond * missed).argmax())
        return (
            f"No simulation comes near the data in {missed.sum():,} of {len(missed):,} values: one is "
            f"{self.observed[k]:.4g}, where the nearest give {low[k]:.4g} to {high[k]:.4g}. So the posterior cannot be "
            "trusted. Check the model, the start and scale, or widen the priors."
        )


def floored(spread: np.ndarray, quantity: np.ndarray) -> np.ndarray:
    """Spreads of which none is so small that a rare event, or round-off, could outweigh the rest."""
    least = np.ones(quantity.max() + 1)
    for k in range(len(least)):
        own = spread[quantity == k]
        if (varying := own[own > 1e-9 * own.max()]).size:
            least[k] = _LEAST_SCALE * np.median(varying)
    return np.maximum(spread, least[quantity])


def best_residuals(scores: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each column of `gaps` linearly in the scores. Returns what is left at the best scores, and the residuals."""
    design = np.column_stack([np.ones(len(scores)), scores - scores.mean(axis=0)])
    fitted = np.linalg.lstsq(design, gaps)[0]
    best = np.linalg.lstsq(fitted[1:].T, -fitted[0])[0]
    return fitted[0] + best @ fitted[1:], gaps - design @ fitted
