"""Standard errors and bands from the Fisher information, and the threshold of a profile."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.
from scipy import linalg, special

from .correlation import Correlation
from .likelihood import MOST_PERSISTENCE, Likelihood, Problem
from .noise import Noise
from .objective import Point
from .space import Space

# A combination of parameters is undetermined if its information is under this share of each one's own.
_SINGULAR = 1e-9


class Confidence(NamedTuple):
    """For a level: the half-width in standard errors, the fall of a profile, and the factor on variances.

    Where the noise's sd is estimated they allow for that, and are exact for a linear model.
    """

    level: float
    quantile: float
    threshold: float
    inflation: float


def with_known_noise(level: float) -> Confidence:
    quantile = float(special.ndtri((1 + level) / 2))
    return Confidence(level, quantile, quantile**2 / 2, 1.0)


def confidence(problem: Problem, level: float, best: Point | None = None) -> Confidence:
    """Given the `best` point, correlated errors count as fewer independent ones."""
    if not problem.likelihood.noise.groups:
        return with_known_noise(level)
    count: float = len(problem.rows)
    if best is not None and problem.likelihood.correlation is not None:
        # Independent errors of this number would make maximum likelihood understate the variances as much.
        understated = _understatement(problem.likelihood, problem.likelihood.correlation, best)
        fewer = len(problem.unknowns) * understated / max(understated - 1, 1e-9)
        count = min(count, max(fewer, len(problem.unknowns) + 1))
    spare = count - len(problem.unknowns)
    quantile = float(special.stdtrit(spare, (1 + level) / 2))
    return Confidence(level, quantile, count / 2 * math.log1p(quantile**2 / spare), count / spare)


def _understatement(likelihood: Likelihood, correlation: Correlation, best: Point) -> float:
    """The variance of the estimates by restricted maximum likelihood, over that by maximum likelihood.

    A fit takes up the slowest part of the errors, so their length and size come out too small unless that is allowed
    for. The ratio is a geometric mean over the parameters, of the model linearised about the best point.
    """
    noise, mean = likelihood.noise, likelihood.reading(best.solution)
    slopes = likelihood.reading(best.sensitivity) / noise.spread(mean, noise.sizes(best.sd))
    basis = linalg.orth((slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)).T, 1e-6).T
    rank, spare = len(basis), len(mean) - len(basis)

    def regression(persistence: np.ndarray) -> tuple[float, float]:
        """The logarithms of the sum of squares that is left, and of the determinant of the information."""
        errors, columns = (np.asarray(correlation.whitened(part, persistence)).T for part in (best.residual, basis))
        left = errors - columns @ np.linalg.lstsq(columns, errors)[0]
        return math.log(left @ left + 1e-300), float(np.linalg.slogdet(columns.T @ columns)[1])

    def cost(persistence: np.ndarray) -> float:
        squares, information = regression(persistence)
        return spare * squares + information + float(correlation.log_determinant(persistence))

    bounds = [(0, MOST_PERSISTENCE)] * len(best.persistence)
    squares, information = regression(scipy.optimize.minimize(cost, best.persistence, bounds=bounds).x)
    return math.exp(squares + (regression(best.persistence)[1] - information) / max(rank, 1)) / spare


def covariance(space: Space, best: Point, inflation: float) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the parameters within the determined directions, and which parameters are undetermined."""
    own, strengths, directions = _principal(best)
    kept = strengths > _SINGULAR
    undetermined = np.isinf(own) | ((directions[:, ~kept] ** 2).sum(axis=1) > 1e-4)
    factor = (space.slopes(best.z) / own)[:, None] * directions[:, kept] / np.sqrt(strengths[kept])
    return inflation * factor @ factor.T, undetermined


def shifts_from(changes: np.ndarray, likelihood: Likelihood, space: Space, best: Point) -> np.ndarray:
    """By (change, parameter), how far some changes of the data would move the estimates, to first order."""
    noise = likelihood.reading(best.solution), best.sd, best.persistence
    slopes = likelihood.whitened(likelihood.reading(best.sensitivity), *noise)
    return np.asarray(likelihood.whitened(changes, *noise) @ slopes.T @ covariance(space, best, 1.0)[0])


def unseen_directions(space: Space, best: Point) -> np.ndarray:
    """As columns, the changes of the parameters that the information says nothing of."""
    own, strengths, directions = _principal(best)
    return (space.slopes(best.z) / np.where(np.isinf(own), 1, own))[:, None] * directions[:, strengths <= _SINGULAR]


class _Principal(NamedTuple):
    """The root of each parameter's `own` information (∞ for none), and the eigenpairs of the whole in those units."""

    own: np.ndarray
    strengths: np.ndarray
    directions: np.ndarray


def _principal(best: Point) -> _Principal:
    own = np.sqrt(best.information.diagonal())
    own = np.where(own < 1e-9, np.inf, own)
    strengths, directions = np.linalg.eigh(best.information / np.outer(own, own))
    return _Principal(own, strengths, directions)


def bands(
    noise: Noise, mean: np.ndarray, se: np.ndarray, size: float | np.ndarray, sure: Confidence
) -> dict[str, np.ndarray]:
    """Pointwise limits for a curve with this standard error, and for a new measurement of it."""
    spread = np.asarray(noise.spread(mean, size))
    # The noise's quantile about a shifted mean adds the two variances, and keeps counts whole and in range.
    shift = sure.quantile * (np.hypot(spread, se) - spread)
    tail, floor = float(special.ndtr(-sure.quantile)), np.where(mean >= -1e-9 * np.abs(mean).max(), 0, -np.inf)
    tail = max(tail, 1e-15)
    return {
        "curve": mean,
        "curve_lower": np.minimum(np.maximum(mean - sure.quantile * se, floor), mean),
        "curve_upper": mean + sure.quantile * se,
        "prediction_lower": noise.quantile(tail, mean - shift, size),
        "prediction_upper": noise.quantile(1 - tail, mean + shift, size),
    }
