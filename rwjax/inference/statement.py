"""What is to be fitted to what: the arguments that the functions of inference share."""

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


class SearchOptions(NamedTuple):
    """How the estimates are sought, and the confidence of their limits. `fit` describes each."""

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
    """The record with those of a user's keywords that name its fields. They are checked where they are used."""
    return record._make(given.get(name, value) for name, value in record._asdict().items())


def refuse_fits_own(method: str, options: Keywords) -> None:
    """Refuse, among the further options of a method, an argument of `fit` that the method cannot allow for."""
    for name in ("correlated", "noisy_start", "varying", "separate", "location_sd"):
        if name in options:
            raise InputError(f"{method} cannot allow for {name}, though fit does. Remove it, or use fit.")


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
    """Those that the model or the equation of any experiment has."""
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
