"""`fit` with wells that differ: from each well's own estimates to the distribution that they were drawn from.

On the scale on which it is sought, a varying parameter is normal across the wells. Their estimates z are then

    z ~ Normal(X β, C + T),

where β has the means and the shared parameters, X says which each entry of z belongs to, C is the covariance of the
wells' fit, and T has the square of each parameter's spread on its diagonal. Restricted maximum likelihood gives T, and
generalised least squares β. This is known as the global two-stage method. In the code `design` is X, `each` is the
result of the fit to the single wells, and `nesting` says which median or shared parameter each entry of z belongs to. A
`Space` goes between parameters and that scale: `coordinates` to it, `bounded` back, and `slopes` gives the derivatives.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.
import xarray as xr
from scipy import linalg, special

from ..core.errors import InputError
from .fitted import Fitted, WellsSource
from .hierarchy import Nesting
from .kept import kept_in
from .likelihood import Problem, problem_of
from .regions import of_normal
from .report import describe, information_criteria
from .space import Space, space_of
from .statement import SearchOptions, names_in

# Beyond this standard error on a logarithmic scale, a well's likelihood is far from a normal curve.
_VAGUE = 0.5
_ABOUT = {
    "estimate": "estimate, which for a varying parameter is that of the median well",
    "spread": "standard deviation between the wells",
    "well_estimate": "estimate from one well alone",
    "well_se": "standard error of a well's estimate",
    "log_likelihood": "log-likelihood with the wells' values integrated out",
}
_MEAN_START = "The start is the mean of the wells', and is taken as exact. The intervals leave out how it varies."


class Pooling(NamedTuple):
    """For some spreads: β and its covariance, and minus the log-density of z, with and without restriction."""

    means: np.ndarray
    covariance: np.ndarray
    cost: float
    restricted_cost: float


def pooling(z: np.ndarray, covariance: np.ndarray, design: np.ndarray) -> Pooling:
    """Generalised least squares of z on the matrix X, `design`, for the whole `covariance` C + T."""
    root = np.linalg.cholesky(covariance)
    white, columns = (linalg.solve_triangular(root, part, lower=True) for part in (z, design))
    information = columns.T @ columns
    means = np.linalg.solve(information, columns.T @ white)
    cost = float(np.sum((white - columns @ means) ** 2) / 2 + np.log(root.diagonal()).sum())
    return Pooling(means, np.linalg.inv(information), cost, cost + np.linalg.slogdet(information)[1] / 2)


def best_spreads(z: np.ndarray, covariance: np.ndarray, design: np.ndarray, member: np.ndarray) -> np.ndarray:
    """The sd between wells of each varying parameter. `member` is 1 where (entry of z, parameter) match."""
    # The search is in shares of a rough variance, so that its numbers are near 1.
    residuals = z - design @ np.linalg.lstsq(design, z)[0]
    rough = (residuals**2 + covariance.diagonal()) @ member / member.sum(axis=0)

    def cost(shares: np.ndarray) -> float:
        return pooling(z, covariance + np.diag(member @ (shares * rough)), design).restricted_cost

    shares = scipy.optimize.minimize(cost, np.ones(len(rough)), method="L-BFGS-B", bounds=[(0, None)] * len(rough)).x
    return np.sqrt(shares * rough)


def nested(apart: Problem) -> tuple[Problem, Nesting]:
    """Given a problem whose experiments are single wells, the same with the wells together, and how the two relate."""
    together = problem_of(apart.equation, apart.statement._replace(varying=()), apart.options, "forward")
    names = names_in("varying", apart.statement.varying)
    return together, Nesting.of(names, apart.setups, apart.rows, together.setups)


def start_caveats(together: Problem) -> list[str]:
    """A warning for any prediction of the median well, if each well began from its own earliest values."""
    return [_MEAN_START] if any(bound.earliest for bound in together.experiments) else []


class Wells:
    """The second stage of the fit of a problem whose wells are `apart`, each as an experiment of its own."""

    def __init__(self, apart: Problem, search: SearchOptions) -> None:
        self.apart, self.level = apart, search.level
        self.together, self.nesting = nested(apart)
        # The coordinates of β, and those of z, in which each well is on the scale of its experiment.
        self.space = space_of(self.together.unknowns, search.bounds, search.transforms)
        self.space_of_wells = Space(*(field[self.nesting.owner] for field in self.space))

    def pooled(self, each: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
        """From the result for the single wells to that for their distribution, and any further warnings."""
        for label in each["parameter"].values[~np.isfinite(each["se"].values)]:
            raise InputError(
                f"varying needs each well to determine its own values, but {label} is not identifiable. Let fewer "
                "parameters vary, or leave that well out."
            )
        # `fitted` is what the first stage keeps in memory. Its `sure` has the half-width of an interval in standard
        # errors (`quantile`), and the factor by which it raised the variances (`inflation`).
        fitted, nesting = kept_in(each, Fitted), self.nesting
        assert fitted is not None and fitted.sure is not None
        z = self.space_of_wells.coordinates(each["estimate"].values)
        se = each["se"].values / self.space_of_wells.slopes(z)
        covariance = each["correlation"].values * np.outer(se, se)
        spreads = best_spreads(z, covariance, nesting.design, nesting.member)
        found = pooling(z, covariance + np.diag(nesting.member @ spreads**2), nesting.design)
        found = found._replace(means=np.clip(found.means, self.space.low, self.space.high))

        # Few wells give a spread only roughly, which Student's t allows for in the interval of a median.
        # `is_median` is true where (entry of β, varying parameter) match. `freedom` is the wells less the medians.
        student = nesting.is_median @ special.stdtrit(nesting.freedom, (1 + self.level) / 2)
        quantiles = np.where(nesting.is_median.any(axis=1), student, fitted.sure.quantile)
        result = self._by_parameter(each, z, found, spreads, quantiles)
        by_well = nesting.by_well(self.apart.setups, well_estimate=each["estimate"].values, well_se=each["se"].values)
        estimate = result["estimate"].values
        result["well_mean"] = nesting.mean(estimate, functools.partial(self._wells_at, spreads, estimate))
        result = result.assign(by_well).assign(self._criteria(each, covariance / fitted.sure.inflation, found.cost))
        describe(result, **_ABOUT)

        # For `predict` and `calibrate`, the result keeps the confidence region of β and a source of new wells.
        box = self.space.low, self.space.high
        region = of_normal(found.means, found.covariance, box, quantiles.max(), self.space)
        source = WellsSource(fitted.source, functools.partial(self._new_wells, spreads))
        Fitted(self.together.setups, source, region, notes=start_caveats(self.together)).keep_in(result)
        is_vague = nesting.member.any(axis=1) & ~self.space_of_wells.linear & (se > _VAGUE)
        notes = [
            f"{label} is known only roughly, so the mean and the spread of the wells may be biased. Let fewer "
            "parameters vary."
            for label in each["parameter"].values[is_vague][:1]
        ]
        return result, notes

    def _by_parameter(
        self, each: xr.Dataset, z: np.ndarray, found: Pooling, spreads: np.ndarray, quantiles: np.ndarray
    ) -> xr.Dataset:
        """The result for the single wells, with the experiments' parameters in place of the wells'.

        `spreads` has the sd between wells of each varying parameter, on the scale of z, and `quantiles` the half-width
        of each interval in standard errors.
        """
        space, design = self.space, self.nesting.design
        slopes, errors = space.slopes(found.means), np.sqrt(found.covariance.diagonal())
        columns = {
            "estimate": space.bounded(found.means),
            "se": slopes * errors,
            "lower": space.bounded(np.maximum(found.means - quantiles * errors, space.low)),
            "upper": space.bounded(np.minimum(found.means + quantiles * errors, space.high)),
            "spread": slopes * (self.nesting.is_median @ spreads),
            "identifiable": np.ones(len(slopes), bool),
            # A median is on a bound only if none of its wells is off it.
            "on_bound": design.T @ ~each["on_bound"].values == 0,
        }
        labels = [item.label for item in self.together.unknowns]
        result = each.drop_dims(["parameter", "other_parameter"])
        result = result.assign_coords(parameter=labels, other_parameter=labels)
        result = result.assign({name: ("parameter", column) for name, column in columns.items()})
        result["correlation"] = ("parameter", "other_parameter"), found.covariance / np.outer(errors, errors)
        # The derivative of each well's value by its experiment's, when their coordinates move together.
        chain = design.T * self.space_of_wells.slopes(z) / slopes[:, None]
        # `fitted_slope` is the derivative of each fitted value by each parameter.
        result["fitted_slope"] = ("parameter", "observation"), chain @ each["fitted_slope"].values
        return result

    def _criteria(self, each: xr.Dataset, covariance: np.ndarray, cost: float) -> dict[str, float]:
        """The log-likelihood, AIC and BIC with the wells' values integrated out, by Laplace's approximation."""
        log_likelihood = float(each["log_likelihood"]) + np.linalg.slogdet(covariance)[1] / 2 - cost
        estimated = len(self.together.unknowns) + len(self.nesting.names) + self.apart.of_noise
        return information_criteria(log_likelihood, estimated, len(self.apart.rows))

    def _new_wells(self, spreads: np.ndarray, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The unknowns of new wells, drawn with these spreads about the `values` of the experiments' unknowns."""
        return self._wells_at(spreads, values, random.standard_normal(len(self.nesting.owner)))

    def _wells_at(self, spreads: np.ndarray, values: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """The unknowns of wells that lie so many spreads from their medians."""
        own = self.space_of_wells
        z = self.space.coordinates(values)[self.nesting.owner] + self.nesting.member @ spreads * deviates
        return own.bounded(np.clip(z, own.low, own.high))
