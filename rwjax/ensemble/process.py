"""What a model family provides so that `simulate` can run it.

A `Model` is what the user states. `Model.plan` binds it to a start and to the saved times, and returns a
`Process`: pure functions for one realisation. An `Observable` measures the states of a process, which may
put its own form in its place. `simulate` traces them all with 64-bit types enabled.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.domain import Domain
from ..core.errors import InputError, RunError, whole_number
from ..core.layout import Layout
from ..core.parameters import Parametrised
from ..core.types import StartT, StateT, Values
from .options import Options

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_BINS = 50

StopT = TypeVar("StopT")


class Agents(NamedTuple):
    """A row for each slot, a place in storage for one agent. Positions are in `Process.units`; integers stay exact."""

    position: Array  # (slots, axes)
    species: Array  # (slots,)
    alive: Array  # (slots,)


class Founders(NamedTuple):
    """The agents of the start, in a fixed order. Displacements are unwrapped across periodic sides."""

    origin: Array  # (founders, axes)
    displacement: Array  # (founders, axes)
    species: Array  # (founders,), at the start
    present: Array  # (founders,), false for slots that the start left unused
    alive: Array  # (founders,)


class Cells(NamedTuple):
    """The grid on which densities are reported: its centres along each axis, and the volume of a cell."""

    centres: tuple[np.ndarray, ...]
    volume: float


class Process(eqx.Module, Generic[StateT, StopT]):
    """A model bound to a start and to saved times. Array fields are traced, so new values never recompile."""

    # One entry for each saved time along the first axis of every leaf, in any form that `advance` takes.
    stops: eqx.AbstractVar[StopT]
    species: eqx.AbstractVar[tuple[str, ...]]

    # Whether densities and distances come at a lattice's sites, and not in bins.
    has_sites: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, key: Array) -> StateT:
        """The state at time 0. `key` is two uint32 words, the only source of randomness."""

    @abc.abstractmethod
    def advance(self, state: StateT, stop: StopT) -> StateT:
        """The state at a saved time. Stopping on the way must not change it."""

    @abc.abstractmethod
    def memory(self) -> int:
        """Roughly the bytes that one running realisation needs."""

    def overflowed(self, state: StateT) -> Array:
        """Whether a buffer has filled. The chunk is then run again with `grown()`."""
        return jnp.asarray(False)

    def short_of(self, remarks: Mapping[str, np.ndarray]) -> "Process":
        """The same process, knowing from some `remarks` which of its buffers have filled. It is then `grown`."""
        return self

    def grown(self) -> "Process":
        """The same process with larger buffers. Raises `RunError` at the limit."""
        raise RunError("A buffer of this model filled and cannot grow. Use fewer agents or an earlier last time.")

    def remarks(self, state: StateT) -> Mapping[str, Array]:
        """What a finished realisation has to say of itself, such as why it broke off. It goes to `heed`."""
        return {}

    def heed(self, remarks: Mapping[str, np.ndarray]) -> None:
        """Raise or warn of the `remarks` of some realisations, which have a row for each."""

    def fault_in(self, error: Exception) -> str | None:
        """The message of one of the process's own checks, if that is what ended a compiled call."""
        return None

    def retuned(self, model: "Model", options: Options) -> "Process | None":
        """The process with the parameters of another model, in arrays of the same shapes where they suffice.

        None means that the model must be planned afresh.
        """
        return None

    def resumed(self, state: StateT, stop: StopT) -> StateT:
        """A state that another stage of a schedule has brought to this stop, ready to go on under this one.

        On a continuous clock, a wait that was drawn at the old rates is dropped or rescaled.
        """
        raise InputError("This model's parameters cannot follow a schedule. Give one value for each.")

    def followed_by(self, stage: Self, time: float) -> Self:
        """This stage of a schedule, told of the next one and of when that begins, if it acts at that very moment."""
        return self

    @classmethod
    def sharing(cls, stages: Sequence[Self]) -> Sequence["Process"]:
        """The stages of a schedule, with one layout of the state. The events must not depend on the saved times."""
        return stages

    def adapt(self, observable: "Observable") -> "Observable":
        """The family's own form of an observable, where the general one does not serve."""
        return observable

    # The general observables are written in terms of what follows.

    @property
    def domain(self) -> Domain:
        raise InputError("This model's agents have no positions. Observe its Population instead.")

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The (offset, scale) along each axis that turn the process's positions into physical ones."""
        return np.zeros(self.domain.ndim), np.ones(self.domain.ndim)

    def agents(self, state: StateT) -> Agents:
        raise InputError("This model's agents have no positions. Observe its Population instead.")

    def founders(self, state: StateT) -> Founders:
        raise InputError("This model does not follow single agents. Remove MSD and Tracks from `observe`.")

    def view(self, state: StateT) -> object:
        """What the function of a `Custom` observable receives."""
        return self.agents(state)

    def population(self, state: StateT) -> Array:
        """The number of agents of each species."""
        return self.members(self.agents(state)).sum(axis=1)

    def members(self, agents: Agents | Founders) -> Array:
        """A mask of shape (species, slots) of the living agents of each species."""
        return agents.alive[None] & (agents.species[None] == jnp.arange(len(self.species))[:, None])

    def cells(self, bins: int | None) -> Cells:
        """The grid of `counts`, with `bins` cells along each axis unless the model has cells of its own."""
        bins, domain = bins or DEFAULT_BINS, self.domain
        centres = tuple(low + (np.arange(bins) + 0.5) * (high - low) / bins for low, high in domain.extent)
        return Cells(centres, domain.volume / bins**domain.ndim)

    def counts(self, state: StateT, axes: Sequence[int], bins: int | None) -> Array:
        """The agents of each species in each cell, summed over every axis but `axes`."""
        bins, domain, agents = bins or DEFAULT_BINS, self.domain, self.agents(state)
        index = [
            jnp.clip((agents.position[:, k] - domain.lower[k]) * (bins / domain.size[k]), 0, bins - 1).astype(jnp.int32)
            for k in axes
        ]
        empty = jnp.zeros((len(self.species), *[bins] * len(axes)), jnp.int32)
        return empty.at[(agents.species, *index)].add(agents.alive.astype(jnp.int32), mode="drop")


class Quantity(NamedTuple):
    """One variable of the result. Its values are multiplied by `scale` last, so that counts stay integers."""

    layout: Layout
    scale: float = 1.0


class Observable(eqx.Module, Generic[StateT]):
    """Something measured at every saved time of every realisation.

    The result holds its mean under its name, with `_sd` and `_se` beside it; NaN values are left out of
    them. With `realisations=n` it also holds the values of the first n realisations, under `_each`.
    """

    realisations: int = eqx.field(static=True, default=0, kw_only=True)

    # Whether it needs `Process.founders`.
    tracked: ClassVar[bool] = False
    # Whether the process must look for it between the saved times. It then finds it in `Options.watched`.
    watched: ClassVar[bool] = False
    # Whether its quantities take axes of their own, where those of another observable have other coordinates.
    gives_way: ClassVar[bool] = False
    # If not, the result holds only the values of the first realisations, under the plain name.
    averaged: ClassVar[bool] = True

    def __check_init__(self) -> None:
        whole_number(f"{type(self).__name__}.realisations", self.realisations, 0 if self.averaged else 1)

    @abc.abstractmethod
    def measure(self, process: Process, state: StateT) -> Mapping[str, Array]:
        """Arrays from one state, on the device. Integers keep results equal bit for bit everywhere."""

    @abc.abstractmethod
    def quantities(self, process: Process) -> dict[str, Quantity]:
        """The variables of the result, by name."""

    def values(self, process: Process, measured: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Turn measurements into quantities, on the host. The first two axes are realisation and time."""
        return measured

    def summarise(self, dataset: "xr.Dataset") -> "xr.Dataset":
        """Derive anything that needs the whole ensemble's statistics."""
        return dataset


def watched_among(observables: Sequence[Observable]) -> tuple[Observable, ...]:
    """`Options.watched` for some observables."""
    return tuple(observable for observable in observables if observable.watched)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, or NaN where there was nothing to average over."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(denominator > 0, numerator / denominator, np.nan)


class Model(Parametrised, Generic[StartT]):
    """The base of all stochastic models."""

    # Whether the high end of the x axis depends on the parameters. A fit then reads no agents beyond it.
    open_ended: ClassVar[bool] = False

    @abc.abstractmethod
    def plan(self, start: StartT, times: np.ndarray, options: Options) -> Process:
        """Check the start and the times, refuse what cannot fit in memory, and return the process."""

    @abc.abstractmethod
    def default_observables(self) -> Sequence[Observable]:
        """What `simulate` observes unless told otherwise."""

    @property
    def clock_step(self) -> float | None:
        """On a discrete clock, the time of which saved times must be multiples."""
        return None

    @property
    def attributes(self) -> dict[str, float]:
        """What a result records of how the model was run."""
        return {}

    @property
    def traceable(self) -> bool:
        """Whether `admissible` and the process's `retuned` take traced parameters."""
        return False

    def admissible(self) -> Values | bool:
        """Whether parameters that are each in range are valid together. Untraced ones are checked when set."""
        return True
