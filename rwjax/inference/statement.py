"""What is to be fitted to what: the arguments that all the methods of inference share, and what each must refuse."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from ..core.errors import InputError, confidence_level, whole_number
from ..core.parameters import parameters
from ..core.types import Keywords

Item = TypeVar("Item")
Record = TypeVar("Record", bound=NamedTuple)

# One thing for all experiments, or a dict by their labels.
ByExperiment: TypeAlias = Mapping[str, Item] | Mapping[int, Item] | Mapping[float, Item] | Item
Table: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray
# A stochastic model also takes a table for each quantity, and an equation tracks beside one table.
Data: TypeAlias = Table | Mapping[str, Table]
Names: TypeAlias = str | Sequence[str]
Bounds: TypeAlias = Mapping[str, Sequence[float | None]]


class Statement(NamedTuple):
    """The data, the free parameters, and how a prediction is matched to a measurement. `fit` describes each.

    `start` is of whatever type the model or the equation takes, and is only passed on to it. For a repeat of
    the experiment, `repeated` has new values by quantity, indexed as the checked rows are.
    """

    data: Data
    free: Names
    start: object = None
    noise: str | None = None
    sd: float | None = None
    trials: float | None = None
    scale: float | None = None
    quantity: Names | None = None
    separate: Names = ()
    width: float | None = None
    correlated: Names | None = None
    noisy_start: bool = False
    varying: Names = ()
    location_sd: float | None = None
    repeated: Mapping[str, pd.Series] | None = None

    def free_names(self, subject: object) -> tuple[str, ...]:
        """The free parameters of a model or an equation, of which there must be one."""
        if not (free := names_in("free", self.free)):
            raise InputError(f"free must name a parameter to fit. Choose from: {', '.join(parameters(subject))}.")
        return free

    def separate_names(self) -> tuple[str, ...]:
        """The parameters that have their own value in each case. If wells vary, each of those is a case."""
        return *names_in("separate", self.separate), *names_in("varying", self.varying)


class SearchOptions(NamedTuple):
    """How the estimates are sought, and the level of their confidence intervals. `fit` describes each."""

    bounds: Bounds | None
    transforms: Mapping[str, str] | None
    searches: int
    seed: int
    iterations: int
    level: float

    def checked(self) -> "SearchOptions":
        return self._replace(
            level=confidence_level(self.level),
            searches=whole_number("searches", self.searches, 1, 10_000),
            seed=whole_number("seed", self.seed),
            iterations=whole_number("iterations", self.iterations, 1),
        )


def updated(record: Record, given: Keywords) -> Record:
    """A copy of a NamedTuple, with any fields that a user's keywords name replaced. The values are not checked here."""
    return record._make(given.get(name, value) for name, value in record._asdict().items())


# For each method, the parts of a statement that it cannot allow for, each with the reason and the remedy.
_TAKES_NO_TRACKS = "It takes no tracks for an equation. Remove it, or use fit or fit_mcmc."
_CANNOT_ALLOW_FOR = {
    "A stochastic model": {
        "correlated": (
            "Its values are correlated by its own dynamics, which every method allows for. Remove it, or fit an "
            "equation, such as model.continuum()."
        ),
        "noisy_start": (
            "Each realisation draws its agents from the measured start, which is taken as their true density. Remove "
            "it, pass a start with a free density, or fit an equation, such as model.continuum()."
        ),
        "location_sd": (
            "Its tracks are fitted through their MSD, as if the points were exact. Remove it, use train_posterior, or "
            "fit an equation, such as model.continuum()."
        ),
    },
    "fit of a stochastic model": {
        "varying": "It matches the mean of the wells only. Use fit_abc, or fit an equation, such as model.continuum().",
    },
    "fit_abc": {"location_sd": _TAKES_NO_TRACKS},
    "train_posterior": {
        "separate": "It fits each well by itself, so all its parameters are separate. Say what a well is in by.",
        "varying": (
            "It fits each well by itself, and so gives each well's value but no distribution of them. Remove it, or "
            "use fit_abc for their mean and spread."
        ),
        "correlated": (
            "It adds independent errors to the model's own randomness. Remove it, or fit an equation with fit, "
            "fit_mcmc or fit_abc."
        ),
        "noisy_start": (
            "Without start, a stochastic model's simulations begin from each well's earliest values and measure them "
            "afresh. Remove it, or fit an equation with fit, fit_mcmc or fit_abc."
        ),
    },
    "design": {
        "separate": "It plans one experiment. Remove it, and call design for each.",
        "location_sd": "It does not plan tracks. Remove it, and try fit and calibrate on simulated ones.",
    },
    "log_likelihood": {
        "varying": (
            "The wells' values would have to be integrated out. Use fit_mcmc, or make each well an experiment and name "
            "those parameters in separate."
        ),
        "noisy_start": "That widens intervals, and leaves the likelihood as it is. Use fit or fit_mcmc.",
        "location_sd": _TAKES_NO_TRACKS,
    },
}


def refuse_unsuited(method: str, given: Keywords) -> None:
    """Refuse any of the `given` arguments that asks for what a method cannot allow for. 0, False and () ask nothing."""
    for name, why in _CANNOT_ALLOW_FOR[method].items():
        if given.get(name):
            raise InputError(f"{method} cannot allow for {name}. {why}")


def without_unsuited(method: str, options: Keywords) -> Keywords:
    """The further options of a method, less those that it cannot allow for, which are refused unless they are off."""
    refuse_unsuited(method, options)
    return {name: value for name, value in options.items() if name not in _CANNOT_ALLOW_FOR[method]}


def names_in(what: str, given: object) -> tuple[str, ...]:
    """One name or a list of them, each once."""
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{what} must be a list of parameters\' names, such as ["diffusivity"], not {given!r}.')
    return tuple(dict.fromkeys(names))


def each_of(given: ByExperiment[Item]) -> list[Item]:
    """The models or equations of all experiments."""
    if not isinstance(given, Mapping):
        return [given]
    if not given:
        raise InputError("The dict of experiments is empty. Give a model or an equation for each.")
    return list(given.values())


def parameter_names(given: object) -> list[str]:
    """The names of the parameters that the model or the equation of any experiment has."""
    return list({name: None for own in each_of(given) for name in parameters(own)})


def for_each(what: str, given: ByExperiment[Item], labels: Sequence[Hashable]) -> list[Item]:
    """The model or the equation of each of some experiments."""
    if not isinstance(given, Mapping):
        return [given] * len(labels)
    named = {str(label): value for label, value in given.items()}
    for label in labels:
        if label is None or str(label) not in named:
            lacking = "the data have no column 'experiment'" if label is None else f"has none for {label!r}"
            raise InputError(f"The {what} is given for each experiment, but {lacking}.")
    return [named[str(label)] for label in labels]


def starts_for(start: object, labels: Sequence[Hashable]) -> list[object]:
    """The start of each of some experiments. A dict that names none of them is one start, by species."""
    named = {str(label) for label in labels if label is not None}
    if isinstance(start, Mapping) and named & set(map(str, start)):
        return for_each("start", start, labels)
    return [start] * len(labels)
