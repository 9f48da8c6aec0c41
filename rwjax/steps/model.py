"""`StepModel`: a model that is one function from a state to the next."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..core.domain import Domain
from ..core.errors import InputError, positive_number
from ..core.functions import UserFunction, as_user_function
from ..core.parameters import as_leaf, is_traced
from ..core.schedule import Schedule
from ..core.types import Converted, Values
from ..ensemble.clocks import steps_until
from ..ensemble.observables import Population, Profile
from ..ensemble.options import Options
from ..ensemble.process import Model, Observable
from ..space.sites.geometry import Lattice
from .arrays import AgentArrays
from .placed import InDomain, OnLattice
from .process import Arrays, Parameters, StepProcess, start_of

State = TypeVar("State")
_Given: TypeAlias = "ArrayLike | Sequence[_Given] | Schedule | Mapping[str, _Given]"
# As a user's function sees them: each is an array, or a further dict of them.
_Passed: TypeAlias = dict[str, PyTree]


def _as_parameters(given: Mapping[str, _Given] | None) -> _Passed:
    """Numbers become floats, so that a sweep or a fit changes no type. Arrays keep their own.

    A dict within is converted likewise, and a schedule or a boolean is kept. `as_leaf` makes an array of floats.
    """
    if not isinstance(given, Mapping | None) or not all(isinstance(name, str) for name in given or ()):
        raise InputError(f'parameters must map names to numbers or arrays, such as {{"bias": 0.5}}, not {given!r}.')

    def converted(name: str, value: _Given) -> Values | Parameters | Schedule:
        if isinstance(value, Mapping):
            return _as_parameters(value)
        if isinstance(value, Schedule):
            return value
        # Inside a JAX transformation a value is *traced*: it has a shape, but no numbers that NumPy could check.
        if is_traced(value):
            return traced if (traced := jnp.asarray(value)).ndim else as_leaf(traced)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"The parameter {name!r} is {value!r}. Give numbers, and let the step close over the rest."
            )
        return array if array.ndim or array.dtype == bool else as_leaf(np.asanyarray(value))

    return {name: converted(name, value) for name, value in (given or {}).items()}


class StepModel(Model[State | Callable[[Array, _Passed], State]]):
    """A model of your own: one function, in plain JAX, from a state to the next.

    [`simulate`][rwjax.simulate], [`fit`][rwjax.fit] and [`fit_abc`][rwjax.fit_abc] take it like any other model. It has
    no equations.

    A state is an array, or any tuple, dict or other pytree of arrays, whose shapes and types stay fixed. The start is
    a state, or a function `(key, parameters) -> state`. The function of a [`Custom`][rwjax.observe.Custom] observable
    receives the state. By default the result has the mean of each of its arrays, as `state` or `state_NAME`, and
    [`Snapshots`][rwjax.observe.Snapshots] keeps them whole, as `snapshot` or `snapshot_NAME`.

    With `agents`, the general observables and pictures work too. The result then has the population and the profile by
    default, and `Snapshots` keeps the agents, as for any other model.

    Args:
        step: `step(state, key, parameters)` returns the state one `time_step` later. `key` is a new JAX key at each
            step. Use [`sequentially`][rwjax.sequentially] in it for events that must see each other's results.
        parameters: Numbers and arrays by name. A number reaches the step as a traced float, so it can be swept and
            fitted without compiling again. A [`Schedule`][rwjax.Schedule] reaches it as the value in force.
        time_step: The time that a step takes, above 0. Saved times must be multiples of it. The step is not told it.
        check: Whether an index out of range is an error that names the array. Otherwise JAX's rules hold: such a read
            is clamped, and such a write is dropped.
        x64: Whether the step and the start work in 64 bits. By default they do if JAX does when the model is made.
            A start that is a state with a 64-bit array turns them on in any case.
        agents: An [`AgentArrays`][rwjax.AgentArrays], which says where the state holds positions or occupancy.

    Examples:
        Brownian particles, whose variance grows by `spread`² in each step:

        >>> import jax
        >>> def step(x, key, parameters):
        ...     return x + parameters["spread"] * jax.random.normal(key, x.shape)
        >>> model = rw.StepModel(step, parameters={"spread": 0.5})
        >>> variance = rw.observe.Custom("variance", lambda x: x.var())
        >>> runs = rw.simulate(model, np.zeros(2000), [0, 4, 8], observe=variance)
        >>> print(runs.variance.values.round(1))
        [0. 1. 2.]
    """

    step: Callable[[State, Array, _Passed], State] = eqx.field(converter=as_user_function)
    parameters: Converted[Parameters, Mapping[str, _Given] | None] = eqx.field(
        default=None, converter=_as_parameters, metadata={"inline": True}
    )
    time_step: float = eqx.field(static=True, default=1.0, converter=lambda value: positive_number("time_step", value))
    check: bool = eqx.field(static=True, default=False, kw_only=True)
    x64: bool = eqx.field(static=True, default_factory=lambda: jax.config.values["jax_enable_x64"], kw_only=True)
    agents: AgentArrays | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.agents, AgentArrays | None):
            raise InputError(f'agents takes rw.AgentArrays(space, positions="x") or the like, not {self.agents!r:.80}.')
        if not callable(self.step):
            raise InputError(f"StepModel takes a function step(state, key, parameters), not {self.step!r}.")
        for path, value in jax.tree.leaves_with_path(self.parameters):
            if not is_traced(value) and np.isnan(value).any():
                raise InputError(f"parameters{jax.tree_util.keystr(path)} is or holds NaN. Give a number.")

    def plan(
        self, start: State | Callable[[Array, _Passed], State], times: np.ndarray, options: Options
    ) -> StepProcess:
        stops, _ = steps_until(times, self.time_step, whole=True)
        held, wide = start_of(start, self.x64)
        common = (stops, UserFunction(self.step), held, self.parameters, options, self.check, wide)
        if self.agents is None:
            return StepProcess(*common)
        kind = OnLattice if isinstance(self.agents.space, Lattice) else InDomain
        return kind(*common, species=self.agents.species, arrays=self.agents)

    def default_observables(self) -> Sequence[Observable]:
        return [Arrays()] if self.agents is None else [Population(), Profile()]

    @property
    def domain(self) -> Domain:
        """The box of the `agents`. Without them the model lacks this attribute, as any does whose agents have none."""
        if self.agents is None:
            raise AttributeError("A StepModel has a domain only if it is given agents.")
        return self.agents.domain

    @property
    def clock_step(self) -> float:
        return self.time_step

    @property
    def traceable(self) -> bool:
        return True
