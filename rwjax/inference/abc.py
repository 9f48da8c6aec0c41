"""`fit_abc` and `choose_model`: approximate Bayesian computation with the stochastic model itself."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import special

from ..continuum.equation import Equation
from ..core.errors import InputError, choice, unknown, whole_number
from ..core.memory import require_memory
from ..core.parameters import parameters
from ..core.progress import progress_bar
from ..ensemble.job import listed_observables
from ..ensemble.observable import Observable
from ..ensemble.process import Model, choose_executor
from .adjustment import adjusted
from .data import with_constants
from .experiments import for_each
from .likelihood import names_in, pose
from .noise import Noise, check_sizes, noise_named
from .posterior import PREDICTIONS, Predicted, doubted, doubts_of_priors, posterior
from .priors import checked_names, priors_of, values_at
from .replicas import Machine
from .simulators import EquationSimulator, ModelSimulator, Simulator
from .smc import Pool, Schedule, sample, within
from .summaries import Summaries
from .targets import realisations_in, tables
from .uncertainty import check_level

_GENERATIONS = 10


def fit_abc(
    model: Any,
    data: Any,
    free: str | Sequence[str],
    *,
    start: Any = None,
    priors: Mapping[str, Any] | None = None,
    simulations: int = 10_000,
    generations: int | None = None,
    particles: int | None = None,
    quantity: str | Sequence[str] | None = None,
    observe: Observable | Sequence[Observable] | None = None,
    summaries: Callable[..., Any] | None = None,
    realisations: int | None = None,
    scale: float | None = None,
    width: float | None = None,
    noise: str | None = None,
    sd: float | None = None,
    trials: int | None = None,
    adjust: bool = True,
    level: float = 0.95,
    seed: int = 0,
    executor: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The posterior of the `free` parameters of a stochastic model, by ABC with sequential Monte Carlo.

    `data`, `free`, `start`, `scale`, `sd`, `trials` and `level` are as for `fit`, and `seed`, `executor`, `threads`
    and `progress` as for `simulate`. The result depends on the seed, and not on the machine's cores.

    Args:
        model: Any model that `simulate` takes. An equation serves too, and then has Gaussian noise by default.
        data: Also a dict of tables by quantity, such as `{"profile": counts, "pair_correlation": pairs}`.
        priors: By parameter: `(low, high)`, a name with its numbers such as `("log-uniform", 0.01, 1)`, or a
            distribution of `scipy.stats`. By default a positive value gets a log-uniform prior from 1/30 to 30
            times itself, and any other a uniform prior over its range.
        simulations: The budget. One simulation repeats the whole experiment, with all its replicates.
        generations: The rounds that share the budget: 10, or fewer if it is small. 1 is plain rejection.
        particles: The simulations nearest to the data that make the posterior. By default 1 in 20.
        quantity: What is compared. By default the population, profile, pair correlation, MSD and `Custom`
            observables that the data hold.
        observe: Observables for quantities of your own, or with other bins than the data suggest.
        summaries: A function from a table like the data to the numbers to compare, in place of its values.
        realisations: How many realisations each value is the mean of, unless the data record it.
        width: Each value is the mean over a column this wide about its x. By default it is read at x.
        noise: Errors of measurement to add to the model's own randomness, as for `fit`. By default there are none.
        adjust: Whether to correct each particle by regression for its distance from the data.

    Returns:
        A Dataset with estimate (the median), se, lower, upper and prior by `parameter`; sample by chain, draw and
        parameter; and observed, fitted, residual, prediction, prediction_lower and prediction_upper by `observation`.
        Doubts are issued as warnings, and kept in `attrs["warnings"]`.
    """
    settings = {name: value for name, value in locals().items() if name not in ("model", "data", "free")}
    study = _Study([(model, free)], data, **settings)
    result, notes = study.posterior(study.pools[0])
    return doubted(result, notes)


def choose_model(
    models: Mapping[str, Any], data: Any, free: Sequence[str] | Mapping[str, Sequence[str]], **options: Any
) -> xr.Dataset:
    """The probability of each of some models given the data, by ABC, if they are equally likely beforehand.

    Args:
        models: The models, by name.
        free: The free parameters of each model by its name, or one list from which each takes those that it has.
        options: Those of `fit_abc`. The models share `simulations` equally, and `priors` by the parameters' names.

    Returns:
        A Dataset with probability and probability_se by `model`, and estimate, lower and upper by model and
        parameter.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError('models must be a dict of two or more, such as {"plain": model, "sticky": other}.')
    defaults = dict(fit_abc.__kwdefaults__ or {})
    for name in options:
        choice("option", name, defaults)
    study = _Study([(models[name], own) for name, own in _free_of(models, free).items()], data, **defaults | options)
    pools = study.pools
    everywhere = np.concatenate([pool.distances for pool in pools])
    tolerance = everywhere[within(everywhere, study.schedule.particles * len(pools))].max()
    logs = [pool.log_weights(np.flatnonzero(pool.distances <= tolerance)) for pool in pools]
    weights = [np.exp(own - special.logsumexp(np.concatenate(logs))) for own in logs]
    chance, squares = (np.array([(own**power).sum() for own in weights]) for power in (1, 2))
    se = np.sqrt(squares * (1 - chance) ** 2 + (squares.sum() - squares) * chance**2)
    fits = [study.posterior(pool) for pool in pools]
    labels = xr.DataArray([str(name) for name in models], dims="model", name="model")
    result = xr.concat([fit[["estimate", "lower", "upper"]] for fit, _ in fits], labels, join="outer")
    result = result.assign(probability=("model", chance), probability_se=("model", se)).drop_attrs(deep=False)
    best = int(chance.argmax())
    notes = [f"In the model {list(models)[best]!r}: {note}" for note in fits[best][1]]
    return doubted(result.assign_attrs(method="abc", level=study.level, tolerance=float(tolerance)), notes)


def _free_of(models: Mapping[str, Any], free: Any) -> dict[str, Any]:
    if isinstance(free, Mapping):
        if set(free) != set(models):
            raise InputError(f"free must list the parameters of each of the models: {', '.join(map(str, models))}.")
        return {name: free[name] for name in models}
    known = {name for model in models.values() for name in parameters(model)}
    for name in (names := names_in("free", free)):
        if name not in known and not name.startswith("start"):
            raise unknown("parameter", name, sorted(known))
    return {key: [n for n in names if n in parameters(own) or n not in known] for key, own in models.items()}


class _Study:
    """The pools of some models, sampled against the same data. The keywords are those of `fit_abc`."""

    def __init__(self, candidates: Sequence[tuple[Any, Any]], data: Any, **settings: Any) -> None:
        check_level(settings["level"])
        self.settings, self.level = settings, settings["level"]
        self.seed = whole_number("seed", settings["seed"])
        self.random = np.random.default_rng(self.seed)
        budget = whole_number("simulations", settings["simulations"], 100 * len(candidates)) // len(candidates)
        self.repeats = min(PREDICTIONS, budget // 10)
        self.schedule = _schedule(budget, self.repeats, settings["generations"], settings["particles"])
        simulators = [self._simulator(k, *candidate, data) for k, candidate in enumerate(candidates)]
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
        return kind

    def _simulator(self, number: int, model: Any, free: Any, data: Any) -> Simulator:
        settings, free = self.settings, names_in("free", free)
        sizes = {name: settings[name] for name in ("sd", "trials", "scale")}
        threads = (
            settings["threads"] if settings["threads"] is None else whole_number("threads", settings["threads"], 1)
        )
        if isinstance(model, Equation):
            for name in ("observe", "realisations", "width", "executor"):
                if settings[name] is not None:
                    raise InputError(f"{name} applies to a stochastic model, not to an equation. Remove it.")
            binding = {"start": settings["start"], "quantity": settings["quantity"], "noise": settings["noise"]}
            with jax.enable_x64(True):
                problem = pose(model, data, free, **binding | {"noise": binding["noise"] or "gaussian"}, **sizes)
            return EquationSimulator(problem, threads)
        if not isinstance(model, Model):
            raise InputError(f"fit_abc takes a model or an equation, not a {type(model).__name__}.")
        if not free:
            raise InputError(f"free must name a parameter to infer. Choose from: {', '.join(parameters(model))}.")
        width, each = settings["width"], settings["realisations"]
        if width is not None and not (isinstance(width, int | float) and 0 < width < math.inf):
            raise InputError(f"width must be a number above 0, not {width!r}.")
        each = realisations_in(data) if each is None else whole_number("realisations", each, 1)
        observe = [] if settings["observe"] is None else listed_observables(settings["observe"])
        frames = tables(data, settings["quantity"], observe, parameters(model))
        frames = {name: with_constants(rows, **sizes) for name, rows in frames.items()}
        machine = Machine((self.seed, number), each, width, choose_executor(settings["executor"]), threads)
        starts = functools.partial(for_each, "start", settings["start"])
        return ModelSimulator(model, starts, frames, free, observe, machine)

    def posterior(self, pool: Pool) -> tuple[xr.Dataset, list[str]]:
        """The result for one pool, and the doubts about it."""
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
        notes = doubts_of_priors(pool.priors, scores)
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
        return result, notes


def _schedule(budget: int, repeats: int, generations: Any, particles: Any) -> Schedule:
    """`repeats` of the budget are left for the predictions."""
    usual = min(_GENERATIONS, max(1, budget // 250))
    generations = usual if generations is None else whole_number("generations", generations, 1, budget // 50)
    particles = (
        max(budget // 20, 50) if particles is None else whole_number("particles", particles, 10, budget - repeats)
    )
    return Schedule(budget - repeats, generations, particles)
