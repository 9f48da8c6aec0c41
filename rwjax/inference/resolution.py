"""The grid that a PDE is fitted on. A fit solves many times, so it begins coarser than `solve`, and then checks."""

import math

import pandas as pd

from ..continuum.equation import Equation
from ..continuum.pde import PDE
from ..core.types import Keywords

# By the number of axes in the data: cells for each distinct position, and the fewest and most along an axis.
_CELLS = {1: (4, 96, 256), 2: (2, 32, 64), 3: (1, 16, 24)}


def is_adjustable(equation: Equation, options: Keywords) -> bool:
    """Whether the grid is the fit's to choose."""
    return isinstance(equation, PDE) and options.get("cells") is None and options.get("refine") is None


def grid_options(equation: Equation, frame: pd.DataFrame, options: Keywords, fineness: int) -> Keywords:
    """`options` with a grid that suits the data, made `fineness` times as fine."""
    if not (isinstance(equation, PDE) and is_adjustable(equation, options)):
        return options
    # A lattice's equation has a cell for each site, which `refine` divides.
    if equation.sites is not None:
        return {**options, "refine": fineness * (1 if "y" in frame or equation.sites[0] > 256 else 2)}
    axes = equation.domain.axes
    each, fewest, most = _CELLS[len(axes)]
    cells = []
    for axis in axes:
        positions = frame[axis].nunique() if axis in frame else 1
        cells.append(fineness * min(positions * max(each, 2 * math.ceil(fewest / positions / 2)), most))
    return {**options, "cells": tuple(cells), "refine": 1}
