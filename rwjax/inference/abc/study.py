"""From the arguments of `fit_abc` to pools of simulations, and from a pool to its posterior."""

from collections.abc import Sequence
from typing import TypeAlias, TypedDict, Unpack, cast

import jax
import numpy as np
import xarray as xr

from ...continuum.equation import Equation
from ...core.errors import InputError, confidence_level, whole_number
from ...core.memory import require_memory
from ...core.progress import progress_bar
from ...ensemble.job import listed_observables
from ...ensemble.process import Model, Observable
from ..fitted import Fitted
from ..likelihood import problem_of
from ..noise import NegativeBinomial, Noise, check_sizes, noise_named
from ..posterior import PREDICTIONS, Predicted, posterior, prior_warnings
from ..priors import Priors, checked_names, priors_of, values_at
from ..statement import ByExperiment, Names, Statement, each_of, names_in, updated
from .adjustment import adjusted
from .replicas import Machine, are_models, replicas_of
from .simulators import EquationSimulator, ModelSimulator, Simulator
from .smc import Pool, Schedule, sample
from .summaries import Summaries, SummaryFunction
from .targets import realisations_in, tables

_GENERATIONS = 10

Subject: TypeAlias = ByExperiment[Model | Equation]


class Settings(TypedDict, total=False):
    """The keywords of `fit_abc`, which has their defaults."""

    start: object
    priors: Priors | None
    simulations: int
    generations: int | None
    particles: int | None
    quantity: Names | None
    observe: Observable | Sequence[Observable] | None
    summaries: SummaryFunction | None
    realisations: int | None
    scale: float | None
    width: float | None
    separate: Names
    noise: str | None
    sd: float | None
    trials: int | None
    adjust: bool
    level: float
    seed: int
    executor: str | None
    threads: int | None
    progress: bool | None
    breaks: Sequence[float] | None


class Study:
    """The pools of some models, sampled against the same data. Each comes with a statement of those, and of
    its free parameters. The `settings` complete it.
    """

    def __init__(self, candidates: Sequence[tuple[Subject, Statement]], **settings: Unpack[Settings]) -> None:
        self.settings, self.level = settings, confidence_level(settings["level"])
        self.seed = whole_number("seed", settings["seed"])
        self.random = np.random.default_rng(self.seed)
        budget = whole_number("simulations", settings["simulations"], 100 * len(candidates)) // len(candidates)
        self.repeats = min(PREDICTIONS, budget // 10)
        self.schedule = _schedule(budget, self.repeats, settings["generations"], settings["particles"])
        simulators = [self._simulator(k, *candidate) for k, candidate in enumerate(candidates)]
        rows, given = simulators[0].rows, settings["priors"]
        needed = 40.0 * budget * len(candidates) * len(rows)
        require_memory(needed, f"Keeping {budget:,} simulations of {len(rows):,} values", "Lower simulations.")
        given = checked_names(given, [item for simulator in simulators for item in simulator.unknowns])
        self.pools = []
        for simulator in simulators:
            own = {name for item in simulator.unknowns for name in (item.name, item.label)}
            self.pools.append(Pool(simulator, priors_of(simulator.unknowns, {k: given[k] for k in own & set(given)})))
        self.summaries = Summaries(rows, self._noise(simulators[0]), settings["summaries"])
        most = max(len(pool.priors) for pool in self.pools)
        if len(self.summaries.sd) and len(self.summaries.counts) < most + 4 * len(self.summaries.sd):
            raise InputError("There are too few values to estimate the noise from. Give its sd.")
        total = self.schedule.simulations * len(self.pools)
        with progress_bar(" simulations", settings["progress"], total=total) as bar:
            sample(self.pools, self.summaries, self.schedule, self.random, bar.update)

    def _noise(self, simulator: Simulator) -> type[Noise] | None:
        name = self.settings["noise"]
        if name is None and "sd" not in simulator.rows and not isinstance(simulator, EquationSimulator):
            check_sizes(None, sd=None, trials=self.settings["trials"])
            return None
        kind = noise_named(name or "gaussian")
        check_sizes(kind, sd=self.settings["sd"], trials=self.settings["trials"])
        if kind is NegativeBinomial and "sd" not in simulator.rows:
            raise InputError(
                "ABC cannot estimate the sd of negative-binomial noise. Give sd, such as the noise_sd of fit."
            )
        return kind

    def _simulator(self, number: int, model: Subject, statement: Statement) -> Simulator:
        settings = self.settings
        statement, data = updated(statement, settings), statement.data
        threads = (
            settings["threads"] if settings["threads"] is None else whole_number("threads", settings["threads"], 1)
        )
        if all(isinstance(own, Equation) for own in each_of(model)):
            for name in ("observe", "realisations", "executor"):
                if settings[name] is not None:
                    raise InputError(f"{name} applies to a stochastic model, not to an equation. Remove it.")
            with jax.enable_x64(True):
                problem = problem_of(cast("ByExperiment[Equation]", model), statement, {"breaks": settings["breaks"]})
            return EquationSimulator(problem, threads)
        if not are_models(model):
            kinds = " and a ".join(dict.fromkeys(type(own).__name__ for own in each_of(model)))
            raise InputError(f"fit_abc takes a model or an equation, not a {kinds}. Give one kind for all experiments.")
        if settings["breaks"] is not None:
            raise InputError("breaks applies to an equation, not to a stochastic model. Remove it.")
        each = realisations_in(data) if settings["realisations"] is None else settings["realisations"]
        machine = Machine.of((self.seed, number), each, settings["executor"], threads)
        observe = [] if settings["observe"] is None else listed_observables(settings["observe"])
        frames = tables(data, settings["quantity"], observe, model)
        replicas = replicas_of(model, statement, frames, observe, machine)
        return ModelSimulator(replicas.values(), names_in("separate", statement.separate))

    def posterior(self, pool: Pool) -> tuple[xr.Dataset, list[str]]:
        """The result for one pool, and the warnings about it."""
        summaries, random, simulator = self.summaries, self.random, pool.simulator
        chosen, weights = pool.nearest(self.schedule.particles)
        scores, near = pool.scores[chosen], pool.summaries[chosen]
        scatter, effective = summaries.scatter(scores, near), 1 / (weights @ weights)
        if self.settings["adjust"]:
            scores = adjusted(scores, near - summaries.observed, weights)
        # Systematic resampling gives equal weights, which ArviZ needs, with little added noise.
        marks = (random.random() + np.arange(count := max(len(chosen), 1000))) / count
        order = np.argsort(scores[:, 0])
        drawn = order[np.minimum(np.searchsorted(weights[order].cumsum(), marks), len(order) - 1)]
        scores = scores[random.permutation(drawn)]
        means = simulator.run(values_at(pool.priors, scores[: self.repeats]), lambda _: None).predictions
        predicted = Predicted(simulator.rows, means, summaries.noisy(means, random))
        result = posterior(pool.priors, scores[None], predicted, self.level)
        result["effective_size"] = ("parameter", np.full(len(pool.priors), effective))
        result.attrs |= {"method": "abc", "seed": self.seed, "simulations": len(pool.scores) + self.repeats}
        result.attrs |= {"generations": len(pool.proposals), "tolerance": float(pool.distances[chosen].max())}
        if summaries.noise is not None:
            result.attrs["noise"] = summaries.noise.name
            if groups := summaries.noise.groups:
                result["noise_sd"] = xr.DataArray(summaries.sd, {"group": list(groups)}).squeeze(drop=True)
        notes = [*simulator.notes, *prior_warnings(pool.priors, scores)]
        if unreached := summaries.unreached(near, pool.summaries):
            notes.append(unreached)
        if effective < 50:
            notes.append(
                f"The posterior rests on about {effective:.0f} simulations, so it is rough. Raise simulations."
            )
        if scatter and not len(summaries.sd):
            notes.append(
                f"The data scatter {scatter:.2g} times as widely as the model does, so the limits are too narrow. "
                'Check the model and scale, or allow for errors of measurement with noise="gaussian".'
            )
        if simulator.failures:
            notes.append(f"{simulator.failures:,} simulations {simulator.failure}. Narrower priors would avoid them.")
        source = simulator.source(type(summaries.noise) if summaries.noise else None, summaries.sd)
        return Fitted(simulator.setups, source, draws=result["sample"].values[0]).keep_in(result), notes


def _schedule(budget: int, repeats: int, generations: int | None, particles: int | None) -> Schedule:
    """`repeats` of the budget are left for the predictions."""
    usual = min(_GENERATIONS, max(1, budget // 250))
    generations = usual if generations is None else whole_number("generations", generations, 1, budget // 50)
    particles = (
        max(budget // 20, 50) if particles is None else whole_number("particles", particles, 10, budget - repeats)
    )
    return Schedule(budget - repeats, generations, particles)
