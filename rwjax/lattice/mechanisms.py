"""Movement, birth and death: conveniences that emit rules."""

import abc
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.parameters import Parametrised, parameter
from .fields import on_sites, varying
from .geometry import Lattice
from .rules import EMPTY, Entry, Pattern, as_vector, direction_weights


class Setting(NamedTuple):
    """What a mechanism knows of its model. With `specialise`, a parameter that is 0 may leave out entries."""

    lattice: Lattice
    species: int
    exclusion: bool
    specialise: bool
    label: str = ""  # what the names of its parameters begin with


def _is_zero(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and not value.any()


def _own(p: Any, setting: Setting) -> tuple[Any]:
    """The weights of something that an agent does on its own site."""
    return (on_sites(p, setting.lattice, f"{setting.label}.p"),)


class Mechanism(Parametrised):
    """Something that the agents of a species do."""

    @abc.abstractmethod
    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        """The rows of the rule table for agents in the state `agent`."""


class Move(Mechanism):
    """A step to a neighbouring site: along ±e_k with probability p(1 ± ρ_k)/(2d) × (1 − σ U_behind).

    With exclusion an occupied target aborts the step.

    Args:
        p: The probability of trying a step in one time step. One for each axis makes movement anisotropic.
        bias: ρ, from −1 to 1 along each axis. Any entry of p or ρ may be a `Field`.
        adhesion: σ, from −1 (repulsion) to 1. An agent of any species counts as a neighbour; a wall does not.
        chemotaxis: χ. A step over which the model's `signal` rises by Δc gains the factor 1 + tanh(χΔc/2).
    """

    p: Any = varying(0, per_axis=True, default=1.0)
    bias: Any = varying(-1, 1, per_axis=True, default=None, kw_only=True)
    adhesion: Any = parameter(-1, 1, default=0.0, kw_only=True)
    chemotaxis: Any = parameter(default=None, kw_only=True)

    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        weights = direction_weights(self.p, as_vector(self.bias), setting.lattice, setting.label)

        def step(behind: frozenset[int] | None, weights: tuple[Any, ...]) -> Entry:
            return Entry(Pattern(agent, EMPTY, EMPTY, agent, behind), weights, "move", taxis=self.chemotaxis)

        if not setting.exclusion and isinstance(self.adhesion, np.ndarray) and not _is_zero(self.adhesion):
            raise InputError("adhesion needs exclusion. Set exclusion to true, or adhesion to 0.")
        if not setting.exclusion or (setting.specialise and _is_zero(self.adhesion)):
            return [step(None, weights)]
        held = tuple(weight * (1 - self.adhesion) for weight in weights)
        return [step(frozenset({EMPTY}), weights), step(frozenset(range(1, setting.species + 1)), held)]


class Birth(Mechanism):
    """A daughter, with probability `p` in one time step.

    With exclusion she goes to a random neighbouring site, unless it is occupied or beyond a side. Without
    exclusion she shares her parent's site.
    """

    p: Any = varying(0)

    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        if not setting.exclusion:
            return [Entry(Pattern(agent, agent, splits=True), _own(self.p, setting), "birth")]
        weights = direction_weights(self.p, None, setting.lattice, setting.label)
        return [Entry(Pattern(agent, agent, EMPTY, agent), weights, "birth")]


class Death(Mechanism):
    """Removal, with probability `p` in one time step.

    Without exclusion, `crowding` C₂ makes it p + C₂U/δ^d, where U counts all agents on the site, itself included.
    On the discrete clock a value above 1 means certain death.
    """

    p: Any = varying(0, default=0.0)
    crowding: Any = parameter(0, default=None, kw_only=True)

    def entries(self, agent: int, setting: Setting) -> list[Entry]:
        if self.crowding is not None and setting.exclusion:
            raise InputError(
                "crowding needs exclusion to be false. With exclusion, write death among neighbours as a rule, "
                "such as 'agent + agent -> empty + agent'."
            )
        crowding = None if self.crowding is None else self.crowding / setting.lattice.site_volume
        return [Entry(Pattern(agent, EMPTY), _own(self.p, setting), "death", crowding)]
