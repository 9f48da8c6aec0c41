"""Whether an approximation differs from an ensemble by more than sampling error, by how much, and where.

A *result* here is one Dataset from `combine`. For a quantity such as `profile` it has the ensemble's mean under that
name, `profile_sd` and `profile_se` beside it, and each approximation at the same coordinates under its *label*, as in
`profile_pair`. A *point* is one entry of such an array: one time, place and species.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from ..core.errors import InputError, confidence_level
from ..core.layout import TAKES, WHOLE_NUMBERS, ZERO_OR_ONE
from .combined import Approximations, approximations_of, combine, labels, quantities, statistics

# Gaps below this fraction of a quantity's largest value are put down to the solver.
_SOLVER_ERROR = 1e-4
# An arrival is one contribution to a mean, such as one agent in a bin in one realisation. A mean of k rare arrivals is
# about √k standard errors above 0, so a mean that is this many has had about this number squared.
_MANY = 5


@dataclass(frozen=True)
class Gap:
    """The largest gap between an ensemble and an approximation in one quantity. Print it for a sentence.

    If any point differs by more than sampling error, the gap is the largest among those points.
    """

    quantity: str
    """The name of the result that was compared, such as "profile"."""
    approximation: str
    """The name that the approximation was given, or "approximation"."""
    where: dict[str, float | str]
    """The coordinates of the gap, such as `{"time": 200.0, "x": 3.0}`."""
    ensemble: float
    """The ensemble's mean there."""
    se: float
    """The standard error of that mean, or NaN for one realisation."""
    approximate: float
    """The approximation's value there."""
    differing: int
    """How many of the points differ by more than sampling error."""
    points: int
    """How many points were compared, over all times, places and species."""

    @property
    def size(self) -> float:
        """The ensemble's mean minus the approximation."""
        return self.ensemble - self.approximate

    @property
    def significant(self) -> bool:
        """Whether sampling error cannot explain the gap."""
        return self.differing > 0

    def __str__(self) -> str:
        subject = f"{self.quantity}, {self.approximation}"
        place = ", ".join(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in self.where.items())
        if np.isnan(self.se):
            return f"{subject}: largest gap {abs(self.size):.3g} at {place}; one realisation gives no sampling error."
        if not self.significant:
            return f"{subject}: agrees within sampling error (largest gap {abs(self.size):.2g})."
        return (
            f"{subject}: differs by more than sampling error at {self.differing:,} of {self.points:,} points. "
            f"Largest gap {float(f'{abs(self.size):.3g}'):g} at {place}: "
            f"ensemble {self.ensemble:.5g} (standard error {self.se:.2g}), {self.approximation} {self.approximate:.5g}."
        )


def compare(ensemble: xr.Dataset, approximations: Approximations = None, *, level: float = 0.999) -> list[Gap]:
    """Whether approximations differ from an ensemble by more than sampling error, by how much, and where.

    Every quantity that they share is compared at every shared time and place. The test allows for the number of
    points, for tails that few realisations reach, and for a solver's error of 10⁻⁴ of the largest value. The
    share of realisations in which a condition holds has the exact binomial test.

    Args:
        ensemble: A result of [`simulate`][rwjax.simulate], or of `rwjax run`, which holds its approximations already.
        approximations: A result of [`solve`][rwjax.solve], or a dict of them by name. They are interpolated to the
            ensemble's positions.
        level: The confidence: an exact approximation is said to agree throughout a quantity with at least this chance.

    Returns:
        The largest gap for each quantity and approximation. Each prints as a sentence, and has the members `quantity`,
            `approximation`, `where`, `ensemble`, `se`, `approximate`, `size`, `significant`, `differing` and `points`.

    Examples:
        Agents that divide without moving soon block each other, which the continuum limit does not know:

        >>> model, start = rw.LatticeModel(rw.Lattice(100), birth=rw.Birth(0.1)), rw.Uniform(density=0.1)
        >>> runs = rw.simulate(model, start, [0, 50], realisations=100, observe=rw.observe.Population())
        >>> (gap,) = rw.compare(runs, rw.solve(model.continuum(), start, [0, 50]))
        >>> gap.quantity, gap.significant, gap.where, gap.size < 0
        ('population', True, {'time': 50.0}, True)
    """
    level = confidence_level(level)
    result = combine(ensemble, approximations)
    if not labels(result):
        raise InputError("There is nothing to compare with. Give a result of solve after the ensemble.")
    found = (
        _largest_gap(result, name, label, array.values, 1 - level)
        for name in quantities(result)
        for label, array in approximations_of(result, name).items()
    )
    gaps = [gap for gap in found if gap]
    if approximations is not None and not gaps:
        raise InputError("The ensemble and the approximation share no quantity at any time. Use the same times.")
    return gaps


def _largest_gap(result: xr.Dataset, name: str, label: str, approximate: np.ndarray, chance: float) -> Gap | None:
    """Test the approximation `label` of the quantity `name` at every point. Returns None if they share no point.

    `approximate` has the shape of the ensemble's mean, with NaN where the approximation has no value. `chance` is the
    allowed probability of a false alarm anywhere, and is divided equally among the points (Bonferroni's correction).
    The gap that is returned is the largest that is significant or, if none is, the largest of all.
    """
    mean, sd, se = (array.values for array in statistics(result, name).values())
    gap = np.abs(mean - approximate)
    points = int(np.isfinite(gap).sum())
    if not points:
        return None
    # The attribute TAKES says, where it is known, which values a single realisation can give the quantity.
    realisations, takes = int(result.attrs.get("realisations", 0)), result[name].attrs.get(TAKES)
    if takes == ZERO_OR_ONE and realisations > 1:
        differs = _binomial_tail(mean, approximate, realisations) < chance / points / 2  # Half for each tail.
    else:
        # In a count of agents, one arrival adds at least 1.
        least_jump = 1.0 if name == "population" or takes == WHOLE_NUMBERS else 0.0
        differs = gap > _allowance(mean, sd, se, realisations, chance / points, least_jump)
    index = np.unravel_index(np.nanargmax(np.where(differs, gap, np.nan) if differs.any() else gap), gap.shape)
    where = {str(dim): result[dim].values.tolist()[k] for dim, k in zip(result[name].dims, index, strict=True)}
    return Gap(
        quantity=name,
        approximation=label,
        where=where,
        ensemble=float(mean[index]),
        se=float(se[index]),
        approximate=float(approximate[index]),
        differing=int(differs.sum()),
        points=points,
    )


def _binomial_tail(share: np.ndarray, expected: np.ndarray, realisations: int) -> np.ndarray:
    """At each point, the probability of a share of ones at least as far from `expected`, on the same side.

    Each realisation gives 0 or 1, and `share` is their mean. The number of ones is taken as Binomial(realisations, p),
    where p is the expected share, moved towards the observed share by the solver's error.
    """
    ones = np.round(np.nan_to_num(share) * realisations).astype(int)
    lowest, highest = (np.clip(expected + error, 0, 1) for error in (-_SOLVER_ERROR, _SOLVER_ERROR))
    so_few, so_many = special.bdtr(ones, realisations, lowest), special.bdtrc(ones - 1, realisations, highest)
    return np.where(np.isnan(share), np.nan, np.minimum(so_few, so_many))


def _allowance(
    mean: np.ndarray, sd: np.ndarray, se: np.ndarray, realisations: int, chance: float, least_jump: float
) -> np.ndarray:
    """The gap at each point that sampling error exceeds with a probability of at most `chance`.

        allowance = t × se + z² × jump / n + the solver's error

    `mean`, `sd` and `se` have an entry for each point. n is the number of realisations behind a mean, and t and z are
    the two-sided quantiles of Student's and of the normal distribution.

    The second term is for a tail that few realisations reach, where se is too small or zero. A count of k is consistent
    with a Poisson mean of up to k + z√k + z², so z² more arrivals are allowed for. `jump` is what one arrival adds to a
    realisation's value: variance / mean, as for a Poisson count times a constant. Where a point's own arrivals are too
    few to show it, it is at least `least_jump`.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        # n is (sd / se)², which is below `realisations` where some realisations gave no value.
        number = np.where(se > 0, np.round((sd / se) ** 2), max(realisations, 2))
        # A quantity with a negative mean anywhere is no sum of arrivals.
        own_jump = np.where(mean > 0, sd**2 / mean, 0) * (np.nanmin(mean) >= 0)
    # A point with many arrivals shows their size itself. For the others, the largest anywhere is assumed.
    has_many = (se > 0) & (mean > _MANY * se) & (number > _MANY**2)
    jump = np.where(has_many, own_jump, np.nanmax(own_jump, initial=least_jump))
    sizes, which = np.unique(number, return_inverse=True)  # Student's quantile is worked out once for each n.
    student, normal = -special.stdtrit(sizes - 1, chance / 2)[which], -special.ndtri(chance / 2)
    return student * se + normal**2 * jump / number + _SOLVER_ERROR * np.nanmax(np.abs(mean))
