"""Integrating a `System` in time.

A `System` gives dy/dt as `rate(t, y)`. It is `timed` if a term may jump in time, and the time of a jump is a *break*.
An *event* is a jump of the state when a condition becomes true. A `Controller` sizes the steps of an explicit method.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..core.compiling import bounded_jit
from ..core.errors import InputError, choice, positive_number, whole_number
from ..core.parameters import as_leaf, is_traced
from ..core.types import Keywords, Numeric, StateT, Values
from .equation import System
from .marching import march
from .methods import METHODS, MOST_IMPLICIT_UNKNOWNS, Flags, automatic, is_stiff, unknowns
from .steppers import Controller, Explicit, Stabilised, constant

STEPPING_OPTIONS = ("method", "rtol", "atol", "max_steps", "breaks")
# The usual relative tolerances, in double and in single precision.
_RTOL_DOUBLE, _RTOL_SINGLE = 1e-6, 1e-4
# That tolerance holds for densities down to this share of the start's, so that the tail of a front is followed.
_SMALLEST_FOLLOWED = 1e-4
# The states that reverse differentiation stores. It works out those between them again.
_CHECKPOINTS = 64
# A Newton step below this share of the tolerance is taken for rounding.
_NEGLIGIBLE_CORRECTION = 5e-3


@dataclasses.dataclass(frozen=True)
class Stepping:
    """How to step. Without `atol`, it is `rtol` × 10⁻⁴ × the start's size in its scarcest species."""

    method: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    max_steps: int = 100_000
    differentiate: str = "forward"
    breaks: tuple[float, ...] = ()

    @classmethod
    def of(cls, options: Keywords, differentiate: str) -> "Stepping":
        """From a user's options, which are checked. Those of the equation are passed over."""
        rtol, atol = (
            None if options.get(name) is None else positive_number(name, options[name]) for name in ("rtol", "atol")
        )
        return cls(
            method=choice("method", options.get("method", cls.method), METHODS),
            rtol=rtol,
            atol=atol,
            max_steps=whole_number("max_steps", options.get("max_steps", cls.max_steps), 1, 2**31 - 1),
            differentiate=choice("way to differentiate", differentiate, ("forward", "reverse")),
            breaks=_checked_breaks(options.get("breaks")),
        )

    def using(self, method: str) -> "Stepping":
        return dataclasses.replace(self, method=method)


def _checked_breaks(breaks: object) -> tuple[float, ...]:
    if is_traced(breaks):
        raise InputError("breaks cannot be traced. Compare t with the traced time in the equation, where it is found.")
    values = as_leaf(() if breaks is None else breaks)
    if not isinstance(values, np.ndarray) or not np.isfinite(values).all():
        raise InputError(f"breaks must be a list of finite times, such as [300, 302], not {breaks!r}.")
    return tuple(np.unique(values).tolist())


class Path(NamedTuple, Generic[StateT]):
    """The saved times that were reached and then the time of stopping, padded with infinities, and their states."""

    times: Values
    states: StateT
    finished: Values
    steps: Values

    def rows(self, index: int | slice | np.ndarray) -> StateT:
        return jax.tree.map(lambda leaf: leaf[index], self.states)

    @property
    def saved(self) -> StateT:
        """The states at the saved times, if the solve finished."""
        return self.rows(slice(-1))

    def ran_out_of_steps(self, stepping: Stepping) -> Values:
        return ~self.finished & (self.steps >= stepping.max_steps)


def initial(system: System[StateT]) -> StateT:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), system.initial())


def advance(system: System[StateT], times: Values, stepping: Stepping, step_budget: float = math.inf) -> Path[StateT]:
    """Solve from time 0 to the saved `times`. A failure is reported, not raised.

    An explicit method that was chosen by name gives up early if it foresees more than `step_budget` further steps.
    """
    if stepping.method == "auto":
        return _advance_by_either(system, times, stepping)
    return _advance(system, times, stepping, np.asarray(step_budget))


@bounded_jit
def _advance_by_either(system: System[StateT], times: Values, stepping: Stepping) -> Path[StateT]:
    """Both methods are compiled, and one that is not needed has no time to cover. Unlike `cond`, this suits `vmap`."""
    paths: list[Path[StateT]] = []

    def attempt(method: str, wanted: Flags) -> Flags:
        path = advance(system, jnp.where(wanted, times, 0), stepping.using(method))
        paths.append(jax.tree.map(lambda new, old: jnp.where(wanted, new, old), path, paths[-1]) if paths else path)
        return path.ran_out_of_steps(stepping)

    automatic(system, is_stiff(system, jnp.zeros(()), initial(system), times[-1]), attempt)
    return paths[-1]


@bounded_jit
def _advance(system: System[StateT], times: Values, stepping: Stepping, step_budget: Values) -> Path[StateT]:
    """Solve by one named method: in the plain loop of `march` if that will do, and otherwise by diffrax."""
    y0, reverse = initial(system), stepping.differentiate == "reverse"
    rtol = stepping.rtol or (_RTOL_DOUBLE if times.dtype == jnp.float64 else _RTOL_SINGLE)
    atol: Numeric = stepping.atol or _usual_atol(jnp.stack(system.sizes(constant(y0))), _SMALLEST_FOLLOWED * rtol)
    controller = None
    if stepping.method != "implicit":
        stepper = Explicit() if stepping.method == "explicit" else Stabilised(reverse)
        controller = Controller(stepper, jnp.asarray(times[-1], float), rtol, atol, step_budget)
        if not (reverse or system.timed or stepping.breaks or system.has_events):
            return Path(*march(system, y0, times, controller, stepping.max_steps))
    return _by_diffrax(system, y0, times, stepping, controller, rtol, atol)


def _by_diffrax(
    system: System[StateT],
    y0: StateT,
    times: Values,
    stepping: Stepping,
    explicit: Controller | None,
    rtol: Numeric,
    atol: Numeric,
) -> Path[StateT]:
    """Solve by diffrax: with the controller of an `explicit` method, or else by Kvaerno's implicit one.

    `y0` is the state at time 0. If there are breaks, `Breaking` ends a step at each, and `Inside` keeps the solver from
    reading a term on the far side. `WithEvents` fires any event within a step.
    """
    import diffrax

    from .adapters import AsController, AsSolver
    from .breaks import Breaking, Breaks, Inside
    from .events import WithEvents

    reverse = stepping.differentiate == "reverse"
    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController
    if explicit is None:
        if unknowns(system) > MOST_IMPLICIT_UNKNOWNS:
            raise InputError(
                f"The implicit method takes at most {MOST_IMPLICIT_UNKNOWNS:,} unknowns, and this equation has "
                f'{unknowns(system):,}. Use method="stabilised".'
            )
        # Diffrax declares the tolerances floats, and takes traced ones too.
        newton = diffrax.VeryChord(rtol=cast(float, rtol), atol=cast(float, atol), norm=_correction)
        # `scan_kind` is the kind of loop over a step's stages. Derivatives in forward mode need JAX's plain one.
        solver = diffrax.Kvaerno5(root_finder=newton, scan_kind=None if reverse else "lax")
        controller = diffrax.ClipStepSizeController(diffrax.PIDController(rtol=rtol, atol=atol), step_ts=times)
    else:
        solver, controller = AsSolver(explicit.stepper), AsController(explicit, times)
    if system.timed or stepping.breaks:
        breaks = Breaks(system, stepping.breaks, times[-1])
        # The implicit controller scales each step from the last, so close breaks would shrink its steps to nothing.
        # `Breaking` prevents that if it is given the saved times.
        saved = times if stepping.method == "implicit" else None
        solver, controller = Inside(solver, breaks), Breaking(controller, breaks, saved)
    if system.has_events:
        solver = WithEvents(solver)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_rate),
        solver,
        0.0,
        times[-1],
        None,  # The controller chooses the first step.
        y0,
        system,
        saveat=diffrax.SaveAt(ts=jnp.asarray(times), t1=True),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=_CHECKPOINTS) if reverse else diffrax.ForwardMode(),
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
    return jnp.where(size < _NEGLIGIBLE_CORRECTION, 0, size)


def _rate(t: Numeric, y: StateT, system: System[StateT]) -> StateT:
    return system.rate(jnp.asarray(t), y)


def observe(system: System[StateT], states: StateT) -> Mapping[str, Values]:
    """The results at each saved time."""
    return system.observe_each(states)
