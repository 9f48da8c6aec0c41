"""`kind = "hard-discs"`: rods, discs or spheres that jump and divide wherever there is room."""

from typing import ClassVar

from ..schema import Number, Numbers
from ._moving import MovingSection, Step


class Model(MovingSection):
    approximations: ClassVar[tuple[str, ...]] = ("continuum",)
    builds: ClassVar[str] = "HardDiscModel"

    radius: Number
    step: Step
    bias: Numbers | None = None
    birth_rate: Number | None = None
