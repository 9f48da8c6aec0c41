"""What the equations of a `PointModel` share."""

from collections.abc import Sequence

import equinox as eqx

from ...continuum.equation import Equation
from ...core.errors import whole_number
from ...core.types import Keywords
from ...ensemble.process import DEFAULT_BINS
from ...space.boxes.kernels import BULK, Kernel
from ...starts import StartLike
from ..mechanisms import kernels_of
from ..rules import PointRules

# A scaled density below this is lost in the solver's absolute tolerance, so even its sign means nothing.
NEGLIGIBLE = 1e-7
# A density counts as negative once it falls below 0 by this share of its peak. Less is the ringing of a transform.
UNDERSHOOT = 1e-3
# Pairs count as still correlated where they differ from their far value by this share of their peak.
STILL_CORRELATED = 0.01
# A grid gets a warning if its spacing is this many times a kernel's `resolution`, or this many times its `coarsest`.
TOO_COARSE, JUST_TOO_COARSE = 2, 1.001
# No default extent of the pairs is less than this many times the width of the widest kernel.
LEAST_EXTENT = 3


class PointEquation(Equation[StartLike]):
    """An equation whose parameters are those of its model."""

    model: PointRules = eqx.field(metadata={"inline": True})


def kernels_in(variants: Sequence[PointEquation]) -> list[Kernel]:
    """The kernels of some variants of an equation, as in a sweep. One grid must suit them all."""
    return [kernel for variant in variants for kernel in kernels_of(variant.model.events())]


def widest_of(kernels: Sequence[Kernel], ndim: int) -> float:
    """The width of the widest kernel: the radius that holds the bulk of it."""
    return max(kernel.radius(BULK, ndim) for kernel in kernels)


def chosen(options: Keywords, name: str, default: object) -> object:
    """An option, unless it is None or is left out. A 0 is kept, so that its check can refuse it."""
    return default if options.get(name) is None else options[name]


def result_cells(cells: object) -> int:
    """The option `cells`, checked. By default they are the bins of an ensemble."""
    return whole_number("cells", DEFAULT_BINS if cells is None else cells, 1)
