"""Named equations, equations made from your own functions, and the bases of new ones."""

from .continuum.custom import CustomODE, CustomPDE
from .continuum.equations import AdvectionDiffusion, Diffusion, FisherKPP, Logistic, PorousFisher
from .continuum.ode import ODE
from .continuum.pde import PDE

__all__ = [
    "ODE",
    "PDE",
    "AdvectionDiffusion",
    "CustomODE",
    "CustomPDE",
    "Diffusion",
    "FisherKPP",
    "Logistic",
    "PorousFisher",
]
