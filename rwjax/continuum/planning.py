"""The choice of a PDE's grid: which axes to solve along, and how finely.

Results are averages over an *output* grid of some `cells`. The solver cuts each into `refine` parts along each axis on
which the solution can vary, and keeps one cell along any other. The options `cells`, `refine` and `axes` are those of
`solve`. A lattice's equation has `sites`, which are its output cells. A `ceiling` is the largest total density.
"""

import math
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from ..core.errors import InputError, choice, whole_number
from ..core.memory import require_memory
from ..core.parameters import is_traced, numpy_for
from ..core.types import Keywords, Values
from ..starts import Density, StartLike, by_species
from .balance import BalanceLaw
from .diagnosis import CELLS_PER_FRONT, front_width
from .grid import Grid, cell_averages
from .system import BYTES_FOR_AN_UNKNOWN
from .volumes import FiniteVolumes

# By the number of dimensions: the result's cells along the longest axis. A short axis has the fewest.
_CELLS, _FEWEST_CELLS = {1: 200, 2: 100, 3: 32}, 8
# By the number of axes that are solved along: the solver's cells in all, as a rule.
_USUAL = {1: 850, 2: 45_000, 3: 120_000}
# The most that it takes unasked, to resolve a thin front.
_MOST = {1: 20_000, 2: 400_000, 3: 1_000_000}
# Without a thin front, each cell of the result is cut into at most so many along an axis.
_USUAL_REFINEMENT = 8


def discretise(pde: BalanceLaw, start: StartLike, cells: object, refine: object, axes: object) -> FiniteVolumes:
    """The PDE as ODEs for its averages over the solver's cells, with defaults for the options that are None."""
    output = output_grid(pde, cells)
    coarse = _start(pde, start, output)
    solved = _solved_axes([pde], coarse) if axes is None else _named_axes(pde, axes, coarse)
    if refine is None:
        refine = 1 if cells is not None else _usual_refinement(output, solved)
    refine = whole_number("refine", refine, 1)
    grid = Grid(pde.domain, tuple(n * refine if k in solved else 1 for k, n in enumerate(output.shape)))
    _require_room(pde, grid)
    # The PDE may work out its coefficients in advance: on the faces across each solved axis, and at the centres.
    sampled = tuple(pde.sampled(grid.points(faces=k), k) for k in (*solved, None))
    sampled = () if all(own is pde for own in sampled) else sampled
    return FiniteVolumes(pde, _refined(pde, start, coarse, grid), grid, output, solved, sampled=sampled)


def plan(pde: BalanceLaw, start: StartLike, variants: Sequence[BalanceLaw], options: Keywords) -> Keywords:
    """The options of `discretise` that suit every variant, such as the points of a sweep.

    Unless the user has chosen the cells, they are refined until the thinnest front of any variant is resolved.
    """
    cells, refine, axes = options.get("cells"), options.get("refine"), options.get("axes")
    output = output_grid(pde, cells)
    coarse = _start(pde, start, output)
    solved = _solved_axes(variants, coarse) if axes is None else _named_axes(pde, axes, coarse)
    if not is_traced(coarse) and not coarse.any() and _has_function(pde, start):
        warnings.warn(
            "The start's function is 0 wherever it was read. If it is very narrow, give a Block, a Disc or Positions.",
            stacklevel=3,
        )
    if refine is None and cells is None and solved:
        # A front is √(D/r) wide, for the growth per head r at densities up to `top`.
        top = pde.ceiling or float(coarse.max()) or 1.0
        thinnest = [min(front_width(variant, k, top) for variant in variants) for k in solved]
        wanted = max(CELLS_PER_FRONT * output.spacing[k] / width for k, width in zip(solved, thinnest, strict=True))
        refine = max(_usual_refinement(output, solved), min(math.ceil(wanted), _fitting(output, solved, _MOST)))
    return {"cells": cells, "refine": refine, "axes": tuple(pde.domain.axes[k] for k in solved)}


def _has_function(pde: BalanceLaw, start: StartLike) -> bool:
    groups = by_species(start, pde.species, pde.domain) if pde.sites is None else ()
    return any(isinstance(part, Density) and callable(part.values) for parts in groups for part in parts)


def output_grid(pde: BalanceLaw, cells: object) -> Grid:
    """The grid that results are averaged over: the lattice's sites, the user's `cells`, or else a default."""
    domain = pde.domain
    if pde.sites is not None:
        if cells is not None:
            raise InputError("This equation's results are averages over its lattice's sites. Use refine, not cells.")
        return Grid(domain, tuple(pde.sites))
    if cells is None:
        return Grid(
            domain, tuple(max(_FEWEST_CELLS, round(_CELLS[domain.ndim] * s / domain.size.max())) for s in domain.size)
        )
    counts = list(cells) if isinstance(cells, tuple | list | np.ndarray) else [cells] * domain.ndim
    if len(counts) != domain.ndim:
        raise InputError(f"cells has {len(counts)} entries for {domain.ndim} axes. Give one number, or one for each.")
    grid = Grid(domain, tuple(whole_number("cells", n, 1) for n in counts))
    _require_room(pde, grid)
    return grid


def _require_room(pde: BalanceLaw, grid: Grid) -> None:
    needed = BYTES_FOR_AN_UNKNOWN * len(pde.species) * math.prod(grid.shape)
    require_memory(needed, f"A grid of {' × '.join(map(str, grid.shape))} cells", "Lower cells or refine.")


def _fitting(output: Grid, solved: Sequence[int], budget: dict[int, int]) -> int:
    """The largest refinement that stays within a budget of cells."""
    return max(1, int((budget[len(solved)] / math.prod(output.shape[k] for k in solved)) ** (1 / len(solved))))


def _usual_refinement(output: Grid, solved: Sequence[int]) -> int:
    return min(_USUAL_REFINEMENT, _fitting(output, solved, _USUAL)) if solved else 1


def _start(pde: BalanceLaw, start: StartLike, grid: Grid) -> Values:
    """The start's mean density in each cell, as (species, *cells), with length 1 along any constant axis."""
    # A lattice's equation may give the start site by site. With None, its parts are averaged over the cells.
    u = pde.site_densities(start)
    if u is None:
        zero = np.zeros((1,) * pde.domain.ndim)
        groups = by_species(start, pde.species, pde.domain)
        fields = [sum((cell_averages(part, grid) for part in parts), zero) for parts in groups]
        xp = numpy_for(fields)
        u = xp.stack(xp.broadcast_arrays(*fields))
    # Under `jit` or `grad` its values are not known yet, so they can be neither checked nor compared.
    if is_traced(u):
        return u
    u = np.asarray(u, float)
    if pde.ceiling is not None and u.sum(axis=0).max() > pde.ceiling * (1 + 1e-6):
        raise InputError(
            f"The start's total density reaches {u.sum(axis=0).max():g}, but the most is {pde.ceiling:g}. Lower it."
        )
    for axis in range(1, u.ndim):
        if np.all(u == (first := np.take(u, [0], axis))):
            u = first
    return u


def _refined(pde: BalanceLaw, start: StartLike, coarse: Values, grid: Grid) -> Values:
    """The start on the solver's grid."""
    u = coarse if pde.sites is not None and pde.site_densities(start) is not None else _start(pde, start, grid)
    xp = numpy_for(u)
    for axis, cells in enumerate(grid.shape, 1):
        u = xp.repeat(u, cells // u.shape[axis], axis)
    return u


def _solved_axes(variants: Sequence[BalanceLaw], start: Values) -> tuple[int, ...]:
    """The axes along which the solution can vary."""
    return tuple(
        axis
        for axis in range(start.ndim - 1)
        if start.shape[axis + 1] > 1 or any(_makes_gradients(pde, axis) for pde in variants)
    )


def _makes_gradients(pde: BalanceLaw, axis: int) -> bool:
    sides = pde.domain.boundary[axis]
    if axis in pde.varying_axes or "absorbing" in sides:
        return True
    # Drift piles agents against a reflecting side.
    return "periodic" not in sides and pde.drifts(axis)


def _named_axes(pde: BalanceLaw, axes: object, start: Values) -> tuple[int, ...]:
    names = pde.domain.axes
    if not isinstance(axes, Iterable):
        raise InputError(f'axes must be a list of the axes to solve along, such as ["x"], not {axes!r}.')
    solved = tuple(sorted({names.index(choice("axis", name, names)) for name in axes}))
    for axis, name in enumerate(names):
        if axis not in solved and start.shape[axis + 1] > 1:
            raise InputError(f"The start varies along {name}, so axes must include it.")
    return solved
