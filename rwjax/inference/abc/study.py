"""From the arguments of `fit_abc` to pools of simulations, and from a pool to its posterior.

A *pool* has all the simulations of one model, each with its distance from the data, its *summaries* (the statistics
that are compared) and its *scores* (the parameters, mapped so that each prior is a standard normal). The nearest are
the *particles*. A *simulator* predicts the measured values, or `rows`, from the *unknowns*, which are the free
parameters of all experiments. A `Statement` holds the arguments that say what is fitted. Among them, `varying` names
the parameters that differ between *wells*, the replicates of an experiment.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypedDict, Unpack, cast

import jax
import numpy as np
import xarray as xr

from ...continuum.equation import Equation
from ...core.errors import InputError, RunError, choice, confidence_level, whole_number
from ...core.memory import require_memory
from ...core.progress import progress_bar
from ...core.types import Keywords
from ...ensemble.job import listed_observables
from ...ensemble.options import Options
from ...ensemble.process import Model, Observable
from ..fitted import Fitted
from ..likelihood import problem_of
from ..noise import NegativeBinomial, Noise, check_sizes, noise_named
from ..peak import Peak, peak_of, with_start_noise
from ..posterior import PREDICTIONS, Predicted, posterior, prior_warnings
from ..priors import Prior, Priors, checked_names, given_for, priors_of, values_at
from ..report import about_start
from ..residuals import faults_of
from ..start_noise import Nudge
from ..statement import ByExperiment, Names, Statement, each_of, names_in, refuse_unsuited, updated
from ..varying import start_caveats
from .adjustment import adjusted
from .faults import faults_of_equation, faults_of_model
from .replicas import Machine, are_models, replicas_of
from .simulators import EquationSimulator, ModelSimulator, Simulator
from .smc import Pool, Schedule, sample
from .summaries import Summaries, SummaryFunction
from .targets import realisations_in, tables
from .wells import WellsSimulator

# By default there are this many generations, or fewer if each would have under so many simulations.
_GENERATIONS, _USUAL_GENERATION = 10, 250
# A generation, or a posterior, of fewer simulations than this is rough.
_FEWEST = 50
# By default one simulation in so many is a particle of the posterior.
_SIMULATIONS_PER_PARTICLE = 20
# The particles are resampled to at least this many draws, which give smooth quantiles.
_DRAWS = 1000
# The bytes that a simulated value takes in all its copies.
_VALUE_BYTES = 40.0
# To estimate an sd of the noise, there must be this many values for it beyond one for each parameter.
_VALUES_FOR_AN_SD = 4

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
    varying: Names
    correlated: Names | None
    noisy_start: bool
    location_sd: float | None
    noise: str | None
    sd: float | None
    trials: int | None
    adjust: bool
    level: float
    seed: int
    generator: str | None
    executor: str | None
    threads: int | None
    progress: bool | None
    breaks: Sequence[float] | None


class _Candidate(NamedTuple):
    """One model, ready to simulate.

    An equation whose errors are not independent also has its best fit, the `peak`, which gives their size and lengths.
    `caveats` are warnings for any prediction.
    """

    simulator: Simulator
    peak: Peak | None = None
    caveats: Sequence[str] = ()


class Study:
    """A pool of simulations for each of some models, all sampled against the same data.

    Each model comes with a statement of the data and of its free parameters, which the `settings` complete. The
    `options` are those of `solve`, for an equation.
    """

    def __init__(
        self, candidates: Sequence[tuple[Subject, Statement]], options: Keywords, **settings: Unpack[Settings]
    ) -> None:
        self.settings, self.options, self.level = settings, options, confidence_level(settings["level"])
        self.seed = whole_number("seed", settings["seed"])
        self.random = np.random.default_rng(self.seed)
        budget = whole_number("simulations", settings["simulations"], 100 * len(candidates)) // len(candidates)
        # These are kept from the budget, for predictions from the posterior.
        self.repeats = min(PREDICTIONS, budget // 10)
        self.schedule = _schedule(budget, self.repeats, settings["generations"], settings["particles"])
        self.candidates = [
            self._candidate(number, model, updated(statement, settings))
            for number, (model, statement) in enumerate(candidates)
        ]
        simulators = [own.simulator for own in self.candidates]
        values = len(simulators[0].rows)
        needed = _VALUE_BYTES * budget * len(candidates) * values
        require_memory(needed, f"Keeping {budget:,} simulations of {values:,} values", "Lower simulations.")
        # The user's priors may name the unknowns of any of the models.
        given = checked_names(settings["priors"], [item for own in simulators for item in own.unknowns])
        self.pools = [Pool(own, _priors(own, given)) for own in simulators]
        self.summaries = self._summaries()
        total = self.schedule.simulations * len(self.pools)
        with progress_bar(" simulations", settings["progress"], total=total) as bar:
            sample(self.pools, self.summaries, self.schedule, self.random, bar.update)

    def _candidate(self, number: int, model: Subject, statement: Statement) -> _Candidate:
        """The model or the equation bound to the data. Its `number` gives it random numbers of its own."""
        threads = self.settings["threads"]
        threads = None if threads is None else whole_number("threads", threads, 1)
        if all(isinstance(own, Equation) for own in each_of(model)):
            with jax.enable_x64(True):
                return self._of_equation(cast("ByExperiment[Equation]", model), statement, threads)
        if not are_models(model):
            kinds = " and a ".join(dict.fromkeys(type(own).__name__ for own in each_of(model)))
            raise InputError(f"fit_abc takes a model or an equation, not a {kinds}. Give one kind for all experiments.")
        return self._of_model(number, model, statement, threads)

    def _of_equation(self, equation: ByExperiment[Equation], statement: Statement, threads: int | None) -> _Candidate:
        """An equation bound to the data. Its best fit is found first if the errors are not independent."""
        for name in ("observe", "realisations", "generator", "executor"):
            if self.settings[name] is not None:
                raise InputError(f"{name} applies to a stochastic model, not to an equation. Remove it.")
        # This refuses `location_sd`. A *problem* is an equation bound to the data.
        refuse_unsuited("fit_abc", statement._asdict())
        options = {"breaks": self.settings["breaks"], **self.options}
        problem, peak = problem_of(equation, statement, options), None
        if statement.varying or statement.correlated or statement.noisy_start:
            peak = peak_of(equation, statement, self.settings["priors"], options)
            assert peak.problem is not None
            problem = peak.problem
        # The last argument has, by axis, the lengths over which the best fit's errors stay correlated.
        simulator = EquationSimulator(problem, threads, problem.lengths_at(peak.best.persistence) if peak else {})
        if not (names := names_in("varying", statement.varying)):
            return _Candidate(simulator, peak)
        # With `varying`, `simulator` takes each well as an experiment. `together` has the unknowns of the median wells.
        together = problem_of(equation, statement._replace(varying=()), options)
        wells = WellsSimulator(simulator, names, together.unknowns, together.setups, self.random)
        # If each well began from its own earliest values, a prediction of the median well needs a warning.
        return _Candidate(wells, peak, start_caveats(together))

    def _of_model(
        self, number: int, model: ByExperiment[Model], statement: Statement, threads: int | None
    ) -> _Candidate:
        """A stochastic model bound to the data, with the random stream of this `number`."""
        settings = self.settings
        if settings["breaks"] is not None:
            raise InputError("breaks applies to an equation, not to a stochastic model. Remove it.")
        for name in self.options:
            choice("option for a stochastic model", name, settings)
        # This refuses `correlated`, `noisy_start` and `location_sd`.
        refuse_unsuited("A stochastic model", statement._asdict())
        # Each simulated value is the mean of `each` realisations, by default as many as the data record.
        each = realisations_in(statement.data) if settings["realisations"] is None else settings["realisations"]
        # `machine` says how to simulate, and `frames` has the measured rows of each quantity.
        generator = Options.generator if settings["generator"] is None else settings["generator"]
        machine = Machine.of((self.seed, number), each, settings["executor"], threads, generator)
        observe = [] if settings["observe"] is None else listed_observables(settings["observe"])
        frames = tables(statement.data, settings["quantity"], observe, model)

        def simulator_of(statement: Statement) -> Simulator:
            # A *replica* simulates the rows of one experiment.
            replicas = replicas_of(model, statement, frames, observe, machine)
            return ModelSimulator(replicas.values(), statement.separate_names())

        simulator = simulator_of(statement)
        if not (names := names_in("varying", statement.varying)):
            return _Candidate(simulator)
        # With `varying`, `simulator` takes each well as an experiment. `together` has the unknowns of the median wells.
        together = simulator_of(statement._replace(varying=()))
        return _Candidate(WellsSimulator(simulator, names, together.unknowns, together.setups, self.random))

    def _summaries(self) -> Summaries:
        """What is compared, with the noise of measurement that is added to each simulation."""
        simulator, varying = self.candidates[0].simulator, bool(self.settings["varying"])
        summaries = Summaries(simulator.rows, self._noise(simulator), self.settings["summaries"], with_scatter=varying)
        # The noise is that of the equation that fits best, so that a worse one cannot excuse itself by it.
        if peaks := [own.peak for own in self.candidates if own.peak is not None]:
            summaries.take_noise_of(min(peaks, key=lambda peak: peak.best.cost))
        if summaries.is_estimating and varying:
            raise InputError(
                "ABC cannot tell a stochastic model's noise of measurement from the scatter between its wells. Give "
                "sd, or remove noise or varying."
            )
        parameters = max(len(pool.priors) for pool in self.pools)
        if summaries.is_estimating and len(summaries.counts) < parameters + _VALUES_FOR_AN_SD * len(summaries.sd):
            raise InputError("There are too few values to estimate the noise from. Give its sd.")
        return summaries

    def _noise(self, simulator: Simulator) -> type[Noise] | None:
        """The kind of the errors of measurement. A stochastic model has none unless they are named or have an sd."""
        name = self.settings["noise"]
        inner = simulator.of_wells if isinstance(simulator, WellsSimulator) else simulator
        if name is None and "sd" not in simulator.rows and not isinstance(inner, EquationSimulator):
            check_sizes(None, sd=None, trials=self.settings["trials"])
            return None
        kind = noise_named(name or "gaussian")
        check_sizes(kind, sd=self.settings["sd"], trials=self.settings["trials"])
        if kind is NegativeBinomial and "sd" not in simulator.rows:
            raise InputError(
                "ABC cannot estimate the sd of negative-binomial noise. Give sd, such as the noise_sd of fit."
            )
        return kind

    def posterior(self, pool: Pool) -> tuple[xr.Dataset, list[str]]:
        """The result for one pool, and the warnings about it."""
        summaries, (simulator, peak, caveats) = self.summaries, self.candidates[self.pools.index(pool)]
        chosen, weights = pool.nearest(self.schedule.particles)
        scores = pool.scores[chosen]
        if self.settings["adjust"]:
            # A regression moves each particle to where it would be if its summaries were those of the data.
            scores = adjusted(scores, pool.summaries[chosen] - summaries.observed, weights)
        scores = _resampled(scores, weights, self.random)
        numbers = values_at(pool.priors, scores)
        # New simulations at the first few draws give the posterior predictions. Their progress is not reported.
        accepted, means = simulator.run(numbers[: self.repeats], lambda _: None)
        predicted = Predicted(simulator.rows, means, summaries.noisy(means, self.random))
        of_rows = self._faults_of_rows(pool, predicted, scores[: self.repeats][accepted], np.median(numbers, axis=0))
        notes = [*simulator.notes, *prior_warnings(pool.priors, scores), *self._faults(pool, chosen, weights, of_rows)]

        # Any sds between wells come after the free parameters.
        hierarchy = simulator.hierarchy if isinstance(simulator, WellsSimulator) else None
        count = len(hierarchy.unknowns if hierarchy else pool.priors)
        scores, nudges = scores[:, :count], list[Nudge]()
        # The draws took the measured start as exact, so they are spread out to allow for its noise. Each *nudge* has
        # the shifts of the estimates that go with one independent error of the start.
        if peak is not None and self.settings["noisy_start"]:
            with jax.enable_x64(True):
                scores, nudges = with_start_noise(peak, pool.priors, scores)
        # The result has draws by (chain, draw, parameter), and these make one chain.
        result = posterior(pool.priors[:count], scores[None], predicted, self.level)
        result["effective_size"] = ("parameter", np.full(count, 1 / (weights @ weights)))
        result.attrs |= {"method": "abc", "seed": self.seed, "simulations": len(pool.scores) + self.repeats}
        result.attrs |= {"generations": len(pool.proposals), "tolerance": float(pool.distances[chosen].max())}
        if peak is not None and peak.problem is not None:
            result.attrs |= about_start(peak.problem)
        result = summaries.with_noise(result)
        # For `predict` and `calibrate`, the result keeps its draws and a source of new data.
        source = simulator.source(type(summaries.noise) if summaries.noise else None, summaries.sd)
        if hierarchy is not None:
            result = hierarchy.described(result, numbers[None, :, count:])
            source = hierarchy.source(source, result)
        fitted = Fitted(simulator.setups, source, draws=numbers[:, :count], nudges=nudges, notes=list(caveats))
        return fitted.keep_in(result), notes

    def _faults(self, pool: Pool, chosen: np.ndarray, weights: np.ndarray, of_rows: list[str]) -> list[str]:
        """The warnings about the `chosen` simulations of a pool, which have these weights, and then those `of_rows`."""
        summaries, simulator, near, notes = self.summaries, pool.simulator, pool.summaries[chosen], []
        # A warning if some summary of the data lies far beyond those of the chosen simulations.
        if unreached := summaries.unreached(near, pool.summaries):
            notes.append(unreached)
        if (effective := 1 / (weights @ weights)) < _FEWEST:
            notes.append(
                f"The posterior rests on about {effective:.0f} simulations, so it is rough. Raise simulations."
            )
        # The scatter is judged only if no sd of the noise is estimated, and is None if chance explains it.
        is_said = any(note.startswith("The data scatter") for note in of_rows)
        if not (len(summaries.sd) or is_said) and (scatter := summaries.scatter(pool.scores[chosen], near)):
            notes.append(
                f"The data scatter {scatter:.2g} times as widely as the model does, so the intervals are too narrow. "
                'Check the model and the data\'s scale, or allow for errors of measurement with noise="gaussian".'
            )
        if simulator.failures:
            notes.append(f"{simulator.failures:,} simulations {simulator.failure}. Narrower priors would avoid them.")
        return [*notes, *of_rows]

    def _faults_of_rows(self, pool: Pool, predicted: Predicted, scores: np.ndarray, estimate: np.ndarray) -> list[str]:
        """Warnings of wells that disagree and of runs. The rows were `predicted` at these `scores` of the posterior."""
        simulator, peak, _ = self.candidates[self.pools.index(pool)]
        with jax.enable_x64(True):
            if peak is not None and peak.problem is not None:
                return faults_of(peak.problem, peak.best)
            if isinstance(simulator, EquationSimulator):
                # If no best fit can be found, the simulations serve as they do for a model. ABC needs no derivatives,
                # and JAX raises the last three errors for a user's function that has none.
                with contextlib.suppress(RunError, TypeError, ValueError, NotImplementedError):
                    return faults_of_equation(simulator.problem, estimate)
        return faults_of_model(predicted, scores, self.summaries)


def _priors(simulator: Simulator, given: Priors) -> list[Prior]:
    """The prior of each of a simulator's unknowns. Those that are `given` may also name other models' parameters."""
    usual = simulator.hierarchy.priors if isinstance(simulator, WellsSimulator) else None
    return priors_of(simulator.unknowns, given_for(simulator.unknowns, given), usual)


def _resampled(scores: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draws of equal weight, which ArviZ needs, in a random order. Systematic resampling adds little noise."""
    count, order = max(len(scores), _DRAWS), np.argsort(scores[:, 0])
    marks = (random.random() + np.arange(count)) / count
    drawn = order[np.minimum(np.searchsorted(weights[order].cumsum(), marks), len(order) - 1)]
    return scores[random.permutation(drawn)]


def _schedule(budget: int, repeats: int, generations: int | None, particles: int | None) -> Schedule:
    """How a budget of simulations is spent, from the user's choices or by default. `repeats` are left unspent."""
    if generations is None:
        generations = min(_GENERATIONS, max(1, budget // _USUAL_GENERATION))
    else:
        generations = whole_number("generations", generations, 1, budget // _FEWEST)
    if particles is None:
        particles = max(budget // _SIMULATIONS_PER_PARTICLE, _FEWEST)
    else:
        particles = whole_number("particles", particles, 10, budget - repeats)
    return Schedule(budget - repeats, generations, particles)
