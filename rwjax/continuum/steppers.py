"""Two explicit methods for densities, and the controller that sizes their steps.

Neither forms a Jacobian, and each traces the vector field in one loop, so they compile quickly. `marching.py` runs them
in a plain loop, and `adapters.py` gives them to diffrax. A `System` gives dy/dt as `rate(t, y)`, for a state y that is
a pytree of arrays. Its `Stiffness` bounds the rates of `decay` and of `transport`, whose sum bounds the Jacobian's
eigenvalues.
"""

from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..core.compiling import bounded_jit
from ..core.types import Numeric, StateT, Values
from .equation import Stiffness, System

Tree = TypeVar("Tree")

_map = jax.tree.map

# Steps are never longer than this share of the run. Error control sees only the solution, so at a steady
# state (a density of 0 or 1) it would take steps too long for the derivatives.
_LONGEST_STEP = 1 / 32
# The steps in which a rough start is smoothed, so that their length says nothing about the rest.
SETTLING_STEPS = 60

# Power iteration takes so many turns. It nears the spectral radius from below, so the result is raised by the margin.
_POWER_ITERATIONS, _RADIUS_MARGIN = 16, 1.25
# An explicit step is six Euler steps long, and each is stable up to 2 / (the fastest rate). This is just under 6 × 2.
_EXPLICIT_LIMIT = 11.5
# Chebyshev's method with s stages is stable up to 0.653 s² / (the fastest rate). These are a little under that
# factor, and its inverse. They follow from the published damping, which keeps a strip about the real axis stable.
_CHEBYSHEV_LIMIT, _STAGES_SQUARED, _DAMPING = 0.64, 1.54, 2 / 13
# That strip is narrow, so a step of that method is also at most this over the rate of transport.
_CHEBYSHEV_TRANSPORT = 4
# The usual control of a step's length: a safety factor, and the least and the most by which one step changes it.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.85, 0.1, 5
# As shares of the run: the very first step, the second, and a step so short that the solve has stalled.
FIRST_STEP, _SECOND_STEP, _STALLED = 1e-9, 1e-4, 1e-30


def stiffness(system: System[StateT], t: Values, y: StateT) -> Stiffness:
    """The system's own bounds, or else its spectral radius by power iteration, with a margin."""
    system, time, y = constant((system, jnp.asarray(t), y))
    if (known := system.stiffness(time, y)) is not None:
        return known
    flat, restore = ravel_pytree(y)

    def iterate(_: Array, v: Array) -> Array:
        unit = v / jnp.maximum(jnp.linalg.norm(v), jnp.finfo(v.dtype).tiny)
        return ravel_pytree(jax.jvp(lambda y: system.rate(time, y), (y,), (restore(unit),))[1])[0]

    # Any fixed vector without a pattern serves as the first.
    scattered = jnp.sin(jnp.arange(1, flat.size + 1, dtype=flat.dtype) ** 2)
    radius = jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, scattered))
    return Stiffness(_RADIUS_MARGIN * jnp.where(jnp.isfinite(radius), radius, 0))


def constant(tree: Tree) -> Tree:
    """`tree` without derivatives."""
    return _map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


class Stepper(eqx.Module):
    """A method whose estimate of a step's error falls as the power `error_order` of the step's length."""

    error_order: ClassVar[int]

    def advance(self, system: System[StateT], t: Array, dt: Array, y0: StateT) -> tuple[StateT, StateT]:
        """The next state, and an estimate of its error."""
        raise NotImplementedError

    def longest(self, system: System[StateT], t: Array, y: StateT) -> Numeric:
        """The longest stable step."""
        raise NotImplementedError


# Diffrax traces its loop three times, and these are traced once.
@bounded_jit
def one_step(stepper: Stepper, system: System[StateT], t: Array, dt: Array, y0: StateT) -> tuple[StateT, StateT]:
    return stepper.advance(system, t, dt, y0)


@bounded_jit
def _longest(stepper: Stepper, system: System[StateT], t: Array, y: StateT) -> Numeric:
    return stepper.longest(system, t, y)


class _Sums(NamedTuple, Generic[StateT]):
    """Where the next stage begins, and the step's error and change so far."""

    y: StateT
    error: StateT
    change: StateT


class Explicit(Stepper):
    """Ketcheson's ten-stage, fourth-order SSP Runge-Kutta method, with an embedded one of third order.

    A step is a convex combination of Euler steps of a sixth of its length, so it keeps any bound that they keep.
    """

    error_order: ClassVar[int] = 4

    def longest(self, system: System[StateT], t: Array, y: StateT) -> Numeric:
        rates = system.stiffness(t, y)
        return jnp.inf if rates is None else _EXPLICIT_LIMIT / jnp.asarray(rates.decay + rates.transport, float)

    def advance(self, system: System[StateT], t: Array, dt: Array, y0: StateT) -> tuple[StateT, StateT]:
        """Two runs of five Euler steps, each of the length dt / 6. The second begins 2/5 of the way along the first.

        The method adds 0.36 of the change from `y0` to the end of the first run, and 0.6 of that to the end of the
        second. It returns the next state and, as its error, the difference from the embedded method.
        """
        # For each stage: its time as a share of the step, and its weight in the method less that in the embedded one.
        nodes = np.array([[0, 1, 2, 3, 4], [2, 3, 4, 5, 6]]) / 6
        weights = 1 / 10 - np.array([[0, 4, 0, 0, 5], [6, 0, 0, 0, 3]]) / 18
        shares = np.array([0.36, 0.6])  # of the change in each five stages, in that of the step

        # `scan` is a compiled loop, which passes a `carry` through the rows of some arrays. `_map` applies a function
        # to each array of the state.
        def euler(carry: tuple[StateT, StateT], stage: tuple[Array, Array]) -> tuple[tuple[StateT, StateT], None]:
            (y, error), (node, weight) = carry, stage
            # Without the barrier XLA would compile the rate, and work it out, for each of its two uses.
            rate = jax.lax.optimization_barrier(system.rate(t + node * dt, y))
            y = _map(lambda v, f: v + dt / 6 * f, y, rate)
            error = _map(lambda e, f: e + weight * dt * f, error, rate)
            return (y, error), None

        def five(sums: _Sums[StateT], stages: tuple[Array, ...]) -> tuple[_Sums[StateT], None]:
            nodes, weights, share = stages
            (y, error), _ = jax.lax.scan(euler, (sums.y, sums.error), (nodes, weights))
            change = _map(lambda total, a, b: total + share * (b - a), sums.change, y0, y)
            return _Sums(_map(lambda a, b: a + 0.4 * (b - a), y0, y), error, change), None

        zeros, stages = _map(jnp.zeros_like, y0), tuple(jnp.asarray(v, dt.dtype) for v in (nodes, weights, shares))
        (_, error, change), _ = jax.lax.scan(five, _Sums(y0, zeros, zeros), stages)
        return _map(jnp.add, y0, change), error


class _Changes(NamedTuple, Generic[StateT]):
    """How far the last two stages are from the state at the start of the step."""

    latest: StateT
    before: StateT


class Stabilised(Stepper):
    """The second-order Runge-Kutta-Chebyshev method of Sommeijer, Shampine and Verwer.

    With s stages it is stable for decay rates up to 0.65 s² / dt, and each step takes as many as it needs.
    Reverse-mode differentiation needs a loop of fixed length, which skips the stages left over.
    """

    reverse: bool = eqx.field(static=True)
    error_order: ClassVar[int] = 3

    @property
    def most_stages(self) -> int:
        # Rounding errors grow with the square of the number of stages.
        return 48 if self.reverse or jnp.result_type(float) == jnp.float32 else 400

    def longest(self, system: System[StateT], t: Array, y: StateT) -> Numeric:
        rates = stiffness(system, t, y)
        by_stages = (rates.decay + rates.transport) / (_CHEBYSHEV_LIMIT * self.most_stages**2)
        return 1 / jnp.maximum(by_stages, rates.transport / _CHEBYSHEV_TRANSPORT)

    def advance(self, system: System[StateT], t: Array, dt: Array, y0: StateT) -> tuple[StateT, StateT]:
        """The next state and an estimate of its error, with the fewest stages that are stable for this step."""
        stiffness_of_step = jnp.nan_to_num(constant(dt) * sum(stiffness(system, t, y0)))
        stages = jnp.clip(1 + jnp.floor(jnp.sqrt(1 + _STAGES_SQUARED * stiffness_of_step)), 2, self.most_stages).astype(
            int
        )
        table = jnp.asarray(_chebyshev_table(self.most_stages), dt.dtype)[stages]
        f0 = system.rate(t, y0)  # `table` has a row of coefficients for each stage.

        # The recurrence is on changes from y0, which keeps a steady state and the total mass to round-off.
        def stage(j: Array, changes: _Changes[StateT]) -> _Changes[StateT]:
            mu, nu, slope, first_slope, node = table[j]
            rate = system.rate(t + node * dt, _map(jnp.add, y0, changes.latest))
            new = _map(lambda a, b, f, g: mu * a + nu * b + dt * (slope * f + first_slope * g), *changes, rate, f0)
            return _Changes(new, changes.latest)

        # The first stage is an Euler step. The loop then takes the stages from 2 on; see `_chebyshev_table`.
        changes = _Changes(_map(lambda f: dt * table[1, 2] * f, f0), _map(jnp.zeros_like, y0))
        if self.reverse:
            # The gradient works each stage out again, which spares the memory for its intermediate arrays.
            @jax.checkpoint
            def if_needed(j: Array, changes: _Changes[StateT]) -> _Changes[StateT]:
                return jax.lax.cond(j <= stages, stage, lambda _, same: same, j, changes)

            change, _ = jax.lax.fori_loop(2, self.most_stages + 1, if_needed, changes)
        else:
            change, _ = jax.lax.fori_loop(2, stages + 1, stage, changes)
        y1 = _map(jnp.add, y0, change)
        # The published estimate of the error: 4/5 of the gap between the trapezoidal rule and this step.
        return y1, _map(lambda d, f, g: 0.4 * dt * (f + g) - 0.8 * d, change, f0, system.rate(t + dt, y1))


def _chebyshev_table(most: int) -> np.ndarray:
    """The coefficients of the Runge-Kutta-Chebyshev method: five for each number of stages s and each stage j.

    The change from the start of the step after stage j is dⱼ = μ dⱼ₋₁ + ν dⱼ₋₂ + dt (μ̃ f + γ̃ f₀). Here f is the rate
    after stage j − 1, at the time t + c dt, and f₀ that at the start. `w0`, `w1` and `b` are named as in the paper. The
    table has the axes (s, j, coefficient), for s and j up to `most`.
    """
    s = np.maximum(np.arange(most + 1), 2)
    w0 = 1 + _DAMPING / s**2
    # Chebyshev's polynomial Tⱼ and its first two derivatives at w0, by j and s.
    value, slope, curve = np.zeros((3, most + 1, most + 1))
    value[0], value[1], slope[1] = 1, w0, 1
    for j in range(2, most + 1):
        # A method of s stages has none beyond j = s. Those entries get 1, so that nothing overflows.
        live = j <= s
        value[j] = np.where(live, 2 * w0 * value[j - 1] - value[j - 2], 1)
        slope[j] = np.where(live, 2 * value[j - 1] + 2 * w0 * slope[j - 1] - slope[j - 2], 1)
        curve[j] = np.where(live, 4 * slope[j - 1] + 2 * w0 * curve[j - 1] - curve[j - 2], 1)
    w1 = slope[s, np.arange(most + 1)] / curve[s, np.arange(most + 1)]
    b = curve[2:] / slope[2:] ** 2
    b = np.concatenate([b[:1], b[:1], b])
    nodes = w1 * b * slope
    table = np.zeros((5, most + 1, most + 1))
    table[2, 1] = b[1] * w1
    table[0, 2:] = 2 * w0 * b[2:] / b[1:-1]  # μ
    table[1, 2:] = -b[2:] / b[:-2]  # ν
    table[2, 2:] = 2 * w1 * b[2:] / b[1:-1]  # μ̃
    table[3, 2:] = -(1 - b[1:-1] * value[1:-1]) * table[2, 2:]  # γ̃
    table[4, 2:] = nodes[1:-1]  # c
    return table.T


class Progress(NamedTuple):
    """The length of step that the error asks for, and the steps tried so far."""

    wanted: Array
    steps: Array


class Verdict(NamedTuple):
    """Whether to keep a step, the time and the longest length of the next, and whether the solve can go on."""

    keep: Array
    t: Array
    dt: Array
    progress: Progress
    can_go_on: Array


class Controller(eqx.Module):
    """Steps within the tolerance and the stepper's stable length, in a run to the time `end`.

    It gives up once the steps have had time to lengthen, if more than `step_budget` of them would still be needed.
    """

    stepper: Stepper
    end: Values
    rtol: Numeric
    atol: Numeric
    step_budget: Values

    def first(self) -> tuple[Array, Progress]:
        """A first step too short to matter finds the stable length, so that it is traced only once."""
        end = jnp.asarray(self.end)
        return FIRST_STEP * end, Progress(_SECOND_STEP * end, jnp.zeros((), int))

    def judged(
        self, system: System[StateT], t0: Array, t1: Array, y0: StateT, y1: StateT, error: StateT, progress: Progress
    ) -> Verdict:
        """The verdict on a step from the state `y0` at `t0` to `y1` at `t1`.

        The step is kept if the root mean square of its errors, each over its tolerance, is at most 1. The next step is
        scaled so that its error should be just within that limit, and is no longer than is stable.
        """
        system, t0, t1, y0, y1, error, (wanted, count) = constant((system, t0, t1, y0, y1, error, progress))
        scaled = _map(lambda e, a, b: e / (self.atol + self.rtol * jnp.maximum(abs(a), abs(b))), error, y0, y1)
        leaves = jax.tree.leaves(scaled)
        size = jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in leaves) / sum(leaf.size for leaf in leaves))
        keep = size <= 1
        factor = _SAFETY * jnp.nan_to_num(size, nan=jnp.inf) ** (-1 / self.stepper.error_order)
        factor = jnp.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)
        # A step that was cut short says nothing against the longer one that was wanted.
        wanted = jnp.maximum((t1 - t0) * factor, jnp.where(factor == _MOST_GROWTH, wanted, 0))
        t = jnp.where(keep, t1, t0)
        stable = _longest(self.stepper, system, t, _map(lambda a, b: jnp.where(keep, b, a), y0, y1))
        dt = jnp.minimum(jnp.minimum(wanted, stable), _LONGEST_STEP * self.end)
        # A step must be longer than a few roundings of the time.
        can_go_on = (dt > 4 * jnp.finfo(t.dtype).eps * t) & (dt > _STALLED * self.end)
        # A kink in the solution shortens a few steps a lot, so the steps still needed are not judged by this one.
        # They get the stable length. If there is none, or the budget is spent, they get at least the mean so far.
        usual = jnp.where(jnp.isfinite(stable) & (count < self.step_budget), stable, jnp.maximum(dt, t / (count + 1)))
        can_go_on &= (count < SETTLING_STEPS) | (self.end - t <= self.step_budget * usual)
        return Verdict(keep, t, jnp.where(can_go_on, dt, wanted), Progress(wanted, count + 1), can_go_on)


def end_of_step(t: Numeric, dt: Array, goal: Array) -> Array:
    """The end of the first of equal steps from `t` to `goal`, none longer than `dt`."""
    steps = jnp.ceil((goal - t) / dt)
    return jnp.where(steps > 1, t + (goal - t) / steps, goal)
