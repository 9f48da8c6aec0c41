"""Wells that differ: how each well's parameters lie about those of its experiment.

With `varying`, every well is bound to the data as an experiment of its own, with its own value of each varying
parameter. Those are the *wells' unknowns*. What the user wants are the *experiments' unknowns*: the value of the median
well, or the value that all share. `varying.py` goes from the first to the second for `fit`. The posteriors go the other
way, and draw each well's value about the median. A `Setup` is one well or one experiment, whose `free` parameters lie
at its `positions` among those unknowns.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ..core.errors import InputError
from ..core.parameters import Range
from ..core.types import Values
from .cases import POOLED_IN
from .experiments import Setup
from .fitted import Source, WellsSource
from .likelihood import Unknown
from .priors import GivenPrior
from .space import space_of

# The name of the sd between wells, among the priors and in a posterior.
WELL_SD = "well_sd"
# The logarithm of a value of 0 is taken at this value.
_TINY = 1e-300
# A mean over wells is a sum over these standard normal deviates. They reach far, for the long tail of a log-normal.
_DEVIATES = np.linspace(-12, 12, 2401)


class Nesting(NamedTuple):
    """Which of the experiments' unknowns each of the wells' unknowns belongs to.

    Attributes:
        names: The parameters that vary.
        owner: For each of the wells' unknowns, the position of its median or shared value among the experiments'.
        member: By (wells' unknown, name), 1 where that is a well's value of that varying parameter, and else 0.
    """

    names: tuple[str, ...]
    owner: np.ndarray
    member: np.ndarray

    @classmethod
    def of(
        cls, names: tuple[str, ...], wells: Sequence[Setup], rows: pd.DataFrame, experiments: Sequence[Setup]
    ) -> "Nesting":
        """From the setups of the `wells`, whose `rows` say which of the `experiments` each is a replicate of."""
        # In `rows`, "experiment" has the label of the well, and POOLED_IN that of the experiment which it belongs to.
        pooled_in = dict(zip(rows["experiment"], rows[POOLED_IN], strict=True))
        positions = {str(setup.label): setup.positions for setup in experiments}
        count = 1 + max(well.positions.max() for well in wells)
        owner, member = np.zeros(count, int), np.zeros((count, len(names)))
        for well in wells:
            owner[well.positions] = positions[pooled_in[well.label]]
            member[well.positions] = [[name == varying for varying in names] for name in well.free]
        nesting = cls(names, owner, member)
        if nesting.freedom.min() < 1:
            raise InputError(
                f"The spread of {names[nesting.freedom.argmin()]} needs an experiment with two or more replicates. "
                "Remove it from varying, or add wells."
            )
        return nesting

    @property
    def design(self) -> np.ndarray:
        """By (wells' unknown, experiments' unknown), 1 where the second is the owner of the first, and else 0."""
        return np.eye(self.owner.max() + 1)[self.owner]

    @property
    def is_median(self) -> np.ndarray:
        """By (experiments' unknown, name), whether that is a median of that varying parameter."""
        return self.design.T @ self.member > 0

    @property
    def freedom(self) -> np.ndarray:
        """For each varying parameter, the wells beyond those that its medians use up."""
        return self.member.sum(axis=0) - self.is_median.sum(axis=0)

    def mean(self, estimate: np.ndarray, wells_at: Callable[[np.ndarray], np.ndarray]) -> xr.DataArray:
        """The mean over the distribution of wells, for each of the experiments' unknowns.

        `wells_at` gives the wells' unknowns by (deviate, unknown), for a column of standard normal deviates. A shared
        parameter keeps its `estimate`.
        """
        means = np.average(wells_at(_DEVIATES[:, None]), axis=0, weights=np.exp(-(_DEVIATES**2) / 2))
        # The wells of one experiment have one distribution, so the first serves.
        means = np.where(self.is_median.any(axis=1), means[self.design.argmax(axis=0)], estimate)
        return xr.DataArray(means, dims="parameter", attrs={"long_name": "mean of the distribution of the wells"})

    def by_well(self, wells: Sequence[Setup], **entries: np.ndarray) -> xr.Dataset:
        """Some entries that have a number for each of the wells' unknowns, by `well` and `varying` parameter."""
        positions = np.array([[well.positions[well.free.index(name)] for name in self.names] for well in wells])
        variables = {name: (("well", "varying"), values[positions]) for name, values in entries.items()}
        return xr.Dataset(variables, {"well": [well.label for well in wells], "varying": list(self.names)})


class Hierarchy:
    """The distribution of the wells in a posterior, about the experiments' `unknowns`.

    A parameter is normal across the wells on the scale on which `fit` seeks it by default: the logarithm of one that
    cannot be negative, and else the value. Its sd on that scale is one of the `sds`, which have `priors` by default.
    """

    def __init__(self, nesting: Nesting, unknowns: Sequence[Unknown]) -> None:
        """Give each varying parameter an sd between wells, as a further unknown with an exponential prior."""
        for item in unknowns:
            if item.name == WELL_SD:
                raise InputError(f"A free parameter is named {WELL_SD!r}, as the sd between wells is. Rename it.")
        space = space_of(unknowns, None, None)
        self.nesting, self.unknowns, self.is_log = nesting, list(unknowns), space.log
        self.scale = WellScale(space.log[nesting.owner], space.lower[nesting.owner], space.upper[nesting.owner])
        self.sds: list[Unknown] = []
        self.priors: dict[str, GivenPrior] = {}
        for name, median in zip(nesting.names, nesting.is_median.argmax(axis=0), strict=True):
            # Wells may well differ by the parameter's own size, and seldom differ by far more.
            usual = 1.0 if space.log[median] else float(space.width[median])
            label = f"{WELL_SD}[{name}]" if len(nesting.names) > 1 else WELL_SD
            self.sds.append(Unknown(label, WELL_SD, usual, Range(0.0, positive=True)))
            self.priors[label] = ("exponential", usual)

    def drawn(self, values: np.ndarray, sds: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The unknowns of new wells, given those of the experiments and the sds. All lie along a last axis."""
        return self._wells_at(values, sds, random.standard_normal(values[..., self.nesting.owner].shape))

    def _wells_at(self, values: np.ndarray, sds: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """The unknowns of wells that lie so many sds from their medians."""
        medians, steps = values[..., self.nesting.owner], sds @ self.nesting.member.T * deviates
        moved = np.where(self.scale.is_log, medians * np.exp(steps * self.scale.is_log), medians + steps)
        return np.clip(moved, self.scale.lower, self.scale.upper)

    def source(self, of_wells: Source, result: xr.Dataset) -> Source:
        """What repeats the experiment on new wells, which differ by the median sds of a `described` posterior."""
        sds = result[WELL_SD].values
        return WellsSource(of_wells, lambda values, random: self.drawn(values, sds, random))

    def described(self, result: xr.Dataset, draws: np.ndarray) -> xr.Dataset:
        """A posterior with the `draws` (chain, draw, name) of the sds, their median, `well_mean` and `spread`."""
        sample = xr.DataArray(draws, {"varying": list(self.nesting.names)}, ("chain", "draw", "varying"))
        median = sample.median(["chain", "draw"])
        spread = self.nesting.is_median @ median.values * np.where(self.is_log, result["estimate"], 1)
        estimate = result["estimate"].values
        return result.assign(
            {
                "well_mean": self.nesting.mean(estimate, functools.partial(self._wells_at, estimate, median.values)),
                f"{WELL_SD}_sample": sample,
                WELL_SD: median.assign_attrs(long_name="sd between the wells, of the logarithm if never negative"),
                "spread": ("parameter", spread, {"long_name": "standard deviation between the wells"}),
            }
        )


class WellScale(eqx.Module):
    """For each of the wells' unknowns: whether it is normal in its logarithm, and the ends of its range."""

    is_log: Values
    lower: Values
    upper: Values

    def coordinates(self, values: Values) -> Array:
        """The values on the scale on which they are normal."""
        return jnp.where(self.is_log, jnp.log(jnp.where(self.is_log, values, 1) + _TINY), values)

    def values(self, coordinates: Array) -> Array:
        """Undo `coordinates`. A value beyond its range is taken at the end of it."""
        values = jnp.where(self.is_log, jnp.exp(jnp.where(self.is_log, coordinates, 0)), coordinates)
        return jnp.clip(values, self.lower, self.upper)


class WellSampler(eqx.Module):
    """The wells' unknowns for MCMC, from the experiments' unknowns, the sds, and a standard normal *deviate* for each.

    A sampler mixes badly if it moves a well's value itself when the sd is small, or its distance from the median when
    the sd is large. So a deviate counts from where the median and the well's own data together would put the value, in
    units of how well they would know it. That is a change of variables only, and leaves the posterior exact.

    Attributes:
        varies: The positions of those of the wells' unknowns that vary. The next three have an entry for each.
        name: Which of the sds is its own.
        own_estimate, own_precision: What the well's data alone say of its coordinate, as a mean and 1 / variance.
    """

    scale: WellScale
    owner: Values
    varies: Values
    name: Values
    own_estimate: Values
    own_precision: Values

    @classmethod
    def of(cls, hierarchy: Hierarchy, estimates: np.ndarray, information: np.ndarray) -> "WellSampler":
        """From the best fit of the wells' unknowns, and the diagonal of its Fisher information."""
        nesting, scale = hierarchy.nesting, hierarchy.scale
        varies, name = np.nonzero(nesting.member)
        precision = information * np.where(scale.is_log, estimates**2, 1)
        own_estimate = np.asarray(scale.coordinates(estimates))[varies]
        return cls(scale, nesting.owner, varies, name, own_estimate, precision[varies])

    def __call__(self, values: Array, sds: Array, deviates: Array) -> tuple[Array, Array]:
        """The wells' unknowns, and what to add to a log-density in which the deviates are standard normal."""
        every = self.scale.coordinates(values[self.owner])
        median, sd = every[self.varies], sds[self.name]
        # The share of the variance between wells that is left once a well's own data are known.
        left = 1 / (1 + self.own_precision * sd**2)
        # In sds, how far the well lies from the median.
        distance = left * self.own_precision * sd * (self.own_estimate - median) + jnp.sqrt(left) * deviates
        log_ratio = (jnp.log(left) - distance**2 + deviates**2).sum() / 2
        return self.scale.values(every.at[self.varies].set(median + sd * distance)), log_ratio
