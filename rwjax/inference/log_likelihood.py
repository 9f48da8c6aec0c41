"""`log_likelihood`: the likelihood that `fit` maximises, for use in other samplers and optimisers."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from ..continuum.equation import Equation
from ..core.errors import InputError
from ..core.functions import as_of_now
from ..core.parameters import is_traced
from ..core.types import Numeric
from .likelihood import Likelihood, problem_of
from .statement import ByExperiment, Statement, Table, without_unsuited

Pair = tuple[jax.Array, jax.Array]
Function = Callable[[jax.Array], jax.Array]


class LogLikelihood(Protocol):
    def __call__(self, values: Mapping[str, Numeric] | ArrayLike, sd: ArrayLike | None = None) -> jax.Array: ...


def log_likelihood(
    equation: ByExperiment[Equation],
    data: Table,
    free: str | Sequence[str],
    *,
    start: object = None,
    noise: str = "gaussian",
    sd: float | None = None,
    trials: int | None = None,
    scale: float | None = None,
    width: float | None = None,
    quantity: str | None = None,
    separate: str | Sequence[str] = (),
    correlated: str | Sequence[str] | None = None,
    differentiate: str = "reverse",
    **options: object,
) -> LogLikelihood:
    """The log-likelihood that [`fit`][rwjax.fit] maximises, as a JAX function for other samplers and optimisers.

    The function works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`, computes in JAX's current precision, and is
    −∞ where the equation cannot be solved.

    Args:
        equation: An equation, or a dict of them by experiment. It gives the parameters that are not free.
        data: A table of measurements, as for `fit`.
        free: The names of the parameters that the function takes.
        start: The state at time 0, or a dict of them by experiment. By default the earliest data give it.
        noise: How a value scatters about its prediction, as for `fit`.
        sd: The noise's standard deviation, as for `fit`.
            By default the function takes it.
        trials: For binomial noise, the most that a count can be.
        scale: The data's scale: the expected value is `scale` × the equation's result. By default it is 1.
        width: Each value is the mean over a bin this wide about its x. By default the data's column bin_x gives it,
            and without one the value is read at x.
        quantity: The result that the values measure. By default the data's columns decide, as for `fit`.
        separate: Free parameters that have their own value in each experiment.
        correlated: "time", "x" or "both", as for `fit`. The function takes the most likely lengths, which its `hessian`
            holds fixed.
        differentiate: How the gradient is found: "reverse" suits many parameters, and "forward" a few.
        **options: Those of [`solve`][rwjax.solve]. A PDE's grid is chosen from the data and not checked; `cells`
            or `refine` sets it.

    Returns:
        A function `f(values, sd=None)`. `values` maps the free parameters to numbers, or is a vector in their order.
            If the noise's sd is not fixed yet, `sd` gives it, or one for each species; by default the most likely
            is used.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [2, 4, 6, 8, 10, 12], "value": [22, 39, 75, 111, 150, 172]})
        >>> growth = rw.equations.Logistic(growth_rate=0.3, capacity=200)
        >>> f = rw.log_likelihood(growth, data, "growth_rate", start=10, noise="poisson")
        >>> print(f"{f({'growth_rate': 0.3}):.0f} {f([0.4]):.0f}")
        -50 -19
    """
    # Options of `fit` that this likelihood cannot allow for are refused, or dropped if they are off.
    options = dict(without_unsuited("log_likelihood", options))
    statement = Statement(data, free, start, noise, sd, trials, scale, quantity, separate, width, correlated)
    with jax.enable_x64(True):
        problem = problem_of(equation, statement, options, differentiate)
    if problem.notes:
        warnings.warn("\n".join(problem.notes), stacklevel=2)
    # `groups` counts the noise's sds that are not fixed.
    labels, groups = [item.label for item in problem.unknowns], len(problem.likelihood.noise.groups)

    def function(values: Mapping[str, Numeric] | ArrayLike, sd: ArrayLike | None = None) -> jax.Array:
        if isinstance(values, pd.Series) and set(values.index) == set(labels):
            values = values.to_dict()
        given = [values[name] for name in labels if name in values] if isinstance(values, Mapping) else values
        vector = jnp.asarray(given, float)
        if vector.size != len(labels) or (isinstance(values, Mapping) and len(values) != len(labels)):
            raise InputError(f"The log-likelihood takes one number for each of: {', '.join(labels)}.")
        if sd is not None and not groups:
            raise InputError("The size of this noise is fixed already. Remove sd from the call.")
        sizes = None if sd is None else jnp.broadcast_to(jnp.asarray(sd, float), (groups,))
        # The parameters and any sds become one vector, which `restore` splits again.
        inputs, restore = ravel_pytree((vector.ravel(), sizes))
        # The rules for derivatives run after an enclosing jit has been traced, so they may capture none of its values.
        # `as_of_now` looks again at what a user's functions capture, so that a changed global is noticed.
        with jax.ensure_compile_time_eval():
            likelihood = jax.tree.map(_on_device, as_of_now(problem.likelihood))
        # For the same reason an equation that captures a traced value keeps the solver's own rules.
        if is_traced(jax.make_jaxpr(lambda inputs: likelihood(*restore(inputs)))(inputs).consts):
            return likelihood(*restore(inputs))
        return _differentiable(likelihood, restore)(inputs)

    return function


def _differentiable(likelihood: Likelihood, restore: Callable[[jax.Array], tuple[jax.Array, ...]]) -> Function:
    """The likelihood of a vector, open to both modes of differentiation, though each solver allows only one.

    `restore` splits the vector into the parameters and any sds. The derivative of the result is a product with a
    gradient that is worked out beforehand, so JAX never differentiates the solver in the caller's mode. Second
    derivatives use forward mode twice.
    """
    ahead = likelihood.using(dataclasses.replace(likelihood.stepping, differentiate="forward"))

    def by_forward(inputs: jax.Array) -> Pair:
        """The log-likelihood and its gradient, by forward mode."""
        # With `has_aux`, the second copy comes back as it is, so one pass gives both.
        return jax.jacfwd(lambda inputs: (ahead(*restore(inputs)),) * 2, has_aux=True)(inputs)[::-1]

    # `custom_jvp` makes JAX use the rule under `defjvp` for a function's derivative. That of `height` uses the
    # gradient, and that of `with_gradient` the Hessian. `tangents` is the direction of the derivative.
    @jax.custom_jvp
    def with_gradient(inputs: jax.Array) -> Pair:
        if likelihood.stepping.differentiate == "forward":
            return by_forward(inputs)
        return jax.value_and_grad(lambda inputs: likelihood(*restore(inputs)))(inputs)

    @with_gradient.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Pair, Pair]:
        slopes, found = jax.jacfwd(lambda inputs: (by_forward(inputs),) * 2, has_aux=True)(primals[0])
        return found, (slopes[0] @ tangents[0], slopes[1] @ tangents[0])

    @jax.custom_jvp
    def height(inputs: jax.Array) -> jax.Array:
        return likelihood(*restore(inputs))

    @height.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Pair:
        value, gradient = with_gradient(primals[0])
        return value, gradient @ tangents[0]

    return height


def _on_device(leaf: object) -> object:
    return jnp.asarray(leaf) if hasattr(leaf, "shape") else leaf
