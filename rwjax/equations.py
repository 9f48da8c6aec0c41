"""Named equations, and equations made from your own functions."""

from .continuum.custom import CustomODE, CustomPDE
from .continuum.equations import AdvectionDiffusion, Diffusion, FisherKPP, Logistic, PorousFisher

__all__ = [
    "AdvectionDiffusion",
    "CustomODE",
    "CustomPDE",
    "Diffusion",
    "FisherKPP",
    "Logistic",
    "PorousFisher",
]
