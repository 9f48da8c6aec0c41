"""The kernels, which users know as `rw.points.Gaussian` and so on.

A kernel is a function of distance whose integral over space is 1. It weights an agent's neighbours, or is the law of a
jump. Other models use the same classes, so they are defined in `space/boxes/kernels.py`.
"""

from ..space.boxes.kernels import Exponential, Gaussian, Tabulated, TopHat

__all__ = ["Exponential", "Gaussian", "Tabulated", "TopHat"]
