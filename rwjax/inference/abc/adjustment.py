"""Regression adjustment: moving each particle to where it would be had its simulation matched the data.

The method is that of Beaumont, Zhang & Balding (2002, Genetics 162:2025), with a ridge penalty so that it serves
hundreds of summaries. Residuals are left-one-out, so that fitting noise does not narrow the posterior.
"""

import numpy as np

_PENALTIES = np.logspace(-8, 3, 34)


def adjusted(scores: np.ndarray, gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`gaps` are each particle's summaries less those of the data. The weights add up to 1."""
    # Tempered, so that no particle is the whole of a fit that must leave it out.
    weights = np.minimum(weights, 10 / len(weights))
    weights = weights / weights.sum()
    centre, middle, root = weights @ gaps, weights @ scores, np.sqrt(weights)[:, None]
    spread = np.sqrt(weights @ (gaps - centre) ** 2)
    varying = spread > 1e-9 * np.abs(gaps).max(axis=0)
    if not varying.any():
        return scores
    centre, spread = centre[varying], spread[varying]
    features = (gaps[:, varying] - centre) / spread
    left, sizes, right = np.linalg.svd(root * features, full_matrices=False)
    loads = left.T @ (root * (scores - middle))
    result, least = scores.copy(), np.full(scores.shape[1], np.inf)
    for penalty in _PENALTIES:
        slopes = right.T @ (loads * (sizes / (sizes**2 + penalty))[:, None])
        leverage = weights + left**2 @ (sizes**2 / (sizes**2 + penalty))
        residuals = (scores - middle - features @ slopes) / np.maximum(1 - leverage, 1e-9)[:, None]
        error = weights @ residuals**2
        better, least = error < least, np.minimum(error, least)
        result[:, better] = (middle - (centre / spread) @ slopes + residuals)[:, better]
    return result
