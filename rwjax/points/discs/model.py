"""`HardDiscModel`: rods, discs or spheres that jump and divide wherever there is room."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ...core.errors import InputError
from ...core.layout import AGENT
from ...core.parameters import as_tuple, parameter
from ...ensemble.process import Options, Process
from ..mechanisms import check_species
from ..walkers.model import MovingModel, refuse_traced
from ..walkers.steps import Jump, check_resolved
from .process import DiscProcess
from .species import Kind, Number, as_steps, check_names, of_species

if TYPE_CHECKING:
    from .limit import DiscLimit


class HardDiscModel(MovingModel):
    """Agents that never overlap, such as `HardDiscModel(domain, radius=0.5, step=0.1)`.

    Time is continuous. A jump or a birth that would end in an overlap is aborted. The domain holds the centres. With
    several `species`, each other argument is one value for all, or a dict by species.

    Args:
        radius: Two centres stay at least the sum of their radii apart.
        step, rate, bias: The jumps that an agent tries, as for a `PositionJumpModel`.
        birth_rate: How often an agent tries to place a daughter of its species, who touches it on a random side.
        species: Their names. A random start places them in this order.

    Example:
        >>> box = rw.Domain(x=(0, 20), y=(0, 20))
        >>> mixture = rw.HardDiscModel(box, species=["large", "small"], radius={"large": 0.6, "small": 0.3}, step=0.1)
    """

    radius: Any = parameter(positive=True, per_species=True, kw_only=True)
    step: Any = eqx.field(kw_only=True, converter=as_steps)
    rate: Any = parameter(0, per_species=True, default=1.0, kw_only=True)
    bias: Any = parameter(-1, 1, per_axis=True, per_species=True, default=None, kw_only=True)
    birth_rate: Any = parameter(0, per_species=True, default=None, kw_only=True)
    species: tuple[str, ...] = eqx.field(static=True, default=(AGENT,), kw_only=True, converter=as_tuple)

    unscheduled = ("radius",)

    def __check_init__(self) -> None:
        check_species(self.species)
        for name in ("radius", "step", "rate", "bias", "birth_rate"):
            check_names(name, getattr(self, name), self.species, required=name not in ("bias", "birth_rate"))
        for radius, jump, _, _ in self.kinds:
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
        given = self.radius, self.step, self.bias, self.rate, self.birth_rate
        rows: list[list[Any]] = [[of_species(value, name) for value in given] for name in self.species]
        return tuple(Kind(radius, Jump(self.domain.ndim, step, bias), *rates) for radius, step, bias, *rates in rows)

    @property
    def agent_volume(self) -> Number | dict[str, Number]:
        """An agent's length, area or volume, by species if `radius` is. A density times this is the volume fraction."""
        volumes = {name: kind.volume for name, kind in zip(self.species, self.kinds, strict=True)}
        return volumes if isinstance(self.radius, dict) else volumes[self.species[0]]

    def continuum(self, *, crowding: bool = True) -> "DiscLimit":
        """Nonlinear diffusion, cross-diffusion between species, and growth that needs room.

        Without `crowding`, each species diffuses as if it were alone, and growth is logistic.
        """
        from .limit import DiscLimit

        if not isinstance(crowding, bool):
            raise InputError(f"crowding must be true or false, not {crowding!r}.")
        return DiscLimit(self, crowding)  # type: ignore[call-arg, arg-type]

    def plan(self, start: Any, times: np.ndarray, options: Options) -> Process:
        refuse_traced(self, start)
        for kind in self.kinds:
            check_resolved("The step", kind.jump.step.scale, self.domain)
            check_resolved("The radius", kind.radius, self.domain)
        return DiscProcess.of(self, start, times, options)
