"""Regression adjustment: moving each particle to where it would be had its simulation matched the data.

The method is that of Beaumont, Zhang & Balding (2002, Genetics 162:2025), with a ridge penalty so that it serves
hundreds of summaries. Residuals are left-one-out, so that fitting noise does not narrow the posterior.
"""

import numpy as np

# The ridge penalties that are tried, from plain least squares to hardly any adjustment.
_PENALTIES = np.logspace(-8, 3, 34)
# A particle has at most this many times the mean weight, so that none is the whole of a fit that must leave it out.
_HEAVIEST = 10


def adjusted(scores: np.ndarray, gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The particles' parameters, as normal `scores`, less what a weighted regression puts down to their `gaps`.

    The gaps are each particle's summary statistics less those of the data. The weights add up to 1. Each parameter
    takes the penalty that predicts best. `scores` and the result are by (particle, parameter), and `gaps` is by
    (particle, statistic). A parameter's score is the standard normal number at the quantile that it has in its prior.
    """
    weights = np.minimum(weights, _HEAVIEST / len(weights))
    weights = weights / weights.sum()
    centre, middle, root = weights @ gaps, weights @ scores, np.sqrt(weights)[:, None]
    spread = np.sqrt(weights @ (gaps - centre) ** 2)
    varying = spread > 1e-9 * np.abs(gaps).max(axis=0)
    if not varying.any():
        return scores
    centre, spread = centre[varying], spread[varying]
    features = (gaps[:, varying] - centre) / spread
    # One singular value decomposition gives the ridge regression for every penalty.
    left, sizes, right = np.linalg.svd(root * features, full_matrices=False)
    loads = left.T @ (root * (scores - middle))
    result, least = scores.copy(), np.full(scores.shape[1], np.inf)
    for penalty in _PENALTIES:
        slopes = right.T @ (loads * (sizes / (sizes**2 + penalty))[:, None])
        # A residual over one less its leverage is the residual from a fit that leaves its particle out.
        leverage = weights + left**2 @ (sizes**2 / (sizes**2 + penalty))
        residuals = (scores - middle - features @ slopes) / np.maximum(1 - leverage, 1e-9)[:, None]
        error = weights @ residuals**2
        better, least = error < least, np.minimum(error, least)
        # The prediction at a gap of 0, plus each particle's own residual.
        result[:, better] = (middle - (centre / spread) @ slopes + residuals)[:, better]
    return result
