"""`choose_model`: the probability of each of some models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ...core.errors import InputError, choice, unknown
from ...core.parameters import parameters
from ..experiments import is_start
from ..likelihood import names_in
from ..posterior import doubted
from .fit import fit_abc
from .smc import within
from .study import Study


def choose_model(
    models: Mapping[str, Any], data: Any, free: Sequence[str] | Mapping[str, Sequence[str]], **options: Any
) -> xr.Dataset:
    """The probability of each of some models given the data, by ABC, if they are equally likely beforehand.

    Args:
        models: The models, by name.
        free: The free parameters of each model by its name, or one list from which each takes those that it has.
        options: Those of `fit_abc`. The models share `simulations` equally, and `priors` by the parameters' names.

    Returns:
        A Dataset with probability and probability_se by `model`, and estimate, lower and upper by model and
        parameter.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError('models must be a dict of two or more, such as {"plain": model, "sticky": other}.')
    defaults = dict(fit_abc.__kwdefaults__ or {})
    for name in options:
        choice("option", name, defaults)
    study = Study([(models[name], own) for name, own in _free_of(models, free).items()], data, **defaults | options)
    pools = study.pools
    everywhere = np.concatenate([pool.distances for pool in pools])
    tolerance = everywhere[within(everywhere, study.schedule.particles * len(pools))].max()
    logs = [pool.log_weights(np.flatnonzero(pool.distances <= tolerance)) for pool in pools]
    weights = [np.exp(own - special.logsumexp(np.concatenate(logs))) for own in logs]
    chance, squares = (np.array([(own**power).sum() for own in weights]) for power in (1, 2))
    se = np.sqrt(squares * (1 - chance) ** 2 + (squares.sum() - squares) * chance**2)
    fits = [study.posterior(pool) for pool in pools]
    labels = xr.DataArray([str(name) for name in models], dims="model", name="model")
    result = xr.concat([fit[["estimate", "lower", "upper"]] for fit, _ in fits], labels, join="outer")
    result = result.assign(probability=("model", chance), probability_se=("model", se)).drop_attrs(deep=False)
    best = int(chance.argmax())
    notes = [f"In the model {list(models)[best]!r}: {note}" for note in fits[best][1]]
    return doubted(result.assign_attrs(method="abc", level=study.level, tolerance=float(tolerance)), notes)


def _free_of(models: Mapping[str, Any], free: Any) -> dict[str, Any]:
    if isinstance(free, Mapping):
        if set(free) != set(models):
            raise InputError(f"free must list the parameters of each of the models: {', '.join(map(str, models))}.")
        return {name: free[name] for name in models}
    known = {name for model in models.values() for name in parameters(model)}
    for name in (names := names_in("free", free)):
        if name not in known and not is_start(name, None):
            raise unknown("parameter", name, sorted(known))
    return {key: [n for n in names if n in parameters(own) or n not in known] for key, own in models.items()}
