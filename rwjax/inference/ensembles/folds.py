"""Weights for the summaries, by cross-validation: they are learnt from some realisations, and judged by others.

The realisations of each ensemble are dealt into *folds*. Weights that were fitted to the same realisations that then
measured their variance would promise too much, most of all when there are many summaries. A *row* is one measured
value, and a *summary* is a mean of rows. A realisation gives a value at each *place*, one distinct thing that is
measured. The matrices `to_rows`, `averaging` and `to_summaries` go from places to rows, rows to summaries, and places
to summaries. A *stencil* has an ensemble at its `centre`, and a pair of ensembles for each finite *difference*, whose
`spans` are its changes of the parameters. The *guide* is an equation that approximates the model.
"""

from typing import NamedTuple

import numpy as np

from .covariance import Excess, Metric, shrunk
from .sampling import FOLDS, Experiments
from .stencils import Stencil

# The noise's variances and the weights depend on each other. They are found in turn at most so often, until the
# variances change by under this share of their standard errors.
_MOST_ROUNDS, _SETTLED = 8, 0.1
# At least this share of the ensembles' own changes is kept, so that a parameter which the guide ignores has a weight.
_LEAST_KEPT = 0.05


class Fold(NamedTuple):
    """One fold, by summary. The first two are learnt from the other folds, and the rest are independent of them.

    Attributes:
        metric: The covariance that weighs the summaries.
        expected: The change of the summaries along each difference of the stencil, as a column.
        gap: The data less this fold's mean.
        changes: Like `expected`, from this fold's own realisations.
        covariance: The covariance of the data, with the noise of measurement.
        sampling: The Monte Carlo covariance of the whole ensemble's mean.
    """

    metric: Metric
    expected: np.ndarray
    gap: np.ndarray
    changes: np.ndarray
    covariance: np.ndarray
    sampling: np.ndarray


class Measurement(NamedTuple):
    """The noise of measurement that is estimated: its `variance` in each group, and the `covariance` of that estimate.

    `units` is what a variance of 1 adds to each summary's. `by_row` is each row's variance, the model's included.
    """

    variance: np.ndarray
    covariance: np.ndarray
    units: np.ndarray
    by_row: np.ndarray


def folds_of(experiments: Experiments, stencil: Stencil, of_guide: np.ndarray) -> tuple[list[Fold], Measurement]:
    """The folds of a stencil, and the noise of measurement.

    `of_guide` is the guide's Jacobian by (place, parameter), or zeros.
    """
    centre, errors, to_summaries = stencil.centre, experiments.errors, experiments.to_summaries
    # The kept realisations less their mean, by (realisation, place). Every `FOLDS`-th is of the same fold.
    deviations = centre.deviations

    # The model's own randomness, in the data and in the ensemble's mean.
    of_data = [experiments.covariance(deviations[k::FOLDS]) for k in range(FOLDS)]
    of_mean = [experiments.sampling(deviations[k::FOLDS], centre.size) for k in range(FOLDS)]
    of_gap = [data + mean for data, mean in zip(of_data, of_mean, strict=True)]
    # For each fold, a positive definite covariance of the gap from the other folds alone.
    learnt = [shrunk(experiments, _others(of_gap, k), to_summaries @ centre.mean) for k in range(FOLDS)]
    # The means at the two ends, by (fold, place, difference).
    high, low = stencil.differences.means
    changes = [to_summaries @ part for part in high - low]
    guided_changes = to_summaries @ of_guide @ stencil.differences.spans

    # The variance of the noise of measurement is `known` + `units` @ `variance`, where the last is estimated for each
    # group of rows. So `units` has what a variance of 1 in each group adds.
    # A replica simulates one experiment, and each of its rows is the mean of `runs` realisations.
    runs = np.concatenate([replica.runs for replica in experiments.replicas])
    row_means = experiments.to_rows @ centre.mean
    row_variances = experiments.to_rows.power(2) @ (deviations**2).mean(axis=0) / runs
    known_by_row, units_by_row = errors.known(row_means, row_variances), errors.units(row_means, row_variances)
    known, units = experiments.averaging.power(2) @ known_by_row, experiments.averaging.power(2) @ units_by_row

    def folds_with(variance: np.ndarray) -> list[Fold]:
        noise = np.diag(known + units @ variance)
        # Log-normal noise raises the mean of a measurement by the factor `lift`.
        observed = experiments.averaging @ (errors.value / errors.lift(variance))
        found = []
        for k, mean in enumerate(centre.fold_means):
            metric = Metric(np.linalg.cholesky(learnt[k] + noise))
            expected = _denoised(experiments, metric, np.stack(_others(changes, k)), guided_changes)
            gap = observed - to_summaries @ mean
            found.append(Fold(metric, expected, gap, changes[k], of_data[k] + noise, of_mean[k]))
        return found

    # A group is a set of rows whose noise has one unknown variance.
    groups = len(errors.groups)
    variance, covariance = np.zeros(groups), np.zeros((groups, groups))
    for _ in range(_MOST_ROUNDS if groups else 0):
        earlier = variance
        variance, covariance = _noise_beyond(folds_with(variance), of_gap, units)
        if (np.abs(variance - earlier) <= _SETTLED * np.sqrt(covariance.diagonal())).all():
            break
    by_row = row_variances + known_by_row + units_by_row @ variance
    return folds_with(variance), Measurement(variance, covariance, units, by_row)


def _others(by_fold: list[np.ndarray], fold: int) -> list[np.ndarray]:
    return by_fold[:fold] + by_fold[fold + 1 :]


def _noise_beyond(folds: list[Fold], of_gap: list[np.ndarray], units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances of the noise, with their covariance, from the gap's scatter beyond its own in each fold."""
    gap = np.mean([fold.gap for fold in folds], axis=0)
    each = [Excess.of(fold.metric, fold.expected, gap, own, units) for fold, own in zip(folds, of_gap, strict=True)]
    information, score = (np.mean(parts, axis=0) for parts in zip(*each, strict=True))
    return Excess(information, score).solved()


def _denoised(experiments: Experiments, metric: Metric, changes: np.ndarray, guided: np.ndarray) -> np.ndarray:
    """The mean of some folds' `changes`, drawn towards the `guided` ones as far as their difference is mere noise.

    This is James and Stein's shrinkage, for each quantity. With many summaries, noisy weights would waste the data.
    `changes` is by (fold, summary, difference). `guided` and the result are by (summary, difference).
    """
    white, guided = np.stack([metric.whitened(own) for own in changes]), metric.whitened(guided)
    mean, variance = white.mean(axis=0), white.var(axis=0, ddof=1) / len(white)
    for number in np.unique(experiments.quantity):
        own = experiments.quantity == number
        explained = guided[own] @ np.linalg.lstsq(guided[own], mean[own])[0]
        rest = mean[own] - explained
        freedom = max(own.sum() - guided.any(axis=0).sum() - 2, 0)
        kept = 1 - freedom * variance[own].mean(axis=0) / np.maximum((rest**2).sum(axis=0), 1e-300)
        mean[own] = explained + np.maximum(kept, _LEAST_KEPT) * rest
    return metric.factor @ mean
