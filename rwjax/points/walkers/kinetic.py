"""The transport equation of velocity-jump walkers in the plane, on evenly spaced directions."""

import math
from collections.abc import Mapping, Sequence
from typing import NoReturn, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...continuum import planning
from ...continuum.equation import Stiffness, System
from ...continuum.pde import PDE
from ...continuum.volumes import FiniteVolumes
from ...core.errors import InputError, whole_number
from ...core.layout import Layout
from ...core.memory import require_memory
from ...core.parameters import is_traced, numpy_for
from ...core.types import Keywords, Values
from ...starts import StartLike
from .limits import DiffusionLimit, ModelPDE
from .rules import VelocityJumpRules
from .steps import Turn
from .streaming import FASTEST_MODE, LEVEL, UNDERSHOOT, streamed

# The usual number of directions, by the number of axes along which the density varies.
_DIRECTIONS = {0: 4, 1: 128, 2: 48}
# Copies of the state that a step holds.
_WORKING_COPIES = 16
# Leaving out every other direction may change a density by this share of its peak. The error is several times less.
_RAYS = 0.05
# Turns favour neither side if the mean sines of so many multiples of their angle are no more than round-off.
_HARMONICS, _ROUND_OFF = 64, 1e-9


class Kinetic(ModelPDE):
    """∂p/∂t + speed (cos θ, sin θ)·∇p = rate (K ∗ p − p), for the density p of walkers that head along θ.

    K is the law of a turn. The results are `population`, `profile` and `density`. The options of `solve` are those of
    a PDE, and the number of `directions`.
    """

    model: VelocityJumpRules = eqx.field(metadata={"inline": True})

    def __check_init__(self) -> None:
        if self.model.domain.ndim != 2:
            other = "telegraph, which is exact" if self.model.domain.ndim == 1 else "telegraph or continuum"
            raise InputError(f"The kinetic equation needs two dimensions. On this domain use {other}.")

    def plain(self) -> PDE:
        """The diffusion limit, which chooses the grid."""
        return DiffusionLimit(self.model).plain()

    @property
    def varying_axes(self) -> tuple[int, ...]:
        """Walkers whose turns favour one side flow across a gradient, and pile up at any wall in their way."""
        angles = self.model.angles
        if angles is None:
            return ()
        if not is_traced(angles) and np.abs(_harmonics(self.model.turn, _HARMONICS).imag).max() <= _ROUND_OFF:
            return ()
        return tuple(axis for axis, periodic in enumerate(self.domain.periodic) if not periodic)

    def plan(self, start: StartLike, times: np.ndarray, variants: Sequence[Self], options: Keywords) -> Keywords:
        return {**options, **super().plan(start, times, variants, options)}

    def discretise(
        self,
        start: StartLike,
        times: np.ndarray,
        *,
        cells: int | Sequence[int] | None = None,
        refine: int | None = None,
        axes: Sequence[str] | None = None,
        directions: int | None = None,
    ) -> System:
        """The ODEs on the grid of the diffusion limit, with any further axis that one-sided turns make uneven.

        `cells` counts the result's cells, `refine` the solver's cells to a side of each, and `axes` names the axes to
        solve along. `volumes` holds that grid, the numbers of those axes and the density of the start.
        """
        model, volumes = self.model, planning.discretise(self.plain(), start, cells, refine, axes)
        if not set(self.varying_axes) <= set(volumes.axes):
            axes = [self.domain.axes[k] for k in (*volumes.axes, *self.varying_axes)]
            volumes = planning.discretise(self.plain(), start, cells, refine, axes)
        usual = _DIRECTIONS[len(volumes.axes)]
        count = whole_number("directions", usual if directions is None else directions, 4, 4096)
        if count % 4:
            raise InputError(f"directions must be a multiple of 4, for walls to mirror them. Use {count + -count % 4}.")
        needed = 8.0 * _WORKING_COPIES * count * math.prod(volumes.grid.shape)
        require_memory(needed, f"A grid with {count:,} directions", "Lower cells, refine or directions.")
        # The mean cosine of a turn, and a constant that is added to the stored densities; see `_Directions`.
        (cosine, _), level = model.turn.means(), LEVEL * volumes.start.max()
        return _Directions(volumes, model.speed, model.rate, cosine, _turning(model.turn, count), level)

    def terms(self, *, symbols: bool = False) -> NoReturn:
        raise InputError(
            "The kinetic equation has no diffusivity or drift. Those of its limit are continuum().terms()."
        )

    def text(self, *, symbols: bool = False) -> str:
        values = "" if symbols else f"\n  K is the law of a turn of the {self.model}"
        return f"∂p/∂t + speed (cos θ ∂p/∂x + sin θ ∂p/∂y) = rate (∫ K(θ − φ) p(φ) dφ − p){values}"

    def latex(self, *, symbols: bool = False) -> str:
        speed, rate = ("s", r"\lambda") if symbols else (f"{self.model.speed:.6g}", f"{self.model.rate:.6g}")
        return (
            rf"\frac{{\partial p}}{{\partial t}} + {speed} (\cos\theta, \sin\theta) \cdot \nabla p = "
            rf"{rate} \left(\int K(\theta - \phi) p(\phi) \, d\phi - p\right)"
        )


def _harmonics(turn: Turn, highest: int) -> Values:
    """The mean of exp(−ikα) over turns α, for k from 0 to `highest`."""
    xp = numpy_for(turn)
    if turn.angles is None:
        # The wrapped Cauchy law. Unlike a power, a product has a derivative where the persistence is 0.
        return xp.cumprod(xp.concatenate([xp.ones(1), turn.persistence * xp.ones(highest)]))
    return xp.exp(-1j * np.arange(highest + 1)[:, None] * turn.angles[None]).mean(axis=1)


def _turning(turn: Turn, count: int) -> Values:
    """The matrix of turns from one direction to another. It keeps their harmonics, so the MSD is exact."""
    weights = numpy_for(turn).fft.irfft(_harmonics(turn, count // 2), count)
    return weights[(np.arange(count)[:, None] - np.arange(count)) % count]


class _Directions(System[Values]):
    """The state is p (direction, x, y), whose mean over the directions is the density.

    `volumes` has the grid, the `axes` that are solved along and the density of the `start`. Direction k of n heads
    along 2πk/n. The state is stored plus a `level`, so that errors are judged against the peak, not against the foot of
    a sharp front. Walkers turn at the rate `turns`, by the matrix `turning`, whose mean cosine is the `persistence`.
    """

    volumes: FiniteVolumes
    speed: Values
    turns: Values
    persistence: Values
    turning: Values
    level: Values

    def initial(self) -> Values:
        return (self.volumes.start + self.level) * np.ones((len(self.turning), *self.volumes.grid.shape))

    def rate(self, t: Array, y: Values) -> Values:
        speed, turns, turning = (jnp.asarray(value, y.dtype) for value in (self.speed, self.turns, self.turning))
        p, index = jnp.asarray(y) - jnp.asarray(self.level, y.dtype), np.arange(len(y))
        change = turns * (jnp.tensordot(turning, p, 1, precision="highest") - p)
        for axis in self.volumes.axes:
            heading = (np.cos, np.sin)[axis](2 * np.pi * index / len(y))
            # A wall across x turns the heading θ into π − θ, and one across y into −θ.
            mirrors = ((1 - axis) * len(y) // 2 - index) % len(y)
            change += speed * streamed(p, heading, mirrors, self.volumes.grid, axis)
        return change

    def stiffness(self, t: Array, y: Values) -> Stiffness:
        crossings = math.hypot(*(1 / self.volumes.grid.spacing[axis] for axis in self.volumes.axes))
        return Stiffness(2 * self.turns, FASTEST_MODE * self.speed * crossings)

    def observe(self, y: Values) -> Mapping[str, Values]:
        return self.volumes.observe([jnp.asarray(y.mean(axis=0)) - jnp.asarray(self.level, y.dtype)])

    def layouts(self) -> dict[str, Layout]:
        return self.volumes.layouts()

    def check(self, times: np.ndarray, states: Values) -> list[str]:
        """Warnings of cells or directions that are too coarse. `states` has the state at each of the `times`."""
        notes, run = [], float(self.speed / self.turns / (1 - self.persistence))
        if (widest := max((self.volumes.grid.spacing[axis] for axis in self.volumes.axes), default=0)) > run:
            notes.append(
                f"A walker keeps its direction for a distance of {run:.3g}. The solver's cells are wider, so they add "
                f"to the spreading. Make `refine` {math.ceil(widest / run)} times as large, or use continuum."
            )
        for time, state in zip(times, states, strict=True):
            # With enough directions, every other one of them gives nearly the same density.
            density, coarse = (np.asarray(self.observe(some)["density"]) for some in (state, state[::2]))
            has_rays = np.abs(coarse - density).max() > _RAYS * density.max()
            if has_rays or density.min() < -UNDERSHOOT * density.max():
                notes.append(f"Single directions show as rays at time {time:.4g}. Make `directions` {2 * len(state)}.")
                break
        return notes
