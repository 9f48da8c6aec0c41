"""Whether a PDE is well posed at the densities that it reaches, and whether its grid resolves them.

The PDE is ∂u/∂t = ∇·(D ∇u − f) + R. Its methods `diffusion`, `drift` and `reaction` give the matrix D and the vectors f
and R over the species, from lists of densities and of coordinates. A solution `u` has the axes (species, time, *space).
"""

import itertools
from collections.abc import Sequence

import jax
import numpy as np

from ..core.errors import RunError
from ..core.types import Term
from .balance import BalanceLaw
from .grid import Grid

# D counts as negative below this share of its largest size, so that rounding lets D touch zero.
_NEGATIVE = 1e-6
# Densities are sampled at this many points on each of at most this many paths between neighbouring states.
_SAMPLES, _PATHS = 65, 512
# With this many cells across a front's width √(D/r), its speed is right to about 0.3%.
CELLS_PER_FRONT = 4
# The places at which a term that varies in space is read, to see whether the cells resolve it.
_PROBES = 2**18
_METHODS = {"diffusivity": "diffusion", "flux": "drift"}
# Paths are taken from so many of the saved times.
_TIMES = 16
# A density counts as negative below this share of the largest, which is beyond the solver's error.
_BELOW_ZERO = 1e-4
# A species may have a front if its density somewhere is below this share of its largest.
NEARLY_EMPTY = 0.01
# The shares of the largest density at which a front's growth and diffusion are read, from its far edge to its back.
_LEVELS = np.geomspace(1e-6, 1, 64)
# Any share of the largest density at which a term is unlikely to vanish.
_ANY_SHARE = 0.37
# The cells misread a term if its mean over them is off by this share of how much it varies.
_MISREAD = 0.1


def refuse_ill_posed(pde: BalanceLaw, grid: Grid, times: np.ndarray, u: np.ndarray) -> None:
    """Raise if D has a negative eigenvalue at a density that `u` reaches, as diffusion then runs backwards."""
    states, x, t = _reached(grid, times, np.maximum(u, 0))
    for axis in range(grid.domain.ndim):
        matrix = _table(pde.diffusion(list(states), x, t, axis), t.shape)
        finite = np.nan_to_num(matrix, posinf=0, neginf=0)
        lowest = (finite[:, 0] if len(u) == 1 else np.linalg.eigvals(finite).real).min(axis=1)
        if lowest.min() < -_NEGATIVE * np.abs(finite).max():
            worst = states[:, lowest.argmin()]
            where = f"u = {worst[0]:.3g}"
            if len(u) > 1:
                where = ", ".join(f"{name} = {value:.3g}" for name, value in zip(pde.species, worst, strict=True))
            raise RunError(
                f"The PDE is ill-posed: its diffusivity is negative ({lowest.min():.3g}) at {where}, "
                f"which the solution reaches. {pde.ill_posed_remedy}"
            )


def _table(matrix: Sequence[Sequence[Term]], shape: tuple[int, ...]) -> np.ndarray:
    """A nested list of terms as an array (point, row, column)."""
    return np.moveaxis(np.array([[np.broadcast_to(d, shape) for d in row] for row in matrix], float), -1, 0)


def _reached(grid: Grid, times: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Some states that the solution passes through, as (species, point), with their coordinates and their times.

    A solution takes every value between those of neighbours in time or in space. So points are laid on straight paths
    between such neighbours: those that differ most, and an even spread of the rest.
    """
    kept = np.unique(np.linspace(0, len(times) - 1, _TIMES).round().astype(int))
    times, u = times[kept], u[:, kept]
    weights = np.linspace(0, 1, _SAMPLES)
    states, where = [], []
    for axis in range(1, u.ndim):
        following = np.take(u, np.minimum(np.arange(u.shape[axis]) + 1, u.shape[axis] - 1), axis)
        jumps = np.abs(following - u).sum(axis=0).ravel()
        count = min(_PATHS // 2, jumps.size)
        chosen = np.union1d(np.argpartition(jumps, -count)[-count:], np.linspace(0, jumps.size - 1, count).astype(int))
        first, second = (v.reshape(len(u), -1)[:, chosen, None] for v in (u, following))
        states.append((first + weights * (second - first)).reshape(len(u), -1))
        where.append(np.repeat(chosen, _SAMPLES))
    when, *cells = np.unravel_index(np.concatenate(where), u.shape[1:])
    return np.concatenate(states, axis=1), [grid.centres(k)[i] for k, i in enumerate(cells)], times[when]


def front_width(pde: BalanceLaw, axis: int, top: float) -> float:
    """√(D/r) for the species with the thinnest invasion front, at densities up to `top`; infinite if none has one."""
    levels = top * _LEVELS
    x = [np.full_like(levels, (low + high) / 2) for low, high in pde.domain.extent]
    widths = [np.inf]
    # Each species is taken alone, at the middle of the domain. r is its largest growth per head.
    for s in range(len(pde.species)):
        u = [levels * (r == s) for r in range(len(pde.species))]
        growth = np.max(np.asarray(pde.reaction(u, x, 0.0)[s]) / levels)
        diffusivity = np.max(np.asarray(pde.diffusion(u, x, 0.0, axis)[s][s]))
        if growth > 0 and diffusivity > 0:
            widths.append(float(np.sqrt(diffusivity / growth)))
    return min(widths)


def warnings_about(pde: BalanceLaw, grid: Grid, axes: Sequence[int], times: np.ndarray, u: np.ndarray) -> list[str]:
    """Sentences about a solution that went negative, or that the cells do not resolve along the solved `axes`.

    They name two options of `solve`: the `cells` of the result, and `refine`, which cuts each into so many along an
    axis for the solver.
    """
    notes, top = [], float(np.abs(u).max())
    if u.min() < -_BELOW_ZERO * top:
        notes.append(f"A density fell to {u.min():.3g}. Check that no term removes agents where there are none.")
    invading = u.min(axis=tuple(range(1, u.ndim))) < NEARLY_EMPTY * u.max(axis=tuple(range(1, u.ndim)))
    for axis in axes if invading.any() and times[-1] > 0 else ():
        h, width = grid.spacing[axis], front_width(pde, axis, top)
        if h > width:
            notes.append(
                f"Fronts are about {width:.3g} wide and the solver's cells {h:.3g}, so fronts move at the wrong "
                f"speed. Make `refine` {np.ceil(CELLS_PER_FRONT * h / width):.0f} times as large."
            )
            break
    # `varying_axes` are those whose coordinates the terms read. A lattice's equation, which has `sites`, needs no
    # such check, since its cells are never wider than a site.
    if pde.varying_axes and pde.sites is None and (term := _too_narrow(pde, grid, times[-1] / 2, u)):
        notes.append(f"The {term} changes within the solver's cells, which misread it. Raise `cells` or `refine`.")
    return notes


def _too_narrow(pde: BalanceLaw, grid: Grid, t: float, u: np.ndarray) -> str | None:
    """The name of a term that varies in space too finely for the solver's `grid` at time t, or None.

    The term is read at fixed densities. Its mean over the solver's cells is compared with that over a much finer grid.
    """
    varying, state = pde.varying_axes, [_ANY_SHARE * (own.max() or 1.0) * np.ones((1,) * (u.ndim - 2)) for own in u]
    each = round(_PROBES ** (1 / len(varying)))
    fine = Grid(grid.domain, tuple(n * max(each // n, 1) if k in varying else 1 for k, n in enumerate(grid.shape)))

    def values(term: str, axis: int | None, on: Grid) -> np.ndarray:
        """Each entry of a term, in a row, where a grid reads it. Values on faces are averaged to the cells."""
        # The solver reads a flux on the faces across its axis, and a reaction, whose axis is None, at the centres.
        x = on.points(faces=axis if axis in varying else None)
        found = pde.reaction(state, x, t) if axis is None else getattr(pde, _METHODS[term])(state, x, t, axis)
        # `leaves` lists the entries of a vector or a matrix. `x` joins in only to give constants the grid's shape.
        table = np.array(np.broadcast_arrays(*jax.tree.leaves(found), *x)[: -len(x)], float)
        if axis in varying:
            table = (np.delete(table, 0, axis + 1) + np.delete(table, -1, axis + 1)) / 2
        return table.reshape(len(table), -1)

    with np.errstate(all="ignore"):
        for term, axis in [("reaction", None), *itertools.product(_METHODS, range(grid.domain.ndim))]:
            close, read = values(term, axis, fine), values(term, axis, grid)
            # The last term keeps the rounding of a constant from counting.
            variation = np.abs(close - np.median(close, axis=1)[:, None]).mean(axis=1) + 1e-6 * np.abs(close).mean(1)
            if (np.abs(read.mean(axis=1) - close.mean(axis=1)) > _MISREAD * variation).any():
                return term
    return None
