"""`StepModel`: a model that is one function from a state to the next."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.errors import InputError, positive_number
from ..core.functions import UserFunction, watched
from ..core.parameters import as_leaf, is_traced
from ..core.schedule import Schedule
from ..ensemble.clocks import steps_until
from ..ensemble.observable import Observable
from ..ensemble.process import Model, Options
from .process import Arrays, Parameters, StepProcess, start_of

State = TypeVar("State")


def _as_parameters(given: Mapping[str, ArrayLike] | None) -> Parameters:
    """Numbers become floats, so that a sweep or a fit changes no type. Arrays keep their own."""
    if not isinstance(given, Mapping | None) or not all(isinstance(name, str) for name in given or ()):
        raise InputError(f'parameters must map names to numbers or arrays, such as {{"bias": 0.5}}, not {given!r}.')

    def converted(name: str, value: ArrayLike) -> Array | np.ndarray | Parameters:
        if isinstance(value, Mapping):
            return _as_parameters(value)
        if isinstance(value, Schedule):
            return value  # type: ignore[return-value]
        if is_traced(value):
            return jnp.asarray(value) if np.ndim(value) else as_leaf(value)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"The parameter {name!r} is {value!r}. Give numbers, and let the step close over the rest."
            )
        return array if array.ndim or array.dtype == bool else as_leaf(value)

    return {name: converted(name, value) for name, value in (given or {}).items()}


class StepModel(Model, Generic[State]):
    """A model of your own, which `simulate` and `fit_abc` take like any other.

    Its start is a state, which is any pytree of arrays, or a function `(key, parameters) -> state`. A `Custom`
    observable receives the state. By default each of the state's arrays is averaged.

    Args:
        step: `step(state, key, parameters)` returns the state one `time_step` later, with the same shapes and types.
            It is any JAX code, and `key` is a new JAX key at each step. Use `sequentially` for events that must see
            each other's results. It has 64-bit types if the state holds any, or if JAX has them when the model is made.
        parameters: Numbers and arrays by name. A number reaches the step as a traced float, and can be swept and
            fitted without compiling again. A `Schedule` reaches it as the value in force.
        time_step: The time that a step takes. Saved times must be multiples of it.
        check: Whether an index out of range is an error that names the array. Otherwise JAX's rules hold: such a read
            is clamped, and such a write is dropped.

    Example:
        >>> def step(x, key, parameters):
        ...     return x + parameters["spread"] * jax.random.normal(key, x.shape)
        >>> model = rw.StepModel(step, parameters={"spread": 0.1})
        >>> runs = rw.simulate(model, jnp.zeros(50), [0, 10], observe=rw.observe.Custom("variance", jnp.var))
    """

    step: Callable[[State, Array, Parameters], State] = eqx.field(converter=watched)
    parameters: Parameters = eqx.field(default=None, converter=_as_parameters, metadata={"inline": True})
    time_step: float = eqx.field(static=True, default=1.0, converter=lambda value: positive_number("time_step", value))
    check: bool = eqx.field(static=True, default=False, kw_only=True)
    x64: bool = eqx.field(static=True, default_factory=lambda: jax.config.values["jax_enable_x64"], kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.step):
            raise InputError(f"StepModel takes a function step(state, key, parameters), not {self.step!r}.")
        for path, value in jax.tree.leaves_with_path(self.parameters):
            if not is_traced(value) and np.isnan(value).any():
                raise InputError(f"parameters{jax.tree_util.keystr(path)} is or holds NaN. Give a number.")

    def plan(
        self, start: State | Callable[[Array, Parameters], State], times: np.ndarray, options: Options
    ) -> StepProcess:
        stops, _ = steps_until(times, self.time_step, whole=True)
        held, wide = start_of(start, self.parameters, self.x64)
        return StepProcess(stops, UserFunction(self.step), held, self.parameters, options, self.check, wide)

    def default_observables(self) -> Sequence[Observable]:
        return [Arrays()]

    @property
    def clock_step(self) -> float:
        return self.time_step

    @property
    def traceable(self) -> bool:
        return True
