"""The covariance of many summaries from few realisations, and the size of the noise beyond it.

A *summary* is a mean of some measured values. A *curve* is the summaries of one quantity at one time, and
`experiments.blocks` has a slice of the summaries for each experiment. The realisations are dealt into *folds*. A *gap*
is the summaries of the data less the model's, and a *group* is the values that share an unknown variance of the noise.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.
from scipy import linalg

from .sampling import Experiments

# Each variance is raised by this share of the mean of its curve, so that no rare event outweighs the rest.
_RIDGE = 0.01
# No variance is taken as under this share of the values' mean square, which is the rounding of 32-bit results.
_LEAST_VARIANCE = 1e-12


def ridge(experiments: Experiments, variances: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """What to add to each summary's variance before dividing by it. It is above 0 even where nothing varies."""

    def within(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each summary, the mean of the values in its group."""
        return (np.bincount(groups, values) / np.bincount(groups))[groups]

    size = within(experiments.quantity, mean**2 + (experiments.averaging @ experiments.errors.value) ** 2)
    least = _LEAST_VARIANCE * np.where(size > 0, size, 1)
    curve, whole = within(experiments.curve, variances), within(experiments.quantity, variances)
    return _RIDGE * np.where(curve > least, curve, whole) + least


def shrunk(experiments: Experiments, parts: Sequence[np.ndarray], mean: np.ndarray) -> np.ndarray:
    """A positive definite covariance, from the sample covariances of some folds.

    A sample's largest eigenvalues are too large, and its smallest too small or 0. So the eigenvectors of the
    correlations come from all folds but one, and the variance along each from that one. The results are averaged.
    `mean` has the model's summaries, which set the least variance.
    """
    total = sum(parts[1:], parts[0])
    floor = ridge(experiments, total.diagonal() / len(parts), mean)
    scale, found = np.sqrt(total.diagonal() / len(parts) + floor), np.diag(floor)
    for part, span in itertools.product(parts, experiments.blocks):
        unit = np.outer(scale[span], scale[span])
        vectors = np.linalg.eigh((total - part)[span, span] / unit)[1]
        along = np.maximum((vectors * (part[span, span] / unit @ vectors)).sum(axis=0), 0)
        found[span, span] += unit * ((vectors * along) @ vectors.T) / len(parts)
    return found


class Metric(NamedTuple):
    """The Cholesky factor of a covariance."""

    factor: np.ndarray

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Columns of summaries, turned into independent ones of variance 1."""
        return linalg.solve_triangular(self.factor, values, lower=True)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """The inverse of the covariance times columns of summaries."""
        return linalg.cho_solve((self.factor, True), values)


class Excess(NamedTuple):
    """The equations `information` × variance = `score` for the variances of the noise's groups."""

    information: np.ndarray
    score: np.ndarray

    @classmethod
    def of(cls, metric: Metric, slopes: np.ndarray, gap: np.ndarray, own: np.ndarray, units: np.ndarray) -> "Excess":
        """Match weighted squares of the residuals to their expectations (restricted maximum likelihood).

        `slopes` has the changes of the summaries that the parameters can make, and `units` what a variance of 1 in
        each group adds to theirs. `own` is an unbiased covariance of `gap` without that noise, so the result is
        unbiased whatever the metric.
        """
        weights, pulled = metric.weighted(np.eye(len(gap))), metric.weighted(slopes)
        # This weighs what is left of a gap once the parameters have been fitted to it.
        left = weights - pulled @ np.linalg.pinv(slopes.T @ pulled, hermitian=True) @ pulled.T
        return cls(units.T @ left**2 @ units, units.T @ ((left @ gap) ** 2 - (left * (left @ own)).sum(axis=1)))

    def solved(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances, none below 0, and their own covariance."""
        size = np.sqrt(np.maximum(self.information.diagonal(), 1e-300))
        scaled = self.information / np.outer(size, size) + 1e-9 * np.eye(len(size))
        root = np.linalg.cholesky(scaled)
        variance = scipy.optimize.nnls(root.T, np.linalg.solve(root, self.score / size))[0] / size
        return variance, 2 * np.linalg.inv(scaled) / np.outer(size, size)
