"""The model as a linear one about a stencil: the step to the estimate, its covariance, and how sure these are.

Weights A turn the summaries y into one *score* for each parameter, and the estimate solves A (y − mean(θ)) = 0. Its
covariance is (AJ)⁻¹ AΣAᵀ (AJ)⁻ᵀ for any A, where J is the Jacobian of the mean and Σ is the covariance of y − mean. AJ
and AΣAᵀ are small, and are measured on realisations that had no part in A. So poor weights can only widen the
confidence intervals. The *summaries* are means of measured values. A *stencil* has an ensemble at its `centre`, and one
at both *ends* of each finite *difference*, whose `spans` are its changes of the parameters, as columns. The
realisations are dealt into *folds*. A fold has Σ (`metric`) and the `expected` changes of y along the differences, both
learnt from the other folds. From its own realisations it has those `changes` again, the `gap` y − mean, the
`covariance` of y, and that of the ensemble's mean (`sampling`). The *guide* is an equation that approximates the model.
"""

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.

from ..space import Space
from .folds import folds_of
from .guides import Guide
from .sampling import Experiments
from .stencils import Stencil, sizes, within

# A difference reaches this many standard errors to each side, which is about as far as the interval does. It may reach
# up to the second number while that is only a slight share of the parameters' sizes, since a longer one is less noisy.
_ERRORS, _MOST_ERRORS, _SLIGHT = 2.5, 20.0, 0.08
# Its least and greatest reach, as shares of those sizes. A shorter one could be lost in a model's rounding.
_SHORTEST, _LONGEST = 1e-3, 0.5
# The most standard errors at which the end of a difference can stand for that of the confidence interval.
_NEAR_INTERVAL = 4.0
# The model is straight along a difference if the centre lies within this share of the reach from its chord. Across a
# single step of a staircase it lies the whole reach away.
_STRAIGHT = 0.1
# A direction is unseen if the scores change along it by under this many times their Monte Carlo error, or by under the
# second number of standard errors.
_UNSEEN, _LEAST_CHANGE = 4.0, 0.02
# A parameter that has no effect is tried up to about this many times its size.
_STRETCH = 16.0
# The scores of a model without any randomness are given this share of the variance that their weights expect.
_LEAST_VARIANCE = 1e-6
# A combination of the scores has no variance if it has under this share of theirs.
_NO_VARIANCE = 1e-10


class LocalModel:
    """The scores are scaled and rotated to be independent with a variance of 1, so that each responds to one direction.

    Attributes:
        directions: As columns, the changes of the parameters that are one standard error long. A direction is `seen`
            if the scores change along it by more than Monte Carlo error. One that is not is at least that long.
        weights: For each fold, the matrix A that turns summaries into the scores.
        score: How far the estimate lies along each direction, if there were no bounds.
        centre_error: The Monte Carlo error of the centre's mean, as a share of the standard errors.
        difference_error: The same for a difference between two ends.
        slope_error: The relative Monte Carlo error of the slope along each direction.
        sizes: What counts as a large rise of each parameter. It is more than its value if that is too small to matter.
    """

    def __init__(self, experiments: Experiments, space: Space, guide: Guide, stencil: Stencil) -> None:
        self.experiments, self.space, self.stencil = experiments, space, stencil
        # `experiments` has the data and their simulator, and `space` the parameters' bounds and scales (`width`).
        # `measurement` is the noise of measurement, as far as it had to be estimated.
        self.folds, self.measurement = folds_of(experiments, stencil, guide.jacobian(stencil.values))

        # Each fold has its own A = JᵀΣ⁻¹, learnt from the others. All else is the mean over the folds.
        weights = [fold.metric.weighted(fold.expected).T for fold in self.folds]
        pairs = list(zip(weights, self.folds, strict=True))
        monte_carlo = np.mean([a @ fold.sampling @ a.T for a, fold in pairs], axis=0)
        of_data = np.mean(
            [a @ fold.covariance @ a.T + _LEAST_VARIANCE * a @ fold.expected for a, fold in pairs], axis=0
        )
        changes = np.mean([a @ fold.changes for a, fold in pairs], axis=0)

        # Whiten the scores. Then the singular vectors of their changes pair each score with one direction.
        whitening = _inverse_root(monte_carlo + of_data)
        rotation, strengths, combinations = np.linalg.svd(whitening @ changes)
        whitening = rotation.T @ whitening
        self.weights = [whitening @ a for a in weights]
        self.score = whitening @ np.mean([a @ fold.gap for a, fold in pairs], axis=0)

        self._monte_carlo = whitening @ monte_carlo @ whitening.T
        self.centre_error = float(np.sqrt(max(np.linalg.eigvalsh(self._monte_carlo).max(), 0)))
        # A `size` counts realisations. The variance of a mean goes as 1 / size, and a difference has two means.
        self.difference_error = self.centre_error * np.sqrt(2 * stencil.centre.size / stencil.differences.size)
        # `strengths` are the changes of the scores along each combination of the differences, in standard errors.
        least = max(_UNSEEN * self.difference_error, _LEAST_CHANGE)
        self.seen, strengths = strengths > least, np.maximum(strengths, least)
        self.directions = stencil.differences.spans @ combinations.T / strengths
        self.slope_error = self.difference_error / strengths

        # The usual size is about the parameter's value. It is raised for one that the data determine only loosely.
        usual = sizes(space, stencil.values)
        se_if_others_known = 1 / np.linalg.norm(np.linalg.inv(self._likely_directions), axis=0)
        self.sizes = np.clip(_ERRORS * se_if_others_known / _LONGEST, usual, _STRETCH * np.maximum(usual, space.width))

    @property
    def _likely_directions(self) -> np.ndarray:
        """The `directions`, with those that are not seen taken as some times longer than they are known to be."""
        return self.directions * np.where(self.seen, 1, _ERRORS)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the estimates, within the directions that are seen."""
        return self.directions[:, self.seen] @ self.directions[:, self.seen].T

    @property
    def sampling_se(self) -> np.ndarray:
        """The part of each standard error that is due to the finite ensemble at the centre."""
        directions = self.directions * self.seen
        return np.sqrt(np.maximum((directions @ self._monte_carlo * directions).sum(axis=1), 0))

    @property
    def undetermined(self) -> np.ndarray:
        """Whether each parameter would move further in a direction that is not seen than in those that are."""
        return (self.directions[:, ~self.seen] ** 2).sum(axis=1) > self.covariance.diagonal()

    def best(self, radius: float = np.inf) -> np.ndarray:
        """The estimate, within the bounds and within a radius in units of the parameters' sizes."""
        values = self.stencil.values
        low = within(self.space, values - radius * sizes(self.space, values))
        high = within(self.space, values + radius * self.sizes)
        box = (low - values) / self.sizes, (high - values) / self.sizes
        to_scores = np.linalg.inv(self.directions) * self.sizes
        found = scipy.optimize.lsq_linear(to_scores, self.score * self.seen, box, "bvls")
        return np.select([found.active_mask < 0, found.active_mask > 0], [low, high], values + found.x * self.sizes)

    def distance(self, values: np.ndarray) -> float:
        """How many standard errors some values lie from the centre."""
        return float(np.linalg.norm(np.linalg.solve(self.directions, values - self.stencil.values)))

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
        """As columns, the steps to the ends of the best differences: along the axes of the confidence region."""
        axes, errors, _ = np.linalg.svd(self._likely_directions / self.sizes[:, None])
        wanted = np.clip(_SLIGHT, _ERRORS * errors, _MOST_ERRORS * errors)
        return self.sizes[:, None] * axes * np.clip(wanted, _SHORTEST, _LONGEST)

    def scores_of(self, changes: np.ndarray) -> np.ndarray:
        """What changes of the mean by place add to the scores that are seen."""
        return np.mean(self.weights, axis=0) * self.seen[:, None] @ (self.experiments.to_summaries @ changes)

    @property
    def _reaches(self) -> np.ndarray:
        """Half the length of each difference, in standard errors."""
        return np.linalg.norm(np.linalg.solve(self.directions, self.stencil.differences.spans / 2), axis=0)

    @property
    def _gaps_from_chords(self) -> np.ndarray:
        """How far the centre's scores lie from the chord between the ends of each difference, beyond chance."""
        stencil, differences = self.stencil, self.stencil.differences
        middles = differences.means.mean(axis=(0, 1)) - stencil.centre.mean[:, None]
        # A bound may have cut one end short, so that the middle is not at the centre.
        off_centre = stencil.jacobian @ (differences.ends.mean(axis=0) - stencil.values).T
        gaps = np.linalg.norm(self.scores_of(middles - off_centre), axis=0)
        # The length of n standard normal errors is seldom over √n + 2.
        by_chance = np.hypot(self.centre_error, self.difference_error / 2) * (2 + np.sqrt(len(gaps)))
        return np.maximum(gaps - by_chance, 0)

    @property
    def curvature(self) -> float:
        """How far the scores leave a straight line two standard errors from the centre, if they follow a parabola."""
        return float((self._gaps_from_chords * (2 / np.maximum(self._reaches, 1)) ** 2).max())

    @property
    def straight_within_intervals(self) -> np.ndarray:
        """Whether the differences end near each parameter's confidence interval, and find the model linear that far."""
        reach = np.abs(self.stencil.differences.spans / 2).max(axis=1)
        is_near = reach < _NEAR_INTERVAL * np.sqrt(self.covariance.diagonal())
        return is_near & (self._gaps_from_chords <= _STRAIGHT * self._reaches).all()

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the least certain standard error, by Satterthwaite's approximation.

        They are 2 over the relative variance of its square. That has three parts: from the estimated noise of
        measurement, from the covariance of a finite ensemble, and from the slopes.
        """
        directions, units = self.directions[:, self.seen], self.measurement.units
        # By (parameter, group), what a variance of 1 in the noise adds to the estimate's, as a share of that.
        effects = np.mean([(directions @ a[self.seen]) ** 2 @ units for a in self.weights], axis=0)
        effects /= np.maximum(self.covariance.diagonal(), 1e-300)[:, None]
        if_all_noise = 2 / max(len(units) - len(self.score), 1)
        of_noise = min((effects @ self.measurement.covariance * effects).sum(axis=1).max(), if_all_noise)
        of_ensemble = 2 / len(self.stencil.centre.kept)
        of_slopes = 4 * self.slope_error[self.seen].max(initial=0) ** 2
        return float(2 / (of_noise + of_ensemble + of_slopes))


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix that whitens, and that gives 0 for any combination without variance."""
    sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    return (vectors / np.sqrt(np.where(values > _NO_VARIANCE, values, np.inf))).T / sds
