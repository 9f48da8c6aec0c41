"""The model as a linear one about a star: the step to the estimate, its covariance, and how sure these are.

Weights A turn the summaries y into one score for each parameter, and the estimate solves A (y − mean(θ)) = 0. Its
covariance is (AJ)⁻¹ AΣAᵀ (AJ)⁻ᵀ for any A, where J has the slopes of the mean and Σ is the covariance of y − mean.
AJ and AΣAᵀ are small, and are measured on realisations that had no part in A. So poor weights, a poor guide or
shrinkage can only widen the limits.
"""

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.

from ..space import Space
from .assay import Assay
from .folds import folds_of
from .guides import Guide
from .stars import Star, sizes, within

# An arm reaches this many standard errors, or more while that is a slight share of the parameters' sizes.
_ERRORS, _MOST_ERRORS, _SLIGHT = 2.5, 20.0, 0.08
# As shares of those sizes. A shorter arm could be lost in a model's rounding.
_SHORTEST, _LONGEST = 1e-3, 0.5
# The most standard errors at which an arm's end can stand for a limit.
_NEAR_LIMITS = 4.0
# An arm is straight if it sags by at most this share of its reach. One across a single step sags by all of it.
_STRAIGHT = 0.1
# A direction is undetermined if the scores change along it by under this many times the arms' sampling error.
_UNSEEN = 4.0
# A parameter that has no effect is tried up to about this many times its size.
_STRETCH = 16.0


class Local:
    """In these terms the scores are independent with a variance of 1, and each responds to one direction.

    Attributes:
        directions: As columns, the changes of the parameters that are one standard error long. That of one that is
            not `seen` is at least as long.
        score: How far the estimate lies along each direction, if there were no bounds.
        share: The centre's sampling error, as a share of the standard errors.
        blur: The relative sampling error of the slope along each direction.
        sizes: What counts as a large rise of each parameter. It is more than its value if that is too small to matter.
    """

    def __init__(self, assay: Assay, space: Space, guide: Guide, star: Star) -> None:
        self.assay, self.space, self.star = assay, space, star
        self.folds, self.measurement = folds, _ = folds_of(assay, star, guide.slopes(star.values))
        weights = [fold.metric.weighted(fold.expected).T for fold in folds]
        pairs = list(zip(weights, folds, strict=True))
        sampling = np.mean([a @ fold.sampling @ a.T for a, fold in pairs], axis=0)
        # The last term serves a model without any randomness.
        spread = sampling + np.mean([a @ f.covariance @ a.T + 1e-6 * a @ f.expected for a, f in pairs], axis=0)
        root = _inverse_root(spread)
        turn, strengths, along = np.linalg.svd(root @ np.mean([a @ fold.changes for a, fold in pairs], axis=0))
        root = turn.T @ root
        self.weights = [root @ a for a in weights]
        self.score = root @ np.mean([a @ fold.gap for a, fold in pairs], axis=0)
        self._sampling = root @ sampling @ root.T
        self.share = float(np.sqrt(max(np.linalg.eigvalsh(self._sampling).max(), 0)))
        self.arm_noise = self.share * np.sqrt(2 * star.centre.size / star.arms.size)
        least = max(_UNSEEN * self.arm_noise, 0.02)
        self.seen, strengths = strengths > least, np.maximum(strengths, least)
        self.directions, self.blur = star.arms.spans @ along.T / strengths, self.arm_noise / strengths
        usual, alone = sizes(space, star.values), 1 / np.linalg.norm(np.linalg.inv(self._reaching), axis=0)
        self.sizes = np.clip(_ERRORS * alone / _LONGEST, usual, _STRETCH * np.maximum(usual, space.width))

    @property
    def _reaching(self) -> np.ndarray:
        """The `directions`, with a guess for the length of those that are not seen."""
        return self.directions * np.where(self.seen, 1, 2.5)

    @property
    def covariance(self) -> np.ndarray:
        """That of the estimates, within the directions that are seen."""
        return self.directions[:, self.seen] @ self.directions[:, self.seen].T

    @property
    def sampling_se(self) -> np.ndarray:
        """The part of each standard error that is due to the centre's finite size."""
        directions = self.directions * self.seen
        return np.sqrt(np.maximum((directions @ self._sampling * directions).sum(axis=1), 0))

    @property
    def undetermined(self) -> np.ndarray:
        """Whether each parameter would move much in a direction that is not seen."""
        return (self.directions[:, ~self.seen] ** 2).sum(axis=1) > self.covariance.diagonal()

    def best(self, radius: float = np.inf) -> np.ndarray:
        """The estimate, within the bounds and within a radius in units of the parameters' sizes."""
        values = self.star.values
        low = within(self.space, values - radius * sizes(self.space, values))
        high = within(self.space, values + radius * self.sizes)
        box = (low - values) / self.sizes, (high - values) / self.sizes
        found = scipy.optimize.lsq_linear(
            np.linalg.inv(self.directions) * self.sizes, self.score * self.seen, box, "bvls"
        )
        return np.select([found.active_mask < 0, found.active_mask > 0], [low, high], values + found.x * self.sizes)

    def distance(self, values: np.ndarray) -> float:
        """From the centre, in standard errors."""
        return float(np.linalg.norm(np.linalg.solve(self.directions, values - self.star.values)))

    @property
    def misfit(self) -> float:
        """How many times as widely as the model allows the data scatter about the best linear fit, and at least 1."""
        gap, squares = np.mean([fold.gap for fold in self.folds], axis=0), []
        for fold in self.folds:
            white, columns = fold.metric.whitened(gap), fold.metric.whitened(fold.expected)
            squares.append(((white - columns @ np.linalg.lstsq(columns, white)[0]) ** 2).sum())
        return float(np.sqrt(max(np.mean(squares) / max(len(gap) - len(self.score), 1), 1)))

    @property
    def steps(self) -> np.ndarray:
        """As columns, the arms that would measure the slopes best: long, but within the limits or nearly straight."""
        axes, errors, _ = np.linalg.svd(self._reaching / self.sizes[:, None])
        lengths = np.clip(np.clip(_SLIGHT, _ERRORS * errors, _MOST_ERRORS * errors), _SHORTEST, _LONGEST)
        return self.sizes[:, None] * axes * lengths

    def scores_of(self, changes: np.ndarray) -> np.ndarray:
        """What changes of the mean by place add to the scores that are seen."""
        return np.mean(self.weights, axis=0) * self.seen[:, None] @ (self.assay.to_summaries @ changes)

    @property
    def _reaches(self) -> np.ndarray:
        """Half the length of each arm, in standard errors."""
        return np.linalg.norm(np.linalg.solve(self.directions, self.star.arms.spans / 2), axis=0)

    @property
    def _sags(self) -> np.ndarray:
        """How far the centre's scores lie from the chord of each arm, beyond sampling error."""
        star = self.star
        middles = star.arms.means.mean(axis=(0, 1)) - star.centre.mean[:, None]
        offsets = star.slopes @ (star.arms.ends.mean(axis=0) - star.values).T
        sags = np.linalg.norm(self.scores_of(middles - offsets), axis=0)
        return np.maximum(sags - np.hypot(self.share, self.arm_noise / 2) * (2 + np.sqrt(len(sags))), 0)

    @property
    def bend(self) -> float:
        """How far the scores leave a straight line two standard errors from the centre, if they do so smoothly."""
        return float((self._sags * (2 / np.maximum(self._reaches, 1)) ** 2).max())

    @property
    def straight_to_limits(self) -> np.ndarray:
        """Whether the arms end near each parameter's limits, and show the model to be linear that far."""
        near = np.abs(self.star.arms.spans / 2).max(axis=1) < _NEAR_LIMITS * np.sqrt(self.covariance.diagonal())
        return near & (self._sags <= _STRAIGHT * self._reaches).all()

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the least certain standard error, by Satterthwaite's approximation."""
        directions, units = self.directions[:, self.seen], self.measurement.units
        effects = np.mean([(directions @ a[self.seen]) ** 2 @ units for a in self.weights], axis=0)
        effects /= np.maximum(self.covariance.diagonal(), 1e-300)[:, None]
        spare = max(len(units) - len(self.score), 1)
        of_noise = min((effects @ self.measurement.covariance * effects).sum(axis=1).max(), 2 / spare)
        return float(2 / (of_noise + 2 / len(self.star.centre.kept) + 4 * self.blur[self.seen].max(initial=0) ** 2))


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix that whitens, and that gives 0 for any combination without variance."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors / np.sqrt(np.where(values > 1e-10, values, np.inf))).T / scale
