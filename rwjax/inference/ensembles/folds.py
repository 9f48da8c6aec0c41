"""Weights for the summaries that are learnt from some realisations, each beside others that can judge them."""

from typing import NamedTuple

import numpy as np

from .assay import FOLDS, Assay
from .covariance import Excess, Metric, shrunk
from .stars import Star


class Fold(NamedTuple):
    """All is by summary. A change is that along each arm, as a column.

    `metric` and `expected` are learnt from the other folds. The rest is this fold's own, and so independent of them:
    the `gap` from its mean to the data, its `changes`, the `covariance` of the data with the noise of measurement,
    and that of the whole ensemble's mean, `sampling`.
    """

    metric: Metric
    expected: np.ndarray
    gap: np.ndarray
    changes: np.ndarray
    covariance: np.ndarray
    sampling: np.ndarray


class Measurement(NamedTuple):
    """The noise: its `variance` by group, the `covariance` of that estimate, and its effects.

    `units` is what a variance of 1 adds to each summary's. `by_row` is each row's variance, the model's included.
    """

    variance: np.ndarray
    covariance: np.ndarray
    units: np.ndarray
    by_row: np.ndarray


def folds_of(assay: Assay, star: Star, guided: np.ndarray) -> tuple[list[Fold], Measurement]:
    """`guided` has the guide's slopes by (place, parameter)."""
    centre, errors, summarise = star.centre, assay.errors, assay.to_summaries
    deviations, mean = centre.deviations, summarise @ centre.mean
    own = [assay.covariance(deviations[k::FOLDS]) for k in range(FOLDS)]
    sampling = [assay.sampling(deviations[k::FOLDS], centre.size) for k in range(FOLDS)]
    whole = [a + b for a, b in zip(own, sampling, strict=True)]
    learnt = [shrunk(assay, whole[:k] + whole[k + 1 :], mean) for k in range(FOLDS)]
    changes, leads = [summarise @ part for part in np.subtract(*star.arms.means)], summarise @ guided @ star.arms.spans

    each = np.concatenate([replica.runs for replica in assay.replicas])
    rows = assay.to_rows @ centre.mean, assay.to_rows.power(2) @ (deviations**2).mean(axis=0) / each
    known_rows, unit_rows, squared = errors.known(*rows), errors.units(*rows), assay.averaging.power(2)
    known, units = squared @ known_rows, squared @ unit_rows

    def folds_with(variance: np.ndarray) -> list[Fold]:
        noise, observed = np.diag(known + units @ variance), assay.averaging @ (errors.value / errors.lift(variance))
        found = []
        for k, part in enumerate(centre.fold_means):
            metric = Metric(np.linalg.cholesky(learnt[k] + noise))
            expected = _denoised(assay, metric, np.stack(changes[:k] + changes[k + 1 :]), leads)
            found.append(Fold(metric, expected, observed - summarise @ part, changes[k], own[k] + noise, sampling[k]))
        return found

    variance, covariance = np.zeros(len(errors.groups)), np.zeros((len(errors.groups),) * 2)
    for _ in range(8 if errors.groups else 0):
        folds = folds_with(variance)
        gap = np.mean([fold.gap for fold in folds], axis=0)
        parts = [Excess.of(f.metric, f.expected, gap, part, units) for f, part in zip(folds, whole, strict=True)]
        earlier, (variance, covariance) = (
            variance,
            Excess(*(np.mean(x, axis=0) for x in zip(*parts, strict=True))).solved(),
        )
        if (np.abs(variance - earlier) <= 0.1 * np.sqrt(covariance.diagonal())).all():
            break
    return folds_with(variance), Measurement(variance, covariance, units, rows[1] + known_rows + unit_rows @ variance)


def _denoised(assay: Assay, metric: Metric, changes: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """The mean of some folds' changes, drawn towards the guide's as far as their difference is mere noise.

    This is James and Stein's shrinkage, for each quantity. With many summaries, noisy weights would waste the data.
    """
    white, leads = np.stack([metric.whitened(own) for own in changes]), metric.whitened(leads)
    mean, noise = white.mean(axis=0), white.var(axis=0, ddof=1) / len(white)
    for k in np.unique(assay.quantity):
        own = assay.quantity == k
        led = leads[own] @ np.linalg.lstsq(leads[own], mean[own])[0]
        rest, spare = mean[own] - led, max(own.sum() - leads.any(axis=0).sum() - 2, 0)
        kept = 1 - spare * noise[own].mean(axis=0) / np.maximum((rest**2).sum(axis=0), 1e-300)
        mean[own] = led + np.maximum(kept, 0.05) * rest
    return metric.factor @ mean
