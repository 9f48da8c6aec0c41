"""Wells like a user's, from the simulators of ABC and the noise of measurement.

A `Design` says how a well is measured: a *row* for each value, and a *film* for the tracks of each experiment and
species. A `Subject` has the model, the user's `statement` of the fit, and any observables. *Scores* are parameters
mapped so that each prior is a standard normal. For each film, `seen` has real positions by (well, track, frame, axis),
with NaN where no point was recorded.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ...continuum.equation import Equation
from ...core.errors import InputError
from ...core.parameters import Range
from ..abc.replicas import Machine, Progress, Replica
from ..abc.simulators import EquationSimulator, ModelSimulator, Simulator
from ..abc.smc import Pool
from ..cases import cases_of
from ..individuals import TRACKS
from ..likelihood import Unknown, problem_of
from ..noise import Noise, noise_named, noise_of_quantities
from ..priors import Prior, Priors, priors_of, values_at
from .design import Design, Wells
from .films import Displacements, count_steps
from .plates import Subject

# The column that has the place of each row among those of the design, and then of its films.
_ORDER = "place in the design"
# An unknown sd has a default prior from this share of the values' size up to that size.
_LEAST_SD = 0.003
# Simulations at a time, whose values are held in double precision.
_AT_ONCE = 2048


class Running(NamedTuple):
    """How simulations are run. `fit_abc` describes each. `breaks` are times at which a solver's step must end."""

    realisations: int
    executor: str | None = None
    threads: int | None = None
    breaks: Sequence[float] | None = None


class Simulation:
    """Repeats of a design. A real well's `values` give the start, unless the statement has one."""

    def __init__(self, subject: Subject, design: Design, running: Running) -> None:
        self.subject, self.design, self.running = subject, design, running
        self.noise: Noise | None = None
        if subject.statement.noise is not None:
            self.noise = noise_of_quantities(noise_named(subject.statement.noise), design.rows.assign(value=1.0))

    def simulator(self, values: np.ndarray, random: np.random.Generator) -> Simulator:
        """The simulator of a real well with these values. It predicts any rows that gave the start too."""
        (model, stated, observe, _), design, running = self.subject, self.design, self.running
        # The design's rows already have their scale, width, sd and trials.
        statement = stated._replace(scale=None, width=None, sd=None, trials=None)
        frames = self._frames(values)
        if isinstance(model, Equation):
            if len(frames) > 1 or design.films or statement.start is None:
                raise InputError(
                    "A neural posterior of an equation takes one table of one quantity, and needs start. Free the "
                    "parameters of the start if it varies, or train on the stochastic model."
                )
            ((quantity, rows),) = frames.items()
            # `problem_of` binds an equation to data. Only its predictions are wanted, so the values are stand-ins.
            statement = statement._replace(data=rows.assign(value=1.0), quantity=quantity)
            with jax.enable_x64(True):
                return EquationSimulator(problem_of(model, statement, {"breaks": running.breaks}), running.threads)
        if design.films:
            observe = [*observe, Displacements(tracks=max(film.tracks for film in design.films))]
        replicas = []
        for case in cases_of("model", model, statement, frames):
            stream = tuple(random.integers(2**32, size=2).tolist())
            # A case is one experiment, `machine` says how to simulate it, and a *replica* simulates its rows.
            machine = Machine.of(stream, running.realisations, running.executor, running.threads)
            replica = Replica(case, statement.free_names(model), observe, machine, keep_earliest=True)
            if design.films:
                # `runs` are the realisations in each row's mean. A track is one agent's, even beside such means.
                replica.runs[replica.rows["quantity"] == TRACKS] = 1
            replicas.append(replica)
        return ModelSimulator(replicas)

    def _frames(self, values: np.ndarray) -> dict[str, pd.DataFrame]:
        design = self.design
        parts = [design.rows.assign(value=values[: len(design.rows)])] if len(design.rows) else []
        rows = pd.concat([*parts, *(film.rows().assign(value=0.0) for film in design.films)], ignore_index=True)
        groups = rows.assign(**{_ORDER: rows.index}).groupby("quantity")
        return {str(name): own.drop(columns="quantity").dropna(axis=1, how="all") for name, own in groups}

    def priors(self, simulator: Simulator, given: Priors | None, real: Wells) -> list[Prior]:
        """The priors of the free parameters, and then of each unknown sd of the noise."""
        sds, usual = [], {}
        for k, group in enumerate(self.noise.groups if self.noise else ()):
            assert self.noise is not None
            label = f"noise_sd[{group}]" if len(self.noise.groups) > 1 else "noise_sd"
            own = real.values[:, np.flatnonzero(self.noise.group == k)]
            size = 1.0 if self.noise.relative else float(np.abs(own).max()) or 1.0
            sds.append(Unknown(label, "noise_sd", size, Range(0.0, positive=True)))
            usual[label] = ("log-uniform", _LEAST_SD * size, size)
        if sds and any(item.name == "noise_sd" for item in simulator.unknowns):
            raise InputError("A free parameter is named 'noise_sd', as the sd of the noise is. Rename it, or give sd.")
        return priors_of([*simulator.unknowns, *sds], given, usual)

    def from_priors(
        self,
        simulator: Simulator,
        priors: Sequence[Prior],
        count: int,
        seen: Sequence[np.ndarray],
        random: np.random.Generator,
        report: Progress,
    ) -> tuple[np.ndarray, Wells]:
        """The scores and the wells of `count` draws. Each has the points that a random well has in `seen`."""
        scores, parts, free = [], [], len(simulator.unknowns)
        for first in range(0, count, _AT_ONCE):
            # A pool draws from the priors until the model has accepted enough. The scores of any sds are added after.
            pool, size = Pool(simulator, priors[:free]), min(_AT_ONCE, count - first)
            pool.extend(size, pool.prior, random, report)
            scores.append(np.hstack([pool.scores, random.standard_normal((size, len(priors) - free))]))
            # For each draw, the real well whose recorded points it is to have.
            like = random.integers(len(seen[0]) if seen else 1, size=size)
            sds = values_at(priors, scores[-1])[:, free:]
            wells = self.measured(simulator, pool.predictions, sds, [own[like] for own in seen], random)
            parts.append(wells._replace(values=wells.values.astype(np.float32)))
        return np.concatenate(scores), Wells.joined(parts)

    def measured(
        self,
        simulator: Simulator,
        predictions: np.ndarray,
        sds: np.ndarray,
        seen: Sequence[np.ndarray],
        random: np.random.Generator,
    ) -> Wells:
        """A simulator's predictions with the errors of measurement, and with only the points that are `seen`.

        `predictions` is by (well, row of the simulator), and `sds` by (well, group of rows with an unknown sd).
        """
        films, location_sd = self.design.films, self.subject.statement.location_sd
        ordered = predictions[:, np.argsort(simulator.rows[_ORDER].to_numpy())]
        ends = np.cumsum([len(self.design.rows), *(np.prod(film.shape) for film in films)])
        values, *moved = np.split(ordered, ends[:-1], axis=1)
        if (noise := self.noise) is not None:
            # Each row's size of noise: the sd of its `group` if that is unknown, or else the one that the user gave.
            sizes = sds[:, noise.group] if noise.groups else noise.known
            values = np.where(np.isnan(values), np.nan, noise.sample(random, np.nan_to_num(values), sizes))
        positions = []
        for own, recorded in zip(moved, seen, strict=True):
            errors = random.normal(0, location_sd, recorded.shape) if location_sd else 0
            positions.append(np.where(np.isnan(recorded), np.nan, own.reshape(recorded.shape) + errors))
        # The real tracks have lost their dead already. If the network could count the simulated survivors, it would
        # take the real ones for a sign that none die.
        return self.design.wells(values, positions, [count_steps(recorded) for recorded in seen])
