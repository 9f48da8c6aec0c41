"""Standard errors and confidence bands from the Fisher information, and the threshold of a profile likelihood.

`best` is the point of the maximum, with its `information` about z, the parameters on the scales of the search.
`space.slopes` gives the derivatives of the parameters by z. A *row* is one measured value, `likelihood.reading` turns a
solution or its `sensitivity` to the parameters into rows, and `whitened` makes their errors independent. *Persistence*
is the correlation of neighbouring errors along an axis.
"""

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
# A parameter is undetermined if its squared share of such combinations is over this: a share of 1%.
_PART_OF_SINGULAR = 1e-4
# A parameter has no effect if a unit of its search coordinate changes the data by under this many sd.
_NO_EFFECT = 1e-9
# A curve counts as never negative unless it is so by over this share of its size, which rounding cannot explain.
_ROUNDING = 1e-9
# Beyond this tail, one less it would round to 1, whose quantile is infinite.
_LEAST_TAIL = 1e-15


class Confidence(NamedTuple):
    """How a confidence `level` becomes an interval. If the noise's sd is estimated, it is exact for a linear model.

    Attributes:
        quantile: The half-width of the interval, in standard errors.
        threshold: How far a profile log-likelihood has fallen at the ends of the interval.
        inflation: The factor on variances, since maximum likelihood finds the sd of the noise too small.
    """

    level: float
    quantile: float
    threshold: float
    inflation: float


def with_known_noise(level: float) -> Confidence:
    """The confidence of normal estimates, whose variance is known."""
    quantile = float(special.ndtri((1 + level) / 2))
    return Confidence(level, quantile, quantile**2 / 2, 1.0)


def confidence(problem: Problem, level: float, best: Point | None = None) -> Confidence:
    """The confidence of a problem's estimates. Given the `best` point, correlated errors count as fewer values.

    For n values and p unknowns with an estimated sd, the quantile t is Student's on n − p degrees of freedom, the
    threshold is (n / 2) log(1 + t² / (n − p)), and the inflation is n / (n − p).
    """
    if not problem.likelihood.noise.groups:
        return with_known_noise(level)
    values: float = len(problem.rows)
    unknowns = len(problem.unknowns)
    if best is not None and problem.likelihood.correlation is not None:
        # From n independent values, maximum likelihood understates a variance by n / (n − unknowns). Solve for n.
        understated = _understatement(problem.likelihood, problem.likelihood.correlation, best)
        independent = unknowns * understated / max(understated - 1, 1e-9)
        values = min(values, max(independent, unknowns + 1))
    freedom = values - unknowns
    quantile = float(special.stdtrit(freedom, (1 + level) / 2))
    return Confidence(level, quantile, values / 2 * math.log1p(quantile**2 / freedom), values / freedom)


def _understatement(likelihood: Likelihood, correlation: Correlation, best: Point) -> float:
    """The variance of the estimates by restricted maximum likelihood, over that by maximum likelihood.

    A fit takes up the slowest part of the errors, so their length and size come out too small unless that is allowed
    for. The ratio is a geometric mean over the parameters, of the model linearised about the best point.
    """
    noise, mean = likelihood.noise, likelihood.reading(best.solution)
    # By (parameter, row), the derivative of the prediction. Like `best.residual`, it is in sds of that row's noise.
    jacobian = likelihood.reading(best.sensitivity) / noise.spread(mean, noise.sizes(best.sd))
    jacobian = jacobian / np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-300)
    # As rows, orthonormal changes of the prediction that the parameters can make.
    basis = linalg.orth(jacobian.T, rcond=1e-6).T
    rank, freedom = len(basis), len(mean) - len(basis)

    def regression(persistence: np.ndarray) -> tuple[float, float]:
        """The logarithms of the sum of squares that is left, and of the determinant of the information."""
        errors, columns = (np.asarray(correlation.whitened(part, persistence)).T for part in (best.residual, basis))
        left = errors - columns @ np.linalg.lstsq(columns, errors)[0]
        return math.log(left @ left + 1e-300), float(np.linalg.slogdet(columns.T @ columns)[1])

    def restricted_deviance(persistence: np.ndarray) -> float:
        log_squares, log_information = regression(persistence)
        return freedom * log_squares + log_information + float(correlation.log_determinant(persistence))

    bounds = [(0, MOST_PERSISTENCE)] * len(best.persistence)
    restricted = scipy.optimize.minimize(restricted_deviance, best.persistence, bounds=bounds).x
    log_squares, log_information = regression(restricted)
    log_information_lost = regression(best.persistence)[1] - log_information
    # The residuals are in units of the most likely sd, so their mean square is already the ratio of the variances.
    return math.exp(log_squares + log_information_lost / max(rank, 1)) / freedom


def covariance(space: Space, best: Point, inflation: float) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the parameters within the determined directions, and which parameters are undetermined."""
    sizes, strengths, directions = _principal(best)
    part_of_singular = (directions[:, strengths <= _SINGULAR] ** 2).sum(axis=1)
    root = covariance_root(space, best)
    return inflation * root @ root.T, np.isinf(sizes) | (part_of_singular > _PART_OF_SINGULAR)


def covariance_root(space: Space, best: Point) -> np.ndarray:
    """As columns, independent changes of the parameters, each one standard error long, that the data determine."""
    sizes, strengths, directions = _principal(best)
    kept = strengths > _SINGULAR
    return (space.slopes(best.z) / sizes)[:, None] * directions[:, kept] / np.sqrt(strengths[kept])


def shifts_from(changes: np.ndarray, likelihood: Likelihood, space: Space, best: Point) -> np.ndarray:
    """By (change, parameter), how far some changes of the data, by (change, row), move the estimates to first order."""
    noise = likelihood.reading(best.solution), best.sd, best.persistence
    jacobian = likelihood.whitened(likelihood.reading(best.sensitivity), *noise).T
    return np.asarray(likelihood.whitened(changes, *noise) @ jacobian @ covariance(space, best, 1.0)[0])


def unseen_directions(space: Space, best: Point) -> np.ndarray:
    """As columns, the changes of the parameters that the information says nothing of."""
    sizes, strengths, directions = _principal(best)
    return (space.slopes(best.z) / np.where(np.isinf(sizes), 1, sizes))[:, None] * directions[:, strengths <= _SINGULAR]


class _Principal(NamedTuple):
    """The eigenvalues and eigenvectors of the information, once it has been scaled to a diagonal of ones.

    `sizes` are the roots of the diagonal before that, and ∞ for a parameter without any effect.
    """

    sizes: np.ndarray
    strengths: np.ndarray
    directions: np.ndarray


def _principal(best: Point) -> _Principal:
    sizes = np.sqrt(best.information.diagonal())
    sizes = np.where(sizes < _NO_EFFECT, np.inf, sizes)
    strengths, directions = np.linalg.eigh(best.information / np.outer(sizes, sizes))
    return _Principal(sizes, strengths, directions)


def bands(
    noise: Noise, mean: np.ndarray, se: np.ndarray, size: float | np.ndarray, sure: Confidence
) -> dict[str, np.ndarray]:
    """Pointwise intervals for a curve with this standard error, and for a new measurement with noise of this size."""
    spread = np.asarray(noise.spread(mean, size))
    # The noise's quantile about a shifted mean adds the two variances, and keeps counts whole and in range.
    shift = sure.quantile * (np.hypot(spread, se) - spread)
    tail = max(float(special.ndtr(-sure.quantile)), _LEAST_TAIL)
    floor = np.where(mean >= -_ROUNDING * np.nanmax(np.abs(mean)), 0, -np.inf)
    return {
        "curve": mean,
        "curve_lower": np.minimum(np.maximum(mean - sure.quantile * se, floor), mean),
        "curve_upper": mean + sure.quantile * se,
        "prediction_lower": noise.quantile(tail, mean - shift, size),
        "prediction_upper": noise.quantile(1 - tail, mean + shift, size),
    }
