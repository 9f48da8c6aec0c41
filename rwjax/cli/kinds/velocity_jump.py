"""`kind = "velocity-jump"`: independent walkers that run and turn."""

from typing import ClassVar

from ..schema import Number, Numbers
from ._moving import MovingSection


class Model(MovingSection):
    approximations: ClassVar[tuple[str, ...]] = ("telegraph", "continuum", "tagged", "kinetic")
    builds: ClassVar[str] = "VelocityJumpModel"

    rate: Number | None = None
    speed: Number
    persistence: Number | None = None
    angles: Numbers | None = None
