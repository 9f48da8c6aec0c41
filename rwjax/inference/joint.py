"""The log-likelihood of all of an equation's data, for a sampler, which draws the numbers of the noise too.

The sampler's *numbers* are, in this order: the free parameters; the table's sds and lengths of correlation; and then
either the errors of location of any tracks or, if wells vary, the sds between them and a deviate for each well's value.
All but the first are *nuisances*. The *table* has the measured values, or *rows*, as against tracks and exit times. An
`Unknown` is a number's label, name, guess and range. `best` is the fit at its maximum, with the sds and the
correlations of its noise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import Range
from ..core.types import Values
from .hierarchy import Hierarchy, WellSampler
from .individuals import AgentsLikelihood, Individuals
from .likelihood import Likelihood, Problem, Unknown
from .objective import Point
from .priors import GivenPrior
from .reading import ArrayT
from .track_likelihood import Tracks

NOISE_SD, LOCATION_SD, DEVIATE = "noise_sd", "location_sd", "deviate of a well"
# The default prior of the noise's sd spans these shares of the largest value: from the solver's accuracy, to all noise.
_LEAST_SD, _MOST_SD = 1e-6, 10
# That of a length reaches this factor below the usual gap and beyond the span, where the data no longer tell it.
_BEYOND_DATA = 10


class Part(eqx.Module):
    """One experiment's tracks or exit times. `positions` are those of its `count` parameters, then of its noise."""

    likelihood: AgentsLikelihood
    positions: Values
    count: int = eqx.field(static=True)

    def __call__(self, numbers: Array) -> Array:
        log_density = _by_forward_mode(lambda own: self.likelihood.height(own[: self.count], own[self.count :]))
        return log_density(numbers[self.positions])


class Joint(eqx.Module):
    """The log-likelihood as a function of all the numbers, of which the first `count` are the free parameters."""

    table: Likelihood | None
    parts: tuple[Part, ...]
    wells: WellSampler | None
    count: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        table: Likelihood | None,
        individuals: Sequence[Individuals],
        wells: WellSampler | None,
        count: int,
        total: int,
    ) -> "Joint":
        """For `total` numbers, of which the last are the errors of location of the `individuals`."""
        parts, first = [], total - sum(own.counts[1] for own in individuals)
        for own in individuals:
            of_noise = np.arange(first, first + own.counts[1])
            parts.append(Part(own.likelihood, np.r_[own.positions, of_noise], len(own.positions)))
            first += len(of_noise)
        return cls(table, tuple(parts), wells, count)

    def __call__(self, numbers: Array) -> Array:
        terms = [part(numbers) for part in self.parts]
        if (table := self.table) is not None:
            (sd, lengths), (values, of_wells) = self.noise_in(numbers), self.values_in(numbers)
            persistence = table.correlation.persistence(lengths) if table.correlation else lengths
            terms.append(table.height(_by_forward_mode(self.predict)(values), sd, persistence) + of_wells)
        return sum(terms[1:], terms[0])

    def values_in(self, numbers: Array) -> tuple[Array, Array | float]:
        """The unknowns of the table's likelihood, and what the distribution of any wells adds to the log-density."""
        if self.wells is None:
            return numbers[: self.count], 0.0
        first_sd = self.count + sum(part.size for part in self.noise_in(numbers))
        first_deviate = len(numbers) - len(self.wells.varies)
        return self.wells(numbers[: self.count], numbers[first_sd:first_deviate], numbers[first_deviate:])

    def predict(self, values: Array) -> Array:
        """The prediction for each row of any table, from the unknowns of its likelihood."""
        return jnp.zeros(0) if self.table is None else self.table.predict(values)

    def noise_in(self, numbers: ArrayT) -> tuple[ArrayT, ArrayT]:
        """The table's sds and lengths of correlation, from numbers along a last axis."""
        assert self.table is not None
        first = self.count + len(self.table.noise.groups)
        axes = self.table.correlation.axes if self.table.correlation else ()
        return numbers[..., self.count : first], numbers[..., first : first + len(axes)]


def _by_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The function with a gradient from its forward Jacobian, which for few parameters is the faster way."""
    wrapped = jax.custom_jvp(lambda values: function(values))

    @wrapped.defjvp
    def _(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
        jacobian, found = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(values[0])
        return found, jacobian @ changes[0]

    return wrapped


class Nuisance(NamedTuple):
    """A number that is sampled beside the free parameters, with its default prior. Its guess is its likeliest value.

    Its Fisher `information` need only be rough, since it only says how widely the chains begin.
    """

    unknown: Unknown
    prior: GivenPrior
    information: float


def nuisances(
    problem: Problem | None, individuals: Sequence[Individuals], best: Point, values: np.ndarray
) -> list[Nuisance]:
    """The sd of each group of rows, the length of each correlation, and each error of location that is not given.

    `problem` is the equation bound to the table, if there is one, and `values` are the parameters at `best`.
    """
    found = [] if problem is None else _of_rows(problem, best)
    unsure = [own for own in individuals if isinstance(own, Tracks) and own.likelihood.location_sd is None]
    for own in unsure:
        label = f"{LOCATION_SD}[{own.label}]" if len(unsure) > 1 else LOCATION_SD
        moved = own.likelihood.steps.moved
        typical = float(np.sqrt(np.mean(moved**2)))
        unknown = Unknown(label, LOCATION_SD, float(own.terms(values).location_sd), Range(0.0))
        found.append(Nuisance(unknown, ("uniform", 0.0, typical), np.sqrt(moved.size) / typical**2))
    return found


def _of_rows(problem: Problem, best: Point) -> list[Nuisance]:
    """The table's sds that are not given, and then its lengths of correlation."""
    noise, correlation, positive = problem.likelihood.noise, problem.likelihood.correlation, Range(0.0, positive=True)
    # A `relative` sd is a share of the value. Each of the `groups` of rows, such as a species, has an sd of its own.
    largest = 1.0 if noise.relative else float(np.abs(noise.value).max()) or 1.0
    found = []
    for k, group in enumerate(noise.groups):
        unknown = Unknown(f"{NOISE_SD}[{group}]" if len(noise.groups) > 1 else NOISE_SD, NOISE_SD, best.sd[k], positive)
        # n normal values have the information 2 n / sd² about their sd.
        information = 2 * np.count_nonzero(noise.group == k) / best.sd[k] ** 2
        found.append(Nuisance(unknown, ("log-uniform", _LEAST_SD * largest, _MOST_SD * largest), information))
    if correlation is not None:
        # The persistence is the correlation of two errors that lie the `usual` gap apart, which is the median one.
        lengths = correlation.lengths(best.persistence)
        for (axis, length), along in zip(lengths.items(), correlation.neighbours, strict=True):
            name, gap, span = f"noise_length_{axis}", float(along.usual), float(np.ptp(problem.rows[axis]))
            prior = "log-uniform", gap / _BEYOND_DATA, _BEYOND_DATA * span
            found.append(Nuisance(Unknown(name, name, length, positive), prior, max(length, gap) ** -2))
    return found


class Beginning(NamedTuple):
    """Where chains begin: the free parameters' likeliest `values`, their rough `information`, and further nuisances."""

    values: np.ndarray
    information: np.ndarray
    nuisances: list[Nuisance]


def beginning_with_wells(hierarchy: Hierarchy, wells: WellSampler, fit: Beginning) -> Beginning:
    """From the `fit` of the single wells, the beginning for their medians, their sds and their deviates.

    `fit` has a value of each varying parameter for each well. `design`, by (value of the fit, free parameter), is 1
    where the second is the median or the shared value of the first. `wells` has each well's own estimate and its
    precision, on the scale on which the wells are normal. A *deviate* is a standard normal number that places a well.
    """
    nesting, design = hierarchy.nesting, hierarchy.nesting.design
    values = np.array([np.median(fit.values[own > 0]) for own in design.T])
    information = np.diag(design.T @ fit.information.diagonal())
    # Each well's distance from its median. `owner` gives each value's median, and `varies` lists those that vary.
    distances = wells.own_estimate - np.asarray(wells.scale.coordinates(values[nesting.owner]))[wells.varies]
    further = []
    for k, unknown in enumerate(hierarchy.sds):
        # The scatter of the wells' own estimates, and at least their error, but no more than the prior expects.
        # `own` marks the values of the k-th varying parameter. `freedom` counts them, less their medians.
        own = wells.name == k
        precision = np.median(wells.own_precision[own]) + 1 / unknown.guess**2
        sd = min(max(float(np.sqrt(np.mean(distances[own] ** 2))), precision**-0.5), unknown.guess)
        prior = hierarchy.priors[unknown.label]
        further.append(Nuisance(unknown._replace(guess=sd), prior, 2 * nesting.freedom[k] / sd**2))
        for median in np.flatnonzero(nesting.is_median[:, k]):
            # n wells that scatter by σ, in the parameter's own unit, have the information n / σ² about their median.
            size = values[median] if hierarchy.is_log[median] else 1.0
            information[median, median] = design[:, median].sum() / max((size * sd) ** 2, 1e-300)
    for position in wells.varies:
        further.append(Nuisance(Unknown(f"{DEVIATE}[{position}]", DEVIATE, 0.0, Range()), ("normal", 0.0, 1.0), 0.0))
    return Beginning(values, information, [*fit.nuisances, *further])
