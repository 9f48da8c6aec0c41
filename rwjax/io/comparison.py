"""Whether an approximation differs from an ensemble by more than sampling error, by how much, and where."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..core.errors import InputError
from .combined import Approximations, approximations_of, combine, labels, quantities, statistics

# Gaps below this fraction of a quantity's largest value are put down to the solver.
_SOLVER_ERROR = 1e-4
# A mean of this many standard errors has had about its square in arrivals.
_MANY = 5


@dataclass(frozen=True)
class Gap:
    """The largest gap between an ensemble and an approximation in one quantity. Print it for a sentence.

    If any point differs by more than sampling error, the gap is the largest among those points.

    Attributes:
        where: The coordinates of the gap, such as `{"time": 200.0, "x": 3.0}`.
        ensemble: The ensemble's mean there, whose standard error is `se`.
        approximate: The approximation's value there.
        differing: How many of the `points` that were compared differ by more than sampling error.
    """

    quantity: str
    approximation: str
    where: dict[str, Any]
    ensemble: float
    se: float
    approximate: float
    differing: int
    points: int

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
    """The largest `Gap` for each quantity and approximation.

    Args:
        ensemble: A result of `simulate`, or of `rwjax run`, which holds its approximations already.
        approximations: A result of `solve`, or several by name.
        level: The confidence: an exact approximation is said to agree throughout a quantity with this chance.
    """
    if not 0 < level < 1:
        raise InputError(f"level must be a probability above 0 and below 1, not {level!r}.")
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
    mean, sd, se = (array.values for array in statistics(result, name).values())
    gap = np.abs(mean - approximate)
    points = int(np.isfinite(gap).sum())
    if not points:
        return None
    least_jump = 1.0 if name == "population" else 0.0
    differs = gap > _allowance(mean, sd, se, int(result.attrs.get("realisations", 0)), chance / points, least_jump)
    index = np.unravel_index(np.nanargmax(np.where(differs, gap, np.nan) if differs.any() else gap), gap.shape)
    where = {str(dim): result[dim].values.tolist()[k] for dim, k in zip(result[name].dims, index, strict=True)}
    there = float(mean[index]), float(se[index]), float(approximate[index])
    return Gap(name, label, where, *there, int(differs.sum()), points)


def _allowance(
    mean: np.ndarray, sd: np.ndarray, se: np.ndarray, realisations: int, chance: float, least_jump: float
) -> np.ndarray:
    """The gap at each point that sampling error exceeds with at most this chance.

    In a tail that few realisations reach, se is too small or zero. A count of k is consistent with a Poisson
    mean of up to k + z√k + z², so z² more arrivals are allowed for, each as large as variance / mean suggests.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        number = np.where(se > 0, np.round((sd / se) ** 2), max(realisations, 2))
        own = np.where(mean > 0, sd**2 / mean, 0) * (np.nanmin(mean) >= 0)
    # A point with many arrivals shows their size itself. For the others, the largest anywhere is assumed.
    jump = np.where((se > 0) & (mean > _MANY * se) & (number > _MANY**2), own, np.nanmax(own, initial=least_jump))
    sizes, which = np.unique(number, return_inverse=True)
    student, normal = -special.stdtrit(sizes - 1, chance / 2)[which], -special.ndtri(chance / 2)
    return student * se + normal**2 * jump / number + _SOLVER_ERROR * np.nanmax(np.abs(mean))
