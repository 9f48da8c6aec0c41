"""The log-likelihood of all of an equation's data, for a sampler, which draws the numbers of the noise too."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.parameters import Range
from ..core.types import Values
from .individuals import AgentsLikelihood, Individuals
from .likelihood import Likelihood, Problem, Unknown
from .objective import Point
from .priors import GivenPrior
from .reading import ArrayT
from .track_likelihood import Tracks

NOISE_SD, LOCATION_SD = "noise_sd", "location_sd"


class Part(eqx.Module):
    """One experiment's tracks or exit times. `positions` are those of its `count` parameters, then of its noise."""

    likelihood: AgentsLikelihood
    positions: Values
    count: int = eqx.field(static=True)

    def __call__(self, numbers: Array) -> Array:
        height = _by_forward_mode(lambda own: self.likelihood.height(own[: self.count], own[self.count :]))
        return height(numbers[self.positions])


class Joint(eqx.Module):
    """A function of the `count` free parameters, followed by the `nuisances`."""

    table: Likelihood | None
    parts: tuple[Part, ...]
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, table: Likelihood | None, individuals: Sequence[Individuals], count: int, total: int) -> "Joint":
        """For `total` numbers, of which the last are the errors of location."""
        parts, first = [], total - sum(own.counts[1] for own in individuals)
        for own in individuals:
            of_noise = np.arange(first, first := first + own.counts[1])
            parts.append(Part(own.likelihood, np.r_[own.positions, of_noise], len(own.positions)))
        return cls(table, tuple(parts), count)

    def __call__(self, numbers: Array) -> Array:
        heights = [part(numbers) for part in self.parts]
        if (table := self.table) is not None:
            sd, lengths = self.noise_in(numbers)
            persistence = table.correlation.persistence(lengths) if table.correlation else lengths
            heights.append(table.height(_by_forward_mode(self.predict)(numbers[: self.count]), sd, persistence))
        return sum(heights[1:], heights[0])

    def predict(self, values: Array) -> Array:
        """The prediction for each row of any table."""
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
        slopes, found = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(values[0])
        return found, slopes @ changes[0]

    return wrapped


class Nuisance(NamedTuple):
    """A number of the noise, whose guess is its most likely value, with its default prior.

    Its `information` need only be rough, since it says where the chains begin.
    """

    unknown: Unknown
    prior: GivenPrior
    information: float


def nuisances(
    problem: Problem | None, individuals: Sequence[Individuals], best: Point, values: np.ndarray
) -> list[Nuisance]:
    """The sd of each group of rows, the length of each correlation, and each error of location that is not given."""
    found = [] if problem is None else _of_rows(problem, best)
    blurred = [own for own in individuals if isinstance(own, Tracks) and own.likelihood.location_sd is None]
    for own in blurred:
        moved, label = own.likelihood.steps.moved, f"{LOCATION_SD}[{own.label}]" if len(blurred) > 1 else LOCATION_SD
        typical = float(np.sqrt(np.mean(moved**2)))
        unknown = Unknown(label, LOCATION_SD, float(own.terms(values).location_sd), Range(0.0))
        found.append(Nuisance(unknown, ("uniform", 0.0, typical), np.sqrt(moved.size) / typical**2))
    return found


def _of_rows(problem: Problem, best: Point) -> list[Nuisance]:
    noise, correlation, positive = problem.likelihood.noise, problem.likelihood.correlation, Range(0.0, positive=True)
    size, found = 1.0 if noise.relative else float(np.abs(noise.value).max()) or 1.0, []
    for k, group in enumerate(noise.groups):
        unknown = Unknown(f"{NOISE_SD}[{group}]" if len(noise.groups) > 1 else NOISE_SD, NOISE_SD, best.sd[k], positive)
        information = 2 * np.count_nonzero(noise.group == k) / best.sd[k] ** 2
        found.append(Nuisance(unknown, ("log-uniform", 1e-6 * size, 10 * size), information))
    if correlation is not None:
        lengths = correlation.lengths(best.persistence)
        for (axis, length), along in zip(lengths.items(), correlation.neighbours, strict=True):
            name, gap, span = f"noise_length_{axis}", float(along.usual), float(np.ptp(problem.rows[axis]))
            prior = "log-uniform", gap / 10, 10 * span
            found.append(Nuisance(Unknown(name, name, length, positive), prior, max(length, gap) ** -2))
    return found
