"""What each species of hard disc is and does, from arguments that are given once or for each species."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ...core.errors import InputError, choice
from ...core.types import Values
from ...space.boxes.kernels import BALL
from ..walkers.steps import Jump, Step, StepLike, as_step

Value = TypeVar("Value", Values, Step)


class Kind(NamedTuple):
    """One species. Without a `birth_rate` it never divides."""

    radius: Values
    jump: Jump
    rate: Values
    birth_rate: Values | None

    @property
    def volume(self) -> Values:
        return BALL[self.jump.ndim] * self.radius**self.jump.ndim

    @property
    def diffusivity(self) -> Values:
        """The diffusivity of a lone disc."""
        return self.rate * self.jump.moments()[1].trace() / (2 * self.jump.ndim)

    @property
    def velocity(self) -> Values | None:
        return None if self.jump.bias is None else self.rate * self.jump.moments()[0]

    def fitting(self, sides: np.ndarray) -> float:
        """A bound on the discs, none smaller than these, whose centres fit in a box."""
        return math.prod(sides + 2 * self.radius) / float(self.volume)


def as_steps(step: StepLike | Mapping[str, StepLike]) -> Step | dict[str, Step]:
    return {name: as_step(own) for name, own in step.items()} if isinstance(step, Mapping) else as_step(step)


def of_species(given: Value | dict[str, Value], name: str) -> Value:
    return given[name] if isinstance(given, dict) else given


def optional_of_species(given: Values | dict[str, Values] | None, name: str) -> Values | None:
    return given.get(name) if isinstance(given, dict) else given


def check_names(argument: str, given: object, species: Sequence[str], *, required: bool) -> None:
    """Refuse a dict with a name that is no species or, if a value is `required`, without one that is."""
    if not isinstance(given, dict):
        return
    if len(species) == 1 and set(given) - set(species):
        raise InputError(f"{argument} is given for the species {list(given)!r}. List their names under species.")
    for name in given:
        choice(f"species in {argument}", name, species)
    if required and (missing := [name for name in species if given.get(name) is None]):
        raise InputError(f"{argument} has no value for the species {missing[0]!r}. Give one for each, or one for all.")
