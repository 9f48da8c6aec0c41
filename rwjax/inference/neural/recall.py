"""What the simulations of the training predict for a well, and whether it is like them.

New simulations would take far longer than the fit. So each of a posterior's first draws takes a stored one that lies
near it, and a regression on their scores moves that to the draw itself, as ABC's moves particles to the data. *Scores*
are parameters mapped so that each prior is a standard normal. A well's *values* are what is measured in it, and its
*summaries* are the statistics that the networks make of those.
"""

from typing import NamedTuple

import numpy as np

from .scaling import polynomials

PREDICTIONS = 100
# Of wells that do come from the model and its priors, at most this share are called unlike the simulations.
FALSE_ALARMS = 0.01
# The most simulations that are stored.
_STORED = 20_000
# With more parameters, a quadratic regression would have too many terms for the predictions.
_MOST_FOR_QUADRATIC = 5
# No value's scatter is taken as less than this share of its scatter over the priors, so that a count that is nearly
# always 0 cannot outweigh the rest.
_LEAST_SCATTER = 0.03
# Combinations of the summaries that vary by less than this share of the most are rounding errors.
_FAINTEST = 1e-3


class Recall(NamedTuple):
    """Stored simulations: their `scores`, and as `entries` their values followed by their summaries.

    `whitening` makes the summaries uncorrelated, and `bounds` has the least and the greatest of each entry, and the
    least scatter that it is given. `misfits` are those of further simulations, which nothing was trained on.
    """

    scores: np.ndarray
    entries: np.ndarray
    whitening: np.ndarray
    bounds: np.ndarray
    misfits: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray, values: np.ndarray, summaries: np.ndarray) -> "Recall":
        """Store simulations, with their values and the networks' summaries of those. The `misfits` are added later."""
        count = min(len(scores), _STORED) // PREDICTIONS * PREDICTIONS
        _, sizes, axes = np.linalg.svd(summaries - summaries.mean(axis=0, dtype=float), full_matrices=False)
        whitening = axes.T / np.maximum(sizes, _FAINTEST * sizes[0] or 1) * np.sqrt(len(summaries))
        entries = np.hstack([values[:count], summaries[:count] @ whitening], dtype=np.float32)
        size = np.abs(values).max() or 1.0
        least = np.maximum(_LEAST_SCATTER * _robust_spread(entries), 1e-6 * size)
        least[values.shape[1] :] = _LEAST_SCATTER
        bounds = np.stack([entries.min(axis=0), entries.max(axis=0), least])
        return cls(scores[:count].astype(np.float32), entries, whitening, bounds, np.zeros((0, 2)))

    def predicted(self, draws: np.ndarray) -> np.ndarray:
        """By (draw, entry), a new well for each of one posterior's first `draws`, which are by (draw, score)."""
        draws = draws[:PREDICTIONS]
        centre, (variances, axes) = draws.mean(axis=0), np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
        # Distances are counted in the posterior's own standard deviations.
        unit = axes / np.sqrt(np.maximum(variances, 1e-12))
        # Each draw chooses from a share of its own, so that no simulation serves twice.
        shares = (self.scores.reshape(PREDICTIONS, -1, len(centre)) - draws[:, None].astype(np.float32)) @ unit
        chosen = np.einsum("ijk,ijk->ij", shares, shares).argmin(axis=1) + shares.shape[1] * np.arange(PREDICTIONS)
        degree = 2 if len(centre) <= _MOST_FOR_QUADRATIC else 1
        stored, wanted = polynomials(np.stack([self.scores[chosen], draws]) - centre, degree)
        entries, solver = self.entries[chosen], np.linalg.pinv(stored)
        slopes = solver @ entries
        # A residual is smaller than the error by the root of one less its leverage.
        left = np.sqrt(np.maximum(1 - np.einsum("ij,ji->i", stored, solver), 0.1))[:, None]
        return np.clip(wanted @ slopes + (entries - stored @ slopes) / left, *self.bounds[:2])

    def misfit(self, predicted: np.ndarray, values: np.ndarray, summaries: np.ndarray) -> np.ndarray:
        """The mean square of one well's residuals, for its values and for its summaries."""
        gaps = np.concatenate([values, summaries @ self.whitening]) - predicted.mean(axis=0)
        squares = (gaps / np.maximum(predicted.std(axis=0), self.bounds[2])) ** 2
        return np.array([squares[: len(values)].mean(), squares[len(values) :].mean()])

    def p_value(self, misfit: np.ndarray) -> float:
        """The share of simulated wells that fit as badly, doubled because either misfit may be the worse.

        A well from the model is as likely to have any rank among them, so it falls below p with a chance of at most p.
        """
        as_bad = (~(self.misfits < misfit)).sum(axis=0).min() if np.isfinite(misfit).all() else 0
        return min(1.0, len(misfit) * (1 + as_bad) / (1 + len(self.misfits)))


def _robust_spread(entries: np.ndarray) -> np.ndarray:
    """The range of the middle half of each column or, where that is 0, its standard deviation."""
    low, high = np.quantile(entries[: 10 * PREDICTIONS], [0.25, 0.75], axis=0)
    return np.where(high > low, high - low, entries.std(axis=0))
