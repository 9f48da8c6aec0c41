"""`kind = "position-jump"`: independent walkers that jump in continuous space."""

from typing import ClassVar

from ..schema import Keyword, Number, Numbers
from ._moving import MovingSection, Step


class Model(MovingSection):
    approximations: ClassVar[tuple[str, ...]] = ("continuum", "tagged")
    builds: ClassVar[str] = "PositionJumpModel"

    rate: Number | None = None
    step: Step
    bias: Numbers | None = None
    angles: Numbers | None = None
    clock: Keyword | None = None
