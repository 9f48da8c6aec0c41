"""New data like those that an equation was fitted to, for `calibrate`.

A *row* is one measured value, and a `Problem` is an equation bound to its rows. `individuals` are tracks or exit times.
A `Statement` holds the arguments of a fit, and the *unknowns* are its free parameters in all experiments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd

from ..core.errors import InputError, RunError
from ..core.functions import as_of_now
from .correlation import Correlation, correlation_for
from .individuals import KINDS, Individuals
from .likelihood import Problem, predictions
from .noise import Noise, noise_for
from .statement import Statement


@dataclass(frozen=True)
class EquationSource:
    """The `problem` of a table, with the `sd` of each group of its noise and the `lengths` of any correlation.

    `individuals` are repeated beside the table, or alone.
    """

    problem: Problem | None
    sd: np.ndarray = field(default_factory=lambda: np.zeros(0))
    lengths: Mapping[str, float] = field(default_factory=dict)
    individuals: Sequence[Individuals] = ()

    def repeated(self, statement: Statement, values: np.ndarray, random: np.random.Generator) -> Statement:
        """The statement with the data of a new experiment, at these values of the unknowns."""
        if self.problem is not None:
            new = self._table(self.problem, values, random)
            statement = statement._replace(repeated={self.problem.likelihood.quantity: new})
        for kind in KINDS:
            if tables := [own.repeated(values, random) for own in self.individuals if own.kind == kind]:
                assert isinstance(statement.data, dict)
                statement = statement._replace(data=statement.data | {kind: pd.concat(tables, ignore_index=True)})
        return statement

    def _table(self, problem: Problem, values: np.ndarray, random: np.random.Generator) -> pd.Series:
        """A new value for each row, also for those that gave the start."""
        with jax.enable_x64(True):
            mean = np.asarray(predictions(as_of_now(problem.likelihood), values))
        if not np.isfinite(mean).all():
            raise RunError("The equation cannot be solved at the true values.")
        earliest = [bound.earliest.rows for bound in problem.experiments if bound.earliest]
        rows, mean = pd.concat([problem.rows, *earliest]), np.concatenate([mean, *map(_levels, earliest)])
        noise = noise_for(type(problem.likelihood.noise), rows)
        size, correlation = sizes_of(noise, self.sd), correlation_for(rows, list(self.lengths))
        return pd.Series(measured(noise, correlation, mean, size, self.lengths, random), rows.index, float)


def measured(
    noise: Noise,
    correlation: Correlation | None,
    mean: np.ndarray,
    size: np.ndarray,
    lengths: Mapping[str, float],
    random: np.random.Generator,
) -> np.ndarray:
    """New values about a `mean` by (..., row), with errors of these sizes and lengths of correlation."""
    if correlation is None:
        return noise.sample(random, mean, size)
    errors = size * correlation.correlated(random.standard_normal(mean.shape), lengths)
    return mean * np.exp(errors) if noise.relative else mean + errors


def _levels(earliest: pd.DataFrame) -> np.ndarray:
    """The true values of the rows that gave a start, which was made from the mean of their replicates."""
    places = [earliest[name] for name in ("time", "species", "x", "y", "z") if name in earliest]
    density = (earliest["value"] / earliest["scale"]).groupby(places, observed=True).transform("mean")
    return (density.clip(lower=0) * earliest["scale"]).to_numpy()


def sizes_of(noise: Noise, sd: np.ndarray) -> np.ndarray:
    """The size of the noise of each row. `sd` is that of the groups that were fitted, whose rows come first."""
    if len(noise.groups) > len(sd):
        raise InputError(
            f"{noise.groups[-1]!r} is measured only at the start, so its noise is not known. Fit again with sd."
        )
    return np.asarray(noise.sizes(sd))
