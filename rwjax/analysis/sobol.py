"""Sobol indices by SciPy's estimator, which is Saltelli's of 2010, with a model's own randomness set apart.

Each sample is two random points A and B, and for each parameter the point A with that one taken from B. The estimates
of a variance and of its parts are means of products of two values. For a stochastic model, chance would add to each
product. So every point has two independent ensembles, f and g, and each product takes one factor from either. By
f g = ((f + g)/2)² − ((f − g)/2)², that is SciPy's estimate for their mean minus its estimate for half their difference.

Samples come in batches that have seeds of their own, and the intervals come from resampling whole batches.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from ..core.errors import InputError
from ..core.parameters import parameter_range, parameters
from ..core.progress import progress_bar
from ..inference.likelihood import Unknown
from ..inference.priors import Prior, Priors, priors_of, values_at
from .responses import Response

# Enough batches for their spread to tell an error, and enough resamples to give that to about 4% of itself.
BATCHES, _RESAMPLES = 32, 400
# A model's mean that varies by less than this share of its size does so by round-off.
_ROUND_OFF = 1e-12
# An equation's quantity that varies by less than this share of its size may vary by the solver's error alone.
_SOLVER_ERROR = 1e-5
# A model's mean is known to vary with the parameters if that variance is this many standard errors above 0.
_SIGNIFICANT = 3


class _Shares(NamedTuple):
    """The `variance` (entry) over the ranges, and its parts (parameter, entry)."""

    variance: np.ndarray
    first_order: np.ndarray
    total_order: np.ndarray


def distributions(model: object, ranges: Priors) -> list[Prior]:
    """The distribution of each parameter. Ranges are written as priors are."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(f'ranges must be a dict by parameter, such as {{"birth.p": (0.01, 0.05)}}, not {ranges!r}.')
    valid = {name: parameter_range(model, name) for name in ranges}
    unknowns = [Unknown(name, name, float(parameters(model)[name]), own) for name, own in valid.items()]
    try:
        return priors_of(unknowns, ranges)
    except InputError as error:
        raise InputError(f"ranges are written as priors are. {error}") from None


def sobol_indices(
    response: Response, priors: list[Prior], samples: int, realisations: int, level: float, seed: int, show: bool | None
) -> tuple[xr.Dataset, list[str]]:
    """A Dataset of each parameter's first-order and total-order index, with intervals, and any warnings.

    `priors` are the parameters' distributions. `response.at` runs the model at each row of a table of parameters, and
    gives arrays (row, entry) of the quantity's mean and variance. A stochastic model has so many `realisations` at each
    point. `level` is the confidence of the intervals, and `show` says whether to show a progress bar.

    An *entry* is one value of the quantity, at one time and place. An index is given only for entries that are defined
    at every point, and that clearly vary with the parameters.
    """
    names, random = [prior.label for prior in priors], np.random.default_rng(seed)
    cube = stats.qmc.Sobol(2 * len(names), seed=random).random(samples)
    # `values_at` takes standard normal scores to the same quantiles of the priors.
    a, b = (values_at(priors, special.ndtri(half)) for half in np.split(cube, 2, axis=1))
    # By point, sample and parameter: A, B, and for each parameter A with that one from B.
    points = np.stack([a, b, *(np.where(own, b, a) for own in np.eye(len(names), dtype=bool))])
    ensembles = 2 if response.is_random else 1
    seeds, means, chance = random.integers(2**62, size=(BATCHES, ensembles)), [], []
    with progress_bar(" batches", show, total=BATCHES) as bar:
        for batch, own_seeds in zip(np.split(points, BATCHES, axis=1), seeds, strict=True):
            rows = pd.DataFrame(batch.reshape(-1, len(names)), columns=names)
            runs = [response.at(rows, realisations // 2, int(own)) for own in own_seeds]
            means.append(np.reshape([run.mean for run in runs], (ensembles, *batch.shape[:2], -1)))
            # The variance between realisations, at the points A and B.
            chance += [run.variance[: 2 * batch.shape[1]].mean(axis=0) for run in runs]
            bar.update()
    # The axes are the batch, the ensemble, the point of a sample, the sample and the entry.
    values = np.array(means)
    defined = np.isfinite(values).all(axis=(0, 1, 2, 3))
    values = np.where(defined, values, 0)

    found = _shares(values)
    resampled = [_shares(values[random.integers(BATCHES, size=BATCHES)]) for _ in range(_RESAMPLES)]
    variances, mean = np.array([own.variance for own in resampled]), values[:, :, :2].mean(axis=(0, 1, 2, 3))
    noise = np.mean(chance, axis=0)
    if response.is_random:
        varies = (found.variance > _SIGNIFICANT * variances.std(axis=0)) & (found.variance > (_ROUND_OFF * mean) ** 2)
    else:
        typical_size = np.hypot(mean, found.variance**0.5)
        # A faint entry is so far below the largest value up to its time that it is mostly the solver's error.
        varies = (found.variance > (_SOLVER_ERROR * mean) ** 2) & ~response.is_faint(typical_size)
    varies &= defined

    variance = np.where(defined, np.maximum(found.variance, 0), np.nan)
    result = xr.Dataset({"mean": response.labelled(np.where(defined, mean, np.nan))})
    result["variance"] = response.labelled(variance)
    # Student's factor, with that by which a bootstrap of few batches understates the spread.
    width = stats.t.ppf((1 + level) / 2, BATCHES - 1) * math.sqrt(BATCHES / (BATCHES - 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        for order in ("first_order", "total_order"):
            index = np.where(varies, getattr(found, order) / found.variance, np.nan)
            # The error of a ratio, to first order, which needs no resampled variance to be positive.
            departures = [getattr(own, order) - index * own.variance for own in resampled]
            margin = width * np.std(departures, axis=0) / found.variance
            result[order] = response.labelled(index, names)
            result[f"{order}_lower"] = response.labelled(index - margin, names)
            result[f"{order}_upper"] = response.labelled(index + margin, names)
        if response.is_random:
            result["chance"] = response.labelled(noise / (noise + variance))
    return result, _warnings(response, priors, defined, varies, found.variance)


def _shares(values: np.ndarray) -> _Shares:
    """The variance and its parts, from values (batch, ensemble, point, sample, entry), without the part of chance."""
    ensembles = np.concatenate(list(values), axis=2)
    found = _estimated(ensembles.mean(axis=0))
    if len(ensembles) == 1:
        return found
    by_chance = _estimated((ensembles[0] - ensembles[1]) / 2)
    return _Shares(*(whole - part for whole, part in zip(found, by_chance, strict=True)))


def _estimated(values: np.ndarray) -> _Shares:
    """SciPy's estimates for values (point, sample, entry), as variances."""
    # SciPy fails on one parameter with one output, so the first entry is given twice.
    outputs = np.concatenate([values[..., :1], values], axis=2).swapaxes(1, 2)
    variance = outputs[:2].var(axis=(0, 2))
    with np.errstate(invalid="ignore", divide="ignore"):
        found = stats.sobol_indices(func={"f_A": outputs[0], "f_B": outputs[1], "f_AB": outputs[2:]}, n=values.shape[1])
    first, total = (np.reshape(index, (len(variance), -1)).T for index in (found.first_order, found.total_order))
    return _Shares(variance[1:], (first * variance)[:, 1:], (total * variance)[:, 1:])


def _warnings(
    response: Response, priors: list[Prior], defined: np.ndarray, varies: np.ndarray, variance: np.ndarray
) -> list[str]:
    """Sentences about ranges that were cut, and about entries that are undefined or that nothing changes."""
    # A prior's `text` describes it, and has "within [low, high]" if it was cut.
    notes = [
        f"The range of {p.label} was cut to the values that it may take: {p.text}."
        for p in priors
        if "within" in p.text
    ]
    if not defined.all():
        notes.append(
            f"The {response.quantity} is undefined for some values of the parameters, as a mean is where no agents are "
            "left. Its indices are NaN there. Narrow the ranges, or choose earlier times."
        )
    if defined.any() and not varies.any():
        by_chance = " more than chance does" if response.is_random and variance.any() else ""
        remedy = "Raise realisations or samples, widen the ranges" if by_chance else "Widen the ranges"
        notes.append(
            f"The parameters do not change the {response.quantity}{by_chance}, so its indices are NaN. {remedy}, or "
            "choose another quantity."
        )
    return notes
