"""Data on single agents, whose log-likelihood adds to that of any table: tracks and exit times."""

from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jax import Array

from ..core.types import Values

# Their keys among the data of a fit.
TRACKS, EXIT_TIMES = KINDS = "tracks", "exit_times"


class Score(NamedTuple):
    """Minus a log-likelihood, with its gradient and its Fisher information."""

    cost: Values
    gradient: Values
    information: Values


class AgentsLikelihood(Protocol):
    def height(self, values: Array, noise: Array) -> Array:
        """The log-likelihood in plain JAX, from its own parameters and the sizes of noise that are to be estimated."""


class Individuals(Protocol):
    """One kind of such data from one experiment. Methods take the values of all the unknowns of a fit."""

    kind: ClassVar[str]

    @property
    def label(self) -> Hashable:
        """The label of the experiment."""

    @property
    def likelihood(self) -> AgentsLikelihood: ...

    @property
    def positions(self) -> np.ndarray:
        """Where the parameters that the data depend on lie among all the unknowns."""

    @property
    def counts(self) -> tuple[int, int]:
        """The number of values, and of the sizes of noise that are estimated from them."""

    def score(self, values: np.ndarray) -> Score:
        """Minus the log-likelihood, with derivatives by the parameters at `positions`."""

    def refined(self) -> "Individuals | None":
        """The same on a grid twice as fine, if an equation is solved for them."""

    def repeated(self, values: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
        """The table of a new experiment like this one."""


def summed(parts: Sequence[Individuals], values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus the log-likelihood of all the parts, with its gradient and Fisher information by all the unknowns."""
    cost, gradient, information = 0.0, np.zeros(len(values)), np.zeros((len(values), len(values)))
    for own in parts:
        score = own.score(values)
        cost += float(score.cost)
        gradient[own.positions] += score.gradient
        information[np.ix_(own.positions, own.positions)] += score.information
    return cost, gradient, information


def counts_of(parts: Sequence[Individuals]) -> tuple[int, int]:
    """In all the parts together: the number of values, and of the sizes of noise that are estimated from them."""
    return sum(own.counts[0] for own in parts), sum(own.counts[1] for own in parts)
