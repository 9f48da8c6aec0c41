"""Wells that differ: from each well's own estimates to the distribution that they were drawn from.

On the scale on which it is sought, a varying parameter is normal across the wells. Their estimates z are then

    z ~ Normal(X β, C + T),

where β has the means and the shared parameters, X says which each entry of z belongs to, C is the covariance of the
wells' fit, and T has the square of each parameter's spread on its diagonal. Restricted maximum likelihood gives T, and
generalised least squares β. This is known as the global two-stage method.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.
import xarray as xr
from scipy import linalg, special

from ..core.errors import InputError
from .cases import POOLED_IN
from .fitted import Fitted
from .kept import kept_in
from .likelihood import Problem, problem_of
from .regions import of_normal
from .repeating import EquationSource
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


class Pooling(NamedTuple):
    """For some spreads: β and its covariance, and minus the log-density of z, with and without restriction."""

    means: np.ndarray
    covariance: np.ndarray
    cost: float
    restricted_cost: float


def pooling(z: np.ndarray, covariance: np.ndarray, design: np.ndarray) -> Pooling:
    """Generalised least squares, for the whole `covariance` of z."""
    root = np.linalg.cholesky(covariance)
    white, columns = (linalg.solve_triangular(root, part, lower=True) for part in (z, design))
    information = columns.T @ columns
    means = np.linalg.solve(information, columns.T @ white)
    cost = float(np.sum((white - columns @ means) ** 2) / 2 + np.log(root.diagonal()).sum())
    return Pooling(means, np.linalg.inv(information), cost, cost + np.linalg.slogdet(information)[1] / 2)


def best_spreads(z: np.ndarray, covariance: np.ndarray, design: np.ndarray, member: np.ndarray) -> np.ndarray:
    """The sd between wells of each varying parameter. `member` is 1 where (entry of z, parameter) match."""
    left = z - design @ np.linalg.lstsq(design, z)[0]
    usual = (left**2 + covariance.diagonal()) @ member / member.sum(axis=0)

    def cost(shares: np.ndarray) -> float:
        return pooling(z, covariance + np.diag(member @ (shares * usual)), design).restricted_cost

    shares = scipy.optimize.minimize(cost, np.ones(len(usual)), method="L-BFGS-B", bounds=[(0, None)] * len(usual)).x
    return np.sqrt(shares * usual)


class Wells:
    """A problem whose experiments are single wells, beside the same with the wells of each experiment together."""

    def __init__(self, apart: Problem, search: SearchOptions) -> None:
        self.apart, self.level = apart, search.level
        self.names = names_in("varying", apart.statement.varying)
        self.together = problem_of(apart.equation, apart.statement._replace(varying=()), apart.options, "forward")
        self.space = space_of(self.together.unknowns, search.bounds, search.transforms)
        labels = [str(bound.label) for bound in self.together.experiments]
        # For each unknown of the wells, its position among those of the experiments.
        self.owner = np.zeros(len(apart.unknowns), int)
        for bound, positions in zip(apart.experiments, apart.positions, strict=True):
            self.owner[positions] = self.together.positions[labels.index(bound.rows[POOLED_IN].iloc[0])]
        self.design = (self.owner[:, None] == np.arange(len(self.together.unknowns))).astype(float)
        self.member = np.array([[item.name == name for name in self.names] for item in apart.unknowns], float)
        # The wells beyond those that the means of each parameter use up.
        self.spare = self.member.sum(axis=0) - (self.design.T @ self.member > 0).sum(axis=0)
        if self.spare.min() < 1:
            raise InputError(
                f"The spread of {self.names[self.spare.argmin()]} needs an experiment with two or more replicates. "
                "Remove it from varying, or add wells."
            )

    def pooled(self, each: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
        """From the result for the single wells to that for their distribution, and any further warnings."""
        for label in each["parameter"].values[~np.isfinite(each["se"].values)]:
            raise InputError(
                f"varying needs each well to determine its own values, but {label} is not identifiable. Let fewer "
                "parameters vary, or leave that well out."
            )
        own = Space(*(field[self.owner] for field in self.space))
        z = own.coordinates(each["estimate"].values)
        fitted = kept_in(each, Fitted)
        assert fitted is not None and fitted.sure is not None
        se, sure = each["se"].values / own.slopes(z), fitted.sure
        covariance = each["correlation"].values * np.outer(se, se)
        spreads = best_spreads(z, covariance, self.design, self.member)
        found = pooling(z, covariance + np.diag(self.member @ spreads**2), self.design)
        means = np.clip(found.means, self.space.low, self.space.high)

        # By (mean, varying parameter). Few wells give a spread only roughly, which Student's t allows for.
        is_mean = self.design.T @ self.member > 0
        quantiles = np.where(
            is_mean.any(axis=1), is_mean @ special.stdtrit(self.spare, (1 + self.level) / 2), sure.quantile
        )
        slopes, errors = self.space.slopes(means), np.sqrt(found.covariance.diagonal())
        ends = (np.clip(means + way * quantiles * errors, self.space.low, self.space.high) for way in (-1, 1))
        by_parameter = {"estimate": self.space.bounded(means), "se": slopes * errors}
        by_parameter |= dict(zip(("lower", "upper"), map(self.space.bounded, ends), strict=True))
        by_parameter |= {"spread": slopes * (is_mean @ spreads), "identifiable": np.ones(len(means), bool)}
        by_parameter["on_bound"] = self.design.T @ ~each["on_bound"].values == 0
        labels = [item.label for item in self.together.unknowns]
        result = each.drop_dims(["parameter", "other_parameter"]).assign_coords(
            parameter=labels, other_parameter=labels
        )
        result = result.assign({name: ("parameter", column) for name, column in by_parameter.items()})
        result["correlation"] = ("parameter", "other_parameter"), found.covariance / np.outer(errors, errors)
        chain = self.design.T * own.slopes(z) / slopes[:, None]
        result["fitted_slope"] = ("parameter", "observation"), chain @ each["fitted_slope"].values
        result = result.assign(self._by_well(each)).assign(self._scores(each, covariance / sure.inflation, found.cost))
        describe(result, **_ABOUT)

        region = of_normal(means, found.covariance, (self.space.low, self.space.high), quantiles.max(), self.space)
        measured = any(bound.earliest for bound in self.together.experiments)
        caveat = "The start is the mean of the wells', and is taken as exact. The limits leave out how it varies."

        def wells(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
            z = self.space.coordinates(values)[self.owner] + self.member @ spreads * random.standard_normal(
                len(self.owner)
            )
            return own.bounded(np.clip(z, own.low, own.high))

        assert isinstance(fitted.source, EquationSource)
        source = dataclasses.replace(fitted.source, wells=wells)
        Fitted(self.together.setups, source, region, notes=[caveat] if measured else []).keep_in(result)
        vague = self.member.any(axis=1) & ~own.linear & (se > _VAGUE)
        notes = [
            f"{label} is known only roughly, so the mean and the spread of the wells may be biased. Let fewer "
            "parameters vary."
            for label in each["parameter"].values[vague][:1]
        ]
        return result, notes

    def _by_well(self, each: xr.Dataset) -> xr.Dataset:
        positions = self.apart.positions[:, [self.apart.likelihood.free.index(name) for name in self.names]]
        entries = {f"well_{name}": (("well", "varying"), each[name].values[positions]) for name in ("estimate", "se")}
        return xr.Dataset(
            entries, {"well": [bound.label for bound in self.apart.experiments], "varying": list(self.names)}
        )

    def _scores(self, each: xr.Dataset, covariance: np.ndarray, cost: float) -> dict[str, float]:
        """Laplace's approximation, which is exact where the wells' log-likelihoods are parabolas."""
        height = float(each["log_likelihood"]) + np.linalg.slogdet(covariance)[1] / 2 - cost
        count = len(self.together.unknowns) + len(self.names) + self.apart.of_noise
        return information_criteria(height, count, len(self.apart.rows))
