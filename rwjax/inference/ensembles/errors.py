"""Errors of measurement, which add to a stochastic model's own randomness.

A *row* is one measured value, and a *group* is the rows that share an unknown size of the noise.
"""

import numpy as np
import pandas as pd

from ..noise import LogNormal, NegativeBinomial, Noise, noise_of_quantities


class Errors:
    """The noise of each row, if there is any. Each of the `groups` has a `variance` that is to be estimated.

    That is sd² or, for log-normal noise, the relative variance exp(sd²) − 1. Methods take the model's `mean` by row.
    A row is the mean of `repeats` measurements.
    """

    def __init__(self, rows: pd.DataFrame, kind: type[Noise] | None, repeats: int = 1) -> None:
        self.value, self.repeats = rows["value"].to_numpy(), repeats
        self.noise = None if kind is None else noise_of_quantities(kind, rows)
        self.groups = self.noise.groups if self.noise else ()
        self.lognormal, self.overdispersed = kind is LogNormal, kind is NegativeBinomial

    def sd(self, variance: np.ndarray) -> np.ndarray:
        """The sd of each group's noise, as a user would give it, from its `variance`."""
        return np.sqrt(np.log1p(variance) if self.lognormal else variance)

    def lift(self, variance: np.ndarray) -> np.ndarray:
        """The mean of each measurement over the true value, which is above 1 if that is its median."""
        if self.noise is None or not self.lognormal:
            return np.ones(len(self.value))
        return np.exp(self.noise.sizes(self.sd(variance)) ** 2 / 2)

    def known(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The variance of each row's error, over lift², if it is known. `spread` is the model's own variance."""
        if self.noise is None or self.groups:
            # Negative-binomial counts have the Poisson variance whatever their sd is.
            return np.maximum(mean, 0) * self.overdispersed
        if self.overdispersed:
            return np.maximum(mean, 0) / self.repeats + (mean**2 / self.repeats + spread) * self.noise.known**2
        if self.lognormal:
            return (mean**2 / self.repeats + spread) * np.expm1(self.noise.known**2)
        return np.asarray(self.noise.spread(mean, self.noise.known)) ** 2 / self.repeats

    def units(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """By (row, group), what a `variance` of 1 adds to `known`."""
        if self.noise is None or not self.groups:
            return np.zeros((len(mean), 0))
        member = np.asarray(self.noise.group)[:, None] == np.arange(len(self.groups))[None]
        return member * (mean**2 + spread)[:, None] if self.noise.relative else member.astype(float)

    def drawn(self, random: np.random.Generator, means: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """New errors for (repeat, row) means."""
        if self.noise is None:
            return np.zeros_like(means)
        # A gamma distribution needs an sd above 0.
        sd = np.maximum(self.sd(variance), 1e-6 * self.overdispersed)
        return self.noise.sample(random, means, self.noise.sizes(sd)) / self.lift(variance) - means
