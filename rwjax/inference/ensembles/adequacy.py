"""Whether the model can have produced the data: their residuals beside those of simulated experiments.

A *row* is one measured value, which is `factor` times what a realisation gives at a *place*, or a mean of `runs` of
those. A *summary* is a mean of rows, and a *well* is one replicate. A `Replica` simulates one experiment. `to_rows` is
the matrix from places to rows, and `averaging` from rows to summaries. `local` is the model, linearised by a
finite-difference *stencil* of ensembles about the `centre`. Their realisations are dealt into *folds*. Each fold has a
covariance of the summaries (`metric`) and their `expected` change along each difference, both learnt from the others.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..abc.replicas import Replica
from .folds import Fold
from .local import LocalModel
from .sampling import FOLDS, Experiments

# The realisations of a fold that are used, and the simulated experiments for each.
_MOST, _SHUFFLES = 256, 4
# More replicates than this are compared in groups.
_GROUPS = 16
# The mean of this many realisations is near enough to normal to stand for that of more.
_RUNS = 64
# The model is said not to have produced the data below this chance.
_UNLIKELY = 0.01
# Simulated wells are different realisations if there are this many for each. Otherwise they are drawn independently.
_RUNS_PER_WELL = 8
# A statistic's sd is taken as at least this, and two that differ by under the second tie.
_LEAST_SD, _TIE = 1e-3, 1e-6
_FAULTS = (
    "the residuals are {:.2g} times as large as in",
    "the residuals come in runs, unlike those of",
    "the replicates lie {:.2g} times as far from the fit as in",
    "the replicates disagree about the parameters {:.2g} times as much as in",
)


class Adequacy(NamedTuple):
    """The chance of residuals as bad as the data's and, if that is slight, what is wrong with them."""

    p_value: float
    fault: str | None


def adequacy(local: LocalModel, residuals: np.ndarray, loose: np.ndarray, random: np.random.Generator) -> Adequacy:
    """Test the residuals of the rows. Each simulated experiment is refitted in the parameters that `loose` marks.

    Experiments are put together from the realisations of one fold, and whitened by what the others have learnt.
    Each is judged by the worst of its statistics, so that one test looks for all the `_FAULTS`.
    """
    # By (realisation, place), departures from the mean at the centre. Realisation i belongs to the fold i % FOLDS.
    deviations, of_data, simulated = local.stencil.centre.deviations[: FOLDS * _MOST], [], []
    for k, fold in enumerate(local.folds):
        of_data.append(_statistics(local, fold, residuals[:, None], loose))
        for _ in range(_SHUFFLES):
            simulated.append(_statistics(local, fold, _experiments(local, deviations[k::FOLDS], random), loose))
    # Each statistic is counted in sds of its simulated values: by (fault, simulated experiment), and by (fault, fold).
    usual = np.hstack(simulated)
    mean, sd = usual.mean(axis=1, keepdims=True), np.maximum(usual.std(axis=1, keepdims=True), _LEAST_SD)
    by_chance, observed = (usual - mean) / sd, (np.hstack(of_data) - mean) / sd
    share = (by_chance.max(axis=0)[:, None] >= observed.max(axis=0)[None] - _TIE).mean()
    # The experiments share their realisations, so they resolve no chance below one in that many.
    p_value = float((1 + len(deviations) * share) / (1 + len(deviations)))
    worst = int(observed.mean(axis=1).argmax())
    # The power turns a ratio of cube roots of sums of squares into one of sds.
    ratio = np.abs(np.mean(of_data, axis=0)[worst, 0] / max(mean[worst, 0], 1e-9)) ** 1.5
    fault = _FAULTS[worst].format(ratio)
    return Adequacy(p_value, fault if p_value < _UNLIKELY or share == 0 else None)


def _experiments(local: LocalModel, deviations: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """By (row, repeat), the gaps of new experiments from the mean of a new ensemble, with any noise of measurement.

    Each well of a repeat is one of the realisations whose `deviations` from the mean are given, by (run, place).
    """
    experiments, centre, count = local.experiments, local.stencil.centre, len(deviations)
    deviations = (deviations - deviations.mean(axis=0)) * np.sqrt(count / (count - 1))
    order, parts = random.permutation(count), []
    # `span` is an experiment's slice of all places. `replica.replicate` and `replica.place` number each row's own.
    for replica, span in zip(experiments.replicas, experiments.places, strict=True):
        # One further well, scaled down, stands for the Monte Carlo error of the ensemble's mean.
        wells = replica.replicate.max() + 2
        # A few wells must not be copies of each other. Many cannot all differ, and must then be independent.
        turns = np.add.outer(np.arange(wells), np.arange(count)) % count
        drawn = order[turns] if _RUNS_PER_WELL * wells <= count else random.integers(count, size=turns.shape)
        place = span.start + replica.place[:, None]
        own = deviations[drawn[replica.replicate], place] / np.sqrt(replica.runs[:, None])
        # An experiment with a cohort has exit times.
        if replica.cohort is not None and replica.runs.max() > 1:
            own = _means_of_runs(replica, deviations[:, place[:, 0]], random)
        parts.append(replica.factor[:, None] * (own - deviations[drawn[-1:], place] / np.sqrt(centre.size)))
    means = np.tile(experiments.to_rows @ centre.mean, (count, 1))
    return np.concatenate(parts) + experiments.errors.drawn(random, means, local.measurement.variance).T


def _means_of_runs(replica: Replica, deviations: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """By (row, repeat), means over each row's realisations, from deviations by (realisation, row).

    Whether one agent has left is far from normal, so a single realisation cannot stand for the mean of many.
    """
    taken = np.ceil(replica.runs * min(1, _RUNS / replica.runs.max()))
    total, rows = np.zeros(deviations.T.shape), np.arange(len(taken))[:, None]
    for run in range(int(taken.max())):
        drawn = random.integers(len(deviations), size=(replica.replicate.max() + 1, len(deviations)))
        total += (run < taken)[:, None] * deviations[drawn[replica.replicate], rows]
    return total / np.sqrt(taken * replica.runs)[:, None]


def _statistics(local: LocalModel, fold: Fold, residuals: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """A statistic for each of the `_FAULTS`, by (fault, repeat), from (row, repeat) residuals after a linear refit.

    They are the whitened summaries' sum of squares and their correlation with their neighbours and, given replicates,
    the sum of squares of each one's own part and of what the `loose` parameters could explain of that. Cube roots make
    sums of squares nearly normal.
    """
    experiments, stencil, whitened = local.experiments, local.stencil, fold.metric.whitened
    # `spans` has the parameters' change along each difference. Their `sizes` are what counts as a large change.
    # The whitened Jacobian by (summary, loose parameter), in units of the parameters' sizes.
    columns = whitened(fold.expected @ np.linalg.inv(stencil.differences.spans))[:, loose] * local.sizes[loose]
    white = whitened(experiments.averaging @ residuals)
    steps = np.linalg.lstsq(columns, white)[0]
    white -= columns @ steps

    # The constant makes ties of residuals that are all rounding, as when there are no values to spare.
    def squares(values: np.ndarray) -> np.ndarray:
        return (values**2).reshape(-1, residuals.shape[1]).sum(axis=0) + _TIE

    found = [np.cbrt(squares(white)), (white[1:] * white[:-1]).sum(axis=0) / squares(white)]
    if len(groups := _by_replicate(experiments)) > 1:
        left = residuals - experiments.to_rows @ (stencil.jacobian[:, loose] * local.sizes[loose]) @ steps
        own = np.stack([whitened(group @ left) for group in groups])
        found += [np.cbrt(squares(own)), np.cbrt(squares(np.linalg.qr(columns)[0].T @ own))]
    return np.array(found)


def _by_replicate(experiments: Experiments) -> list[sparse.csr_array]:
    """What the rows of each replicate add to the summaries."""
    group = np.concatenate([replica.replicate for replica in experiments.replicas]) % _GROUPS
    return [experiments.averaging.multiply((group == k)[None]).tocsr() for k in np.unique(group)]
