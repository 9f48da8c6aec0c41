"""Predicting the rows of the data for many sets of parameter values, by a stochastic model or an equation.

A *row* is one measured value, and a *set* is one vector of values of the `unknowns`, the free parameters of all
experiments.
"""

import abc
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ...ensemble.runner import usable_cores
from ..experiments import Setup
from ..fitted import Source
from ..likelihood import Problem, Unknown, pooled, predictions
from ..noise import Noise
from ..repeating import EquationSource
from .repeating import ModelSource
from .replicas import Progress, Replica

# An accelerator solves so many equations at once.
_SIDE_BY_SIDE = 256


class Simulated(NamedTuple):
    """Which sets the model accepted, and for each of those a prediction of every row; NaN where there is none."""

    accepted: np.ndarray
    predictions: np.ndarray


class Simulator(abc.ABC):
    """`rows` has the columns quantity, time and value, and `failures` counts the simulations that were given up."""

    unknowns: list[Unknown]
    rows: pd.DataFrame
    setups: list[Setup]
    # What was assumed about the data.
    notes: list[str]
    failures: int = 0
    # What to tell the user of them.
    failure: str
    # Why the model last refused a set.
    refusal: str = ""

    @abc.abstractmethod
    def run(self, values: np.ndarray, report: Progress) -> Simulated:
        """Simulate each row of `values` afresh. `report` is told how many have been finished."""

    @abc.abstractmethod
    def source(self, noise: type[Noise] | None, sd: np.ndarray) -> Source:
        """What repeats the whole experiment, with this noise of measurement."""


class ModelSimulator(Simulator):
    """A stochastic model, with a `Replica` for each experiment."""

    failure = "outgrew their storage a thousandfold or so, and were counted as far from the data"

    def __init__(self, replicas: Iterable[Replica], separate: Sequence[str] = ()) -> None:
        self.replicas = list(replicas)
        self.unknowns, self.positions = pooled({own.label: own.unknowns for own in self.replicas}, separate)
        self.setups = [replica.setup(own) for replica, own in zip(self.replicas, self.positions, strict=True)]
        self.notes = [note for replica in self.replicas for note in replica.notes]
        self.rows = pd.concat([replica.rows for replica in self.replicas], ignore_index=True)

    def run(self, values: np.ndarray, report: Progress) -> Simulated:
        accepted, predicted = np.ones(len(values), bool), np.zeros((len(values), 0))
        for replica, positions in zip(self.replicas, self.positions, strict=True):
            last = replica is self.replicas[-1]
            # A set that one experiment refuses is dropped, and is not run for the later ones.
            own, found = replica.run(values[accepted][:, positions], report if last else lambda _: None)
            accepted[accepted] = own
            predicted = np.hstack([predicted[own], found])
            self.refusal = replica.refusal or self.refusal
        self.failures = max(replica.runaways for replica in self.replicas)
        return Simulated(accepted, predicted)

    def source(self, noise: type[Noise] | None, sd: np.ndarray) -> Source:
        return ModelSource(self.replicas, [setup.positions for setup in self.setups], noise, sd)


class EquationSimulator(Simulator):
    """An equation's solutions: on a thread for each core of a CPU, and under `vmap` on an accelerator."""

    failure = "could not be solved, and were counted as far from the data"

    def __init__(
        self, problem: Problem, threads: int | None = None, lengths: Mapping[str, float] | None = None
    ) -> None:
        """`lengths` are those of any correlation of the errors, by axis."""
        self.likelihood, self.unknowns, self.threads = problem.likelihood, problem.unknowns, threads or usable_cores()
        self.rows = problem.rows.assign(quantity=problem.likelihood.quantity).reset_index(drop=True)
        self.width, self.notes = 1 if jax.default_backend() == "cpu" else _SIDE_BY_SIDE, problem.notes
        self.problem, self.setups, self.lengths = problem, problem.setups, lengths or {}

    def source(self, noise: type[Noise] | None, sd: np.ndarray) -> Source:
        return EquationSource(self.problem, sd, self.lengths)

    def _solve(self, values: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            padded = values[0] if self.width == 1 else np.resize(values, (self.width, values.shape[1]))
            return np.atleast_2d(predictions(self.likelihood, padded))[: len(values)]

    def run(self, values: np.ndarray, report: Progress) -> Simulated:
        shares = np.array_split(values, math.ceil(len(values) / self.width))
        parts, pool = [self._solve(shares[0])], ThreadPoolExecutor(self.threads)
        try:
            for part in pool.map(self._solve, shares[1:]):
                parts.append(part)
                report(len(part))
        finally:
            pool.shutdown(cancel_futures=True)
        report(len(parts[0]))
        solved = np.concatenate(parts)
        self.failures += int(np.isnan(solved).any(axis=1).sum())
        return Simulated(np.ones(len(values), bool), solved)
