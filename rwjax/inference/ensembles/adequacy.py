"""Whether the model can have produced the data: their residuals beside those of simulated experiments."""

from typing import NamedTuple

import numpy as np

from .assay import FOLDS, Assay, Wells
from .local import Local

# Simulated experiments for each realisation, and the most realisations that are drawn for wells that are alike.
_SHUFFLES, _DRAWS = 4, 4
_MOST = 256


class Adequacy(NamedTuple):
    """The chance of residuals as bad as the data's, their size over the usual, and whether their runs are worse."""

    p_value: float
    scatter: float
    runs: bool


def adequacy(local: Local, gap: np.ndarray, loose: np.ndarray, random: np.random.Generator) -> Adequacy:
    """Test the `gap` from the fit to the data's summaries. Each experiment is refitted in the `loose` parameters.

    The whitened residuals are judged by their size, and by the correlation of neighbours, which an estimated noise
    cannot absorb. Experiments are put together from one fold, and whitened by what the other folds have learnt.
    """
    assay, star = local.assay, local.star
    deviations, rows = star.centre.deviations, assay.to_rows @ star.centre.mean
    to_parameters = np.linalg.inv(star.arms.spans)[:, loose] * local.sizes[loose]
    worse, ratios = [], []
    for k, fold in enumerate(local.folds):
        gaps = _experiments(assay, deviations[k::FOLDS][:_MOST], star.centre.size, random)
        errors = [assay.errors.drawn(random, rows, local.measurement.variance) for _ in gaps.T]
        white = fold.metric.whitened(np.column_stack([gap, gaps + assay.averaging @ np.transpose(errors)]))
        columns = fold.metric.whitened(fold.expected @ to_parameters)
        white -= columns @ np.linalg.lstsq(columns, white)[0]
        # The constant makes ties of residuals that are all rounding, as when there are no values to spare.
        squares = (white**2).sum(axis=0).round(6) + 1e-6
        neighbours = ((white[1:] * white[:-1]).sum(axis=0) / squares).round(4)
        worse.append([(own[1:] >= own[0]).mean() for own in (squares, neighbours)])
        ratios.append(squares[0] / squares[1:].mean())
    # The experiments share their realisations, so they resolve no chance below one in that many.
    count = min(len(deviations), FOLDS * _MOST)
    chances = (1 + count * np.mean(worse, axis=0)) / (1 + count)
    return Adequacy(float(min(2 * chances.min(), 1)), float(np.sqrt(np.mean(ratios))), bool(chances[1] < chances[0]))


def _experiments(assay: Assay, deviations: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """By (summary, repeat), the gaps of new experiments from the mean of a new ensemble of this size."""
    repeats = []
    for _ in range(_SHUFFLES):
        order, total, drawn = random.permutation(len(deviations)), np.zeros((len(assay.heads), len(deviations))), 0
        for number, share in [*assay.wells, Wells(1, assay.to_summaries / np.sqrt(size))]:
            own, draws = share @ deviations.T, min(number, _DRAWS)
            for turn in range(drawn, drawn := drawn + draws):
                total += np.sqrt(number / draws) * own[:, np.roll(order, turn)]
        repeats.append(total)
    return np.hstack(repeats)
