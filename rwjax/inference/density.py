"""`log_likelihood`: the likelihood that `fit` maximises, for use in other samplers and optimisers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..core.errors import InputError
from ..core.functions import as_of_now
from .likelihood import pose


def log_likelihood(
    equation: Any,
    data: Any,
    free: str | Sequence[str],
    *,
    start: Any = None,
    noise: str = "gaussian",
    sd: float | None = None,
    trials: int | None = None,
    scale: float | None = None,
    quantity: str | None = None,
    separate: str | Sequence[str] = (),
    differentiate: str = "reverse",
    **options: Any,
) -> Callable[..., jax.Array]:
    """The log-likelihood as a plain JAX function, `f(values, sd=None)`. The arguments are those of `fit`.

    `values` is a dict of the free parameters, or a vector in their order. `sd` is the noise's, or one for each
    species, if the data do not give it; by default the most likely is used. The function works under `jit`, `vmap`
    and `grad`, computes in JAX's current precision, and is −∞ where the equation cannot be solved. `differentiate` is
    as for `integrate`. A PDE's grid is chosen from the data and not checked; `cells` or `refine` sets it.
    """
    binding = {"start": start, "noise": noise, "sd": sd, "trials": trials, "scale": scale, "quantity": quantity}
    with jax.enable_x64(True):
        problem = pose(equation, data, free, separate=separate, differentiate=differentiate, **binding, **options)
    labels, groups = [item.label for item in problem.unknowns], len(problem.likelihood.noise.groups)

    def function(values: Any, sd: Any = None) -> jax.Array:
        named = isinstance(values, Mapping)
        vector = jnp.asarray([values[name] for name in labels if name in values] if named else values, float)
        if vector.size != len(labels) or (named and len(values) != len(labels)):
            raise InputError(f"The log-likelihood takes one number for each of: {', '.join(labels)}.")
        if sd is not None and not groups:
            raise InputError("The size of this noise is fixed already. Remove sd from the call.")
        sizes = None if sd is None else jnp.broadcast_to(jnp.asarray(sd, float), (groups,))
        return jax.tree.map(_on_device, as_of_now(problem.likelihood))(vector.ravel(), sizes)

    return function


def _on_device(leaf: Any) -> Any:
    return jnp.asarray(leaf) if hasattr(leaf, "shape") else leaf
