"""Integrating a `System` in time, and the choice of method."""

import dataclasses
import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from ..core.errors import InputError, choice, positive_number, whole_number
from ..core.parameters import as_leaf, is_traced
from .breaks import Breaking, Breaks, Inside
from .equation import System
from .steppers import Controller, Explicit, Stabilised, constant, stiffness

METHODS = ("auto", "explicit", "stabilised", "implicit")
# The implicit method factorises a dense Jacobian, so it is the default only for a few unknowns.
FEW_UNKNOWNS, MOST_IMPLICIT_UNKNOWNS = 32, 4096
# The number of explicit steps beyond which a method for stiff equations is faster.
PATIENCE = 4000.0


@dataclasses.dataclass(frozen=True)
class Stepping:
    """How to step. Without `atol`, it is `rtol` × 10⁻⁴ × the start's size in its scarcest species."""

    method: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    max_steps: int = 100_000
    differentiate: str = "forward"
    breaks: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "breaks", _checked_breaks(self.breaks))
        choice("method", self.method, METHODS)
        choice("way to differentiate", self.differentiate, ("forward", "reverse"))
        object.__setattr__(self, "max_steps", whole_number("max_steps", self.max_steps, 1, 2**31 - 1))
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if value is not None:
                positive_number(name, value)

    def using(self, method: str) -> "Stepping":
        return dataclasses.replace(self, method=method)


def _checked_breaks(breaks: ArrayLike | None) -> tuple[float, ...]:
    if is_traced(breaks):
        raise InputError("breaks cannot be traced. Compare t with the traced time in the equation, where it is found.")
    values = as_leaf(() if breaks is None else breaks)
    if not isinstance(values, np.ndarray) or not np.isfinite(values).all():
        raise InputError(f"breaks must be a list of finite times, such as [300, 302], not {breaks!r}.")
    return tuple(np.unique(values).tolist())


class Path(NamedTuple):
    """The saved times that were reached and then the time of stopping, padded with infinities, and their states."""

    times: Any
    states: Any
    finished: Any
    steps: Any

    def rows(self, index: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], self.states)

    @property
    def saved(self) -> Any:
        """The states at the saved times, if the solve finished."""
        return self.rows(slice(-1))


def initial(system: System) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), system.initial())


def unknowns(system: System) -> int:
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(system.initial()))


def stiff_method(system: System) -> str:
    return "implicit" if unknowns(system) <= FEW_UNKNOWNS else "stabilised"


@eqx.filter_jit
def is_stiff(system: System, t: Any, y: Any, end: Any) -> Any:
    """Whether fast decay, not transport or accuracy, holds the explicit method to many short steps."""
    rates = stiffness(system, t, y)
    return (rates.decay * (end - t) > 8 * PATIENCE) & (rates.decay > 30 * rates.transport)


def advance(system: System, times: Any, stepping: Stepping, patience: float = math.inf) -> Path:
    """Solve from time 0. A failure is reported, not raised."""
    if stepping.method == "auto":
        return _advance_by_either(system, times, stepping)
    return _advance(system, times, stepping, np.asarray(patience))


@eqx.filter_jit
def _advance_by_either(system: System, times: Any, stepping: Stepping) -> Path:
    """Both methods are compiled, and one that is not needed has no time to cover. Unlike `cond`, this suits `vmap`."""
    stiff = is_stiff(system, jnp.zeros(()), initial(system), times[-1])
    first = advance(system, jnp.where(stiff, 0, times), stepping.using("explicit"))
    stiff |= ~first.finished & (first.steps >= stepping.max_steps)
    second = advance(system, jnp.where(stiff, times, 0), stepping.using(stiff_method(system)))
    return jax.tree.map(lambda a, b: jnp.where(stiff, b, a), first, second)


@eqx.filter_jit
def _advance(system: System, times: Any, stepping: Stepping, patience: Any) -> Path:
    y0, reverse = initial(system), stepping.differentiate == "reverse"
    rtol = stepping.rtol or (1e-6 if times.dtype == jnp.float64 else 1e-4)
    atol: Any = stepping.atol or _usual_atol(jnp.stack(system.sizes(constant(y0))), 1e-4 * rtol)
    solver: Any
    controller: Any
    if stepping.method == "implicit":
        if unknowns(system) > MOST_IMPLICIT_UNKNOWNS:
            raise InputError(
                f"The implicit method takes at most {MOST_IMPLICIT_UNKNOWNS:,} unknowns, and this equation has "
                f'{unknowns(system):,}. Use method="stabilised".'
            )
        newton = diffrax.VeryChord(rtol=rtol, atol=atol, norm=_correction)
        solver = diffrax.Kvaerno5(root_finder=newton, scan_kind=None if reverse else "lax")
        controller = diffrax.ClipStepSizeController(diffrax.PIDController(rtol=rtol, atol=atol), step_ts=times)
    else:
        solver = Explicit() if stepping.method == "explicit" else Stabilised(reverse)
        controller = Controller(solver, times, rtol, atol, patience)
    if system.timed or stepping.breaks:
        breaks = Breaks(system, stepping.breaks, times[-1])
        solver, controller = Inside(solver, breaks), Breaking(controller, breaks)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_rate),
        solver,
        0.0,
        times[-1],
        None,
        y0,
        system,
        saveat=diffrax.SaveAt(ts=times, t1=True),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=64) if reverse else diffrax.ForwardMode(),
        max_steps=stepping.max_steps,
        throw=False,
    )
    return Path(solution.ts, solution.ys, solution.result == diffrax.RESULTS.successful, solution.stats["num_steps"])


def _usual_atol(sizes: jax.Array, share: float) -> jax.Array:
    """A share of the least of the sizes above 0, but no finer for that than the rounding of the largest."""
    largest = jnp.where(sizes.max() > 0, sizes.max(), 1)
    least = jnp.where(sizes > 0, sizes, largest).min()
    return jnp.maximum(share * least, min(share, float(jnp.finfo(sizes.dtype).eps)) * largest)


def _correction(scaled: object) -> jax.Array:
    """The size of a Newton step in units of the tolerance, and 0 if it is negligible.

    In a very short time step the corrections are all rounding. They do not shrink, which would count as divergence.
    """
    flat = ravel_pytree(constant(scaled))[0]
    size = jnp.sqrt(jnp.mean(flat**2))
    return jnp.where(size < 5e-3, 0, size)


def _rate(t: Any, y: Any, system: System) -> Any:
    return system.rate(t, y)


@eqx.filter_jit
def observe(system: System, states: Any) -> dict[str, Any]:
    """The results at each saved time."""
    return jax.vmap(system.observe)(states)
