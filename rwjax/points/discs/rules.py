"""The statement of a `HardDiscModel`, from which its simulator and its equation are derived."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np

from ...core.errors import InputError
from ...core.layout import AGENT
from ...core.parameters import as_tuple, parameter
from ...core.schedule import Schedule
from ...core.types import Converted, Numeric, Values
from ..mechanisms import check_species
from ..walkers.rules import MovingModel
from ..walkers.steps import Jump, Step
from .species import Kind, as_steps, check_names, of_species, optional_of_species

# The types of fields that take one value for all species, or a dict by species.
_Stored: TypeAlias = Values | dict[str, Values]
_Rate: TypeAlias = Numeric | Schedule
_Bias: TypeAlias = Numeric | Sequence[Numeric] | Schedule
Radii: TypeAlias = Converted[_Stored, Numeric | Mapping[str, Numeric]]
Rates: TypeAlias = Converted[_Stored, _Rate | Mapping[str, _Rate]]
BirthRates: TypeAlias = Converted[_Stored | None, _Rate | Mapping[str, _Rate] | None]
Biases: TypeAlias = Converted[_Stored | None, _Bias | Mapping[str, _Bias] | None]


class DiscRules(MovingModel):
    """The species of a `HardDiscModel`: their sizes, their jumps and their births."""

    radius: Radii = parameter(positive=True, per_species=True, kw_only=True)
    step: Step | dict[str, Step] = eqx.field(kw_only=True, converter=as_steps)
    rate: Rates = parameter(0, per_species=True, default=1.0, kw_only=True)
    bias: Biases = parameter(-1, 1, per_axis=True, per_species=True, default=None, kw_only=True)
    birth_rate: BirthRates = parameter(0, per_species=True, default=None, kw_only=True)
    species: tuple[str, ...] = eqx.field(static=True, default=(AGENT,), kw_only=True, converter=as_tuple)
    """The names of the species, in the order in which results list them."""

    unscheduled = ("radius",)

    def __check_init__(self) -> None:
        check_species(self.species)
        for name in ("radius", "step", "rate", "bias", "birth_rate"):
            check_names(name, getattr(self, name), self.species, required=name not in ("bias", "birth_rate"))
        for radius, jump in ((kind.radius, kind.jump) for kind in self.kinds):
            if jump.bias is None or eqx.is_array(jump.bias):
                jump.check()
            if isinstance(radius, np.ndarray) and np.isfinite(radius).all() and not radius.ndim:
                self._check_sides(float(radius))

    def _check_sides(self, radius: float) -> None:
        for axis, side, periodic in zip(self.domain.axes, self.domain.size, self.domain.periodic, strict=True):
            if periodic and side <= 4 * radius:
                raise InputError(
                    f"The periodic side along {axis} is {side:g} long, and must exceed two diameters. "
                    "Lengthen it, or lower the radius."
                )

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """Each species, in their order."""
        return tuple(map(self._kind, self.species))

    def _kind(self, name: str) -> Kind:
        bias, birth_rate = (optional_of_species(given, name) for given in (self.bias, self.birth_rate))
        jump = Jump(self.domain.ndim, of_species(self.step, name), bias)
        return Kind(of_species(self.radius, name), jump, of_species(self.rate, name), birth_rate)

    @property
    def agent_volume(self) -> Values | dict[str, Values]:
        """An agent's length, area or volume, by species if `radius` is. A density times this is the volume fraction."""
        volumes = {name: kind.volume for name, kind in zip(self.species, self.kinds, strict=True)}
        return volumes if isinstance(self.radius, dict) else volumes[self.species[0]]
