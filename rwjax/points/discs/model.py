"""`HardDiscModel`: rods, discs or spheres that jump and divide wherever there is room."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ...core.errors import InputError
from ...core.parameters import parameter
from ...ensemble.process import Options, Process
from ..kernels import BALL
from ..walkers.model import MovingModel, refuse_traced
from ..walkers.steps import Jump, as_step, check_resolved
from .process import DiscProcess

if TYPE_CHECKING:
    from .limit import DiscLimit


class HardDiscModel(MovingModel):
    """Agents of one `radius` that never overlap, such as `HardDiscModel(domain, radius=0.5, step=0.1)`.

    Time is continuous. A jump or a birth that would end in an overlap is aborted. The domain holds the centres.

    Args:
        step, rate, bias: The jumps that an agent tries, as for a `PositionJumpModel`.
        birth_rate: How often an agent tries to place a daughter, who touches it on a random side.
    """

    radius: Any = parameter(positive=True, kw_only=True)
    step: Any = eqx.field(kw_only=True, converter=as_step)
    rate: Any = parameter(0, default=1.0, kw_only=True)
    bias: Any = parameter(-1, 1, per_axis=True, default=None, kw_only=True)
    birth_rate: Any = parameter(0, default=None, kw_only=True)

    unscheduled = ("radius",)

    def __check_init__(self) -> None:
        if self.bias is None or eqx.is_array(self.bias):
            self.jump.check()
        if isinstance(self.radius, np.ndarray) and np.isfinite(self.radius).all() and not self.radius.ndim:
            for axis, side, periodic in zip(self.domain.axes, self.domain.size, self.domain.periodic, strict=True):
                if periodic and side <= 4 * self.radius:
                    raise InputError(
                        f"The periodic side along {axis} is {side:g} long, and must exceed two diameters. "
                        "Lengthen it, or lower the radius."
                    )

    @property
    def jump(self) -> Jump:
        return Jump(self.domain.ndim, self.step, self.bias)

    @property
    def agent_volume(self) -> Any:
        """An agent's length, area or volume. A density times this is the volume fraction."""
        return BALL[self.domain.ndim] * self.radius**self.domain.ndim

    def continuum(self, *, crowding: bool = True) -> "DiscLimit":
        """Nonlinear diffusion, and growth that needs room. Without `crowding` they are linear and logistic."""
        from .limit import DiscLimit

        if not isinstance(crowding, bool):
            raise InputError(f"crowding must be true or false, not {crowding!r}.")
        return DiscLimit(self, crowding)  # type: ignore[call-arg, arg-type]

    def plan(self, start: Any, times: np.ndarray, options: Options) -> Process:
        refuse_traced(self, start)
        check_resolved("The step", self.step.scale, self.domain)
        check_resolved("The radius", self.radius, self.domain)
        return DiscProcess.of(self, start, times, options)
