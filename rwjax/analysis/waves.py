"""`dispersion`: how fast each wave grows on a uniform steady state, and what follows for patterns and invasions.

A small wave v exp(ikx) obeys dv/dt = A(k) v, and its *growth* is the largest real part of the eigenvalues of A(k). A
`Linearised` gives A: exactly if it is `Local`, as for a PDE, or else `OnCells`, up to the shortest wave they hold. Its
`wavenumbers` are an increasing grid from 0, on which the growth is searched. A `Found` holds the steady `states` at one
point of a sweep, each a vector y of amounts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize

from ..continuum.equation import Equation
from ..continuum.solve import split_options
from ..core import sweep as sweeps
from ..core.domain import Domain
from ..core.errors import InputError, choice
from ..core.parameters import as_leaf
from ..core.types import StartT
from ..inference.posterior import with_warnings
from .linear import Linearised, Local, OnCells, linearised, require_waves, uneven_start
from .results import by_point
from .spreading import Spreading, spreading
from .steady import Found, find_states, joined
from .uniform import ANY_TIMES, domain_of

# By default the growth is given at this many wavenumbers, up to this multiple of the last that is of interest.
_WAVENUMBERS, _MARGIN = 201, 1.5
# A growth below this share of the largest does not widen that range.
_NEGLIGIBLE = 0.01
# The most peaks of the growth that are located exactly.
_MOST_PEAKS = 4
# More of the domain's own waves than this are not counted one by one, and are reported as infinitely many.
_MOST_MODES = 100_000
# A result that a kernel's far tail changes by more than this share has a warning.
_TAIL_MATTERS = 0.01
# A growth rate below this share of the equation's largest term is round-off.
_ROUND_OFF = 1e-11
# A peak's wavenumber is located to this share of itself.
_PRECISION = 1e-9
# A wavenumber within this factor of a limit is taken to lie at it.
_JUST_OVER = 1 + 1e-9
# The growth counts as level where it changes by less than this share, and as rising without end if the last step of
# the search raises it by the second factor.
_LEVEL, _STILL_RISING = 1e-6, 1.01
_ABOUT = {
    "growth": "growth rate of a wave",
    "wave_frequency": "angular frequency of a wave",
    "peak_growth": "largest growth rate of any wave",
    "peak_wavenumber": "wavenumber at which the growth is largest",
    "wavelength": "length of the wave that grows fastest",
    "pattern": "whether waves grow although a uniform disturbance does not",
    "growing_modes": "number of waves that fit the domain and grow",
    "spreading_speed": "linear speed at which absent species invade, towards larger positions",
    "reverse_spreading_speed": "the same, towards smaller positions",
}


def dispersion(
    equation: Equation[StartT],
    start: StartT | None = None,
    *,
    wavenumbers: ArrayLike | None = None,
    axis: str = "x",
    within: tuple[float, float] = (0, np.inf),
    sweep: sweeps.Sweep | None = None,
    **options: object,
) -> xr.Dataset:
    """The growth rate of a small wave of each wavenumber k, on each uniform steady state of an equation.

    A pattern forms if some waves grow although a uniform disturbance does not. Its scale is at first that of the wave
    that grows fastest, 2π/k. Where species that are absent from a state can invade it, their linear spreading speed is
    given too. That is the late speed of a front that is pulled by its leading edge, such as Fisher's, and a lower
    bound for one that is pushed from behind.

    The growth of a PDE is exact, and so is that of a lattice's mean field. Kernels are sampled on the solver's cells.

    Args:
        equation: An equation in space that is the same at all places and times: a PDE, or a model's `continuum()` or
            `mean_field()`.
        start: As for [`steady_states`][rwjax.steady_states]. It sets the density of a species that is neither born
            nor dies. A start that is itself steady is always among the states.
        wavenumbers: The values of k at which to give the growth, in radians/length. By default there are 201, from 0
            to beyond the waves that grow. The peak and the speeds do not depend on them.
        axis: The axis along which the waves travel.
        within: As for `steady_states`.
        sweep: Values of [parameters][rwjax.parameters], as for [`solve`][rwjax.solve].
        **options: The equation's options for its grid, as for `solve`, such as `refine` for a kernel.

    Returns:
        The result of `steady_states`, and for each `state`: `growth` and `wave_frequency` by `wavenumber`, in 1/time;
            `peak_growth`, `peak_wavenumber` and its `wavelength`; whether a `pattern` forms in unbounded space, and the
            number of `growing_modes` that fit the equation's own domain; and the `spreading_speed` towards larger x
            and the `reverse_spreading_speed` towards smaller x, in length/time, which are NaN if nothing invades.

    Examples:
        >>> fisher = rw.equations.FisherKPP(rw.Domain(x=(0, 100)), diffusivity=0.25, growth_rate=0.04)
        >>> empty = rw.dispersion(fisher, wavenumbers=[0, 0.2, 0.6]).sel(state=0)
        >>> empty.growth.values.round(3), round(empty.spreading_speed.item(), 6)  # r − Dk², and 2√(Dr)
        (array([ 0.04,  0.03, -0.05]), 0.2)
    """
    # `own` has the options for the equation's grid, without those for its steps in time.
    _, own = split_options(equation, options)
    if (domain := domain_of(equation)) is None:
        raise InputError("This equation has no space, so it has no waves. For its stability, use steady_states.")
    along = domain.axes.index(choice("axis", axis, domain.axes))
    given = None if wavenumbers is None else _checked(wavenumbers)
    with jax.enable_x64(True):
        found = find_states(equation, start, within, sweep, options, check=require_waves)
        variants = [point.odes.equation for point in found]
        # One grid must suit all points of the sweep. The uneven start makes it keep its cells along the waves' axis.
        # `plan` also asks for the times of a solve, which change nothing here.
        own = variants[0].plan(uneven_start(found[0].odes, domain, along), ANY_TIMES, variants, own)
        waves = [
            [_Waves.of(*linearised(point.odes, state.y, domain, along, own), state.y) for state in point.states]
            for point in found
        ]
    every = [one for point in waves for one in point]
    shortest = min(one.linear.wavenumbers[-1] for one in every)
    if given is None:
        given = np.linspace(0, min(_MARGIN * _of_interest(every, domain.size[along]), shortest), _WAVENUMBERS)
    elif isinstance(every[0].linear, OnCells) and given.max() > shortest * _JUST_OVER:
        raise InputError(
            f"The shortest wave that this equation's sites or cells can hold has the wavenumber {shortest:.4g}. "
            "Ask for no larger one or, for a kernel, raise refine."
        )
    parts = [_dataset(point, own, given, domain, along) for point, own in zip(found, waves, strict=True)]
    result = joined(parts, sweep, _ABOUT)
    # It was held as floats, so that missing states could be NaN. Those become False.
    result["pattern"] = result["pattern"].copy(data=result["pattern"].values == 1)
    result.attrs |= {"method": "dispersion", "equation": str(equation), "axis": axis}
    notes = [[*point.notes, *(n for one in own for n in one.notes)] for point, own in zip(found, waves, strict=True)]
    return with_warnings(result, by_point(notes, sweeps.points_of(sweep)))


def _checked(wavenumbers: object) -> np.ndarray:
    values = as_leaf(wavenumbers)
    if isinstance(values, np.ndarray) and values.ndim <= 1 and values.size:
        values = np.atleast_1d(values)
        if np.isfinite(values).all() and values[0] >= 0 and (np.diff(values) > 0).all():
            return values
    raise InputError(f"wavenumbers must be increasing numbers from 0 up, such as [0, 0.5, 1], not {wavenumbers!r:.80}.")


class _Waves(NamedTuple):
    """What is known of the waves on one state. `searched` is the growth at the wavenumbers of `linear`.

    A growth rate below `round_off` is not told from 0.
    """

    linear: Linearised
    searched: np.ndarray
    round_off: float
    peak_wavenumber: float
    peak_growth: float
    spreading: Spreading
    notes: list[str]

    @classmethod
    def of(cls, linear: Linearised, notes: Sequence[str], y: np.ndarray) -> "_Waves":
        """Search the waves on the state y for their peak, and for the speed at which its absent species invade.

        `notes` are the warnings so far. If a PDE's growth is largest at the end of the search, the peak's wavenumber is
        infinite, and so is its growth if that is still rising.
        """
        searched, invasion = linear.growth(linear.wavenumbers), spreading(linear, y == 0)
        # The growth is NaN if A(k) is not finite.
        if np.isnan(searched).any():
            return cls(linear, searched, 0.0, np.nan, np.nan, invasion, list(notes))
        # On cells, even the growth at k = 0 is what is left of large terms that cancel.
        round_off = _ROUND_OFF * float(np.abs(linear.matrices(np.array([0.0]))).max())
        round_off += _ROUND_OFF * float(np.abs(searched).max()) if isinstance(linear, OnCells) else 0
        wavenumber, growth = _peak(linear, searched, round_off)
        notes = [*notes, *invasion.notes]
        if (
            isinstance(linear, Local)
            and growth > round_off
            and searched[-1] >= growth * (1 - _LEVEL)
            and wavenumber > 0
        ):
            wavenumber, growth = np.inf, np.inf if searched[-1] > _STILL_RISING * searched[-2] else growth
            notes.append(
                "On one state the shortest waves grow fastest, so the equation gives a pattern no scale. That is so "
                "where a diffusivity is negative or 0. A lattice's mean_field() has a shortest wave."
            )
        if isinstance(linear, OnCells) and _tail_matters(linear, searched, y, invasion):
            notes.append(
                "A rule or a kernel reaches too far for the results to be exact: nearly half across the domain, or "
                "with a tail that decides the spreading speed. Lengthen the domain, or measure it with front."
            )
        return cls(linear, searched, round_off, wavenumber, growth, invasion, notes)

    @property
    def forms_pattern(self) -> bool:
        return bool(self.searched[0] <= self.round_off < self.peak_growth)


def _peak(linear: Linearised, searched: np.ndarray, round_off: float) -> tuple[float, float]:
    """The wavenumber of the largest growth, and that growth. It is k = 0 unless another is truly larger."""
    tried = linear.wavenumbers
    best = 0.0, float(searched[0]) if abs(searched[0]) > round_off else 0.0
    for k in _peaks(searched)[:_MOST_PEAKS]:
        bounds = tried[k - 1], tried[min(k + 1, len(tried) - 1)]
        top = optimize.minimize_scalar(
            lambda wavenumber: -linear.growth(np.array([wavenumber]))[0],
            bounds=bounds,
            options={"xatol": _PRECISION * bounds[1]},
        )
        wavenumber, growth = (top.x, -top.fun) if -top.fun > searched[k] else (tried[k], searched[k])
        if growth > best[1] + round_off:
            best = float(wavenumber), float(growth)
    return best


def _peaks(searched: np.ndarray) -> np.ndarray:
    """The indices of the local maxima beyond k = 0, with the highest first."""
    rises = np.diff(searched) > 0
    peaks = 1 + np.flatnonzero(rises & ~np.append(rises[1:], False))
    return peaks[np.argsort(-searched[peaks])]


def _tail_matters(linear: OnCells, searched: np.ndarray, y: np.ndarray, invasion: Spreading) -> bool:
    """Whether the growth or the speeds change if a kernel's faintest and farthest parts are left out."""
    shorter = linear.shortened()
    speeds, others = np.array(invasion[:2]), np.array(spreading(shorter, y == 0)[:2])
    in_growth = np.abs(shorter.growth(linear.wavenumbers) - searched).max() > _TAIL_MATTERS * np.abs(searched).max()
    return bool(in_growth or (np.abs(others - speeds) > _TAIL_MATTERS * np.abs(speeds).max()).any())


def _of_interest(waves: Sequence[_Waves], length: float) -> float:
    """The largest wavenumber worth showing, over all states.

    It lies beyond any hump of the growth at k > 0. Without a hump it is the wavenumber of the last wave that grows.
    If no wave grows, it is the first at which the growth has clearly changed. `length` is that of the domain.
    """
    humped, growing, changed = [], [], []
    for one in waves:
        tried, growth = one.linear.wavenumbers, one.searched
        if np.isnan(growth).any():
            continue
        positive = np.flatnonzero(growth > max(one.round_off, _NEGLIGIBLE * growth.max()))
        last = [tried[positive[-1] + 1]] if len(positive) and positive[-1] < len(tried) - 1 else []
        # Below a threshold, the hump that will give a pattern is still negative.
        humps = [k for k in _peaks(growth) if k < len(tried) - 1 and growth[k] > growth[0] + one.round_off]
        humped += [_MARGIN * tried[humps[0]], *last] if humps else []
        growing += last
        # The scale on which the growth has moved by the state's own fastest rate, or by most of all that it does.
        size = np.abs(np.linalg.eigvals(one.linear.matrices(np.array([0.0])))).max()
        moved = np.abs(growth - growth[0])
        if size > one.round_off and moved.max() > _LEVEL * size:
            changed.append(tried[(moved >= min(size, 0.9 * moved.max())).argmax()])
    # Without any scale of its own, such as for plain diffusion, the domain's first ten waves are shown.
    return float(max(humped or growing or changed or [10 * 2 * math.pi / length]))


def _modes(domain: Domain, axis: int, highest: float) -> np.ndarray:
    """The wavenumbers above 0 that fit between the sides. An absorbing side has a node, and a wall a crest."""
    low, high = domain.boundary[axis]
    step = (2 if low == "periodic" else 1) * math.pi / domain.size[axis]
    modes = step * (np.arange(1, _MOST_MODES + 1) - (0 if low == high else 0.5))
    return modes[modes <= highest * _JUST_OVER]


def _dataset(point: Found, waves: Sequence[_Waves], wavenumbers: np.ndarray, domain: Domain, axis: int) -> xr.Dataset:
    """The steady states at one point of a sweep, with the growth of their waves and all that follows from it."""

    def growing_modes(one: _Waves) -> float:
        if not one.peak_growth > one.round_off:
            return np.nan if np.isnan(one.peak_growth) else 0
        if isinstance(one.linear, Local) and one.searched[-1] > one.round_off:
            return np.inf
        # Waves are tried up to the first searched wavenumber beyond all that grow.
        tried = one.linear.wavenumbers
        last = max(tried[one.searched > one.round_off].max(initial=0), min(one.peak_wavenumber, tried[-1]))
        modes = _modes(domain, axis, tried[min(np.searchsorted(tried, last, "right"), len(tried) - 1)])
        return np.inf if len(modes) == _MOST_MODES else float(np.sum(one.linear.growth(modes) > one.round_off))

    # By (state, wavenumber), the one eigenvalue with the largest real part.
    eigenvalues = np.reshape([one.linear.eigenvalues(wavenumbers) for one in waves], (len(waves), len(wavenumbers)))
    by_state = {
        "peak_growth": [one.peak_growth for one in waves],
        "peak_wavenumber": [one.peak_wavenumber for one in waves],
        "wavelength": [2 * math.pi / one.peak_wavenumber if one.peak_wavenumber else np.inf for one in waves],
        "pattern": [one.forms_pattern for one in waves],
        "growing_modes": [growing_modes(one) for one in waves],
        "spreading_speed": [one.spreading.forward for one in waves],
        "reverse_spreading_speed": [one.spreading.backward for one in waves],
    }
    dataset = point.dataset().assign({name: ("state", np.array(values, float)) for name, values in by_state.items()})
    dims = ("state", "wavenumber")
    dataset = dataset.assign(growth=(dims, eigenvalues.real), wave_frequency=(dims, np.abs(eigenvalues.imag)))
    return dataset.assign_coords(wavenumber=wavenumbers)
