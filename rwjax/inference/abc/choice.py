"""`choose_model`: the probability of each of some models."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy import special

from ...continuum.equation import Equation
from ...core.errors import InputError, unknown
from ...core.parameters import parameters
from ...ensemble.process import Model
from ..experiments import is_start
from ..posterior import with_warnings
from ..statement import Data, Names, Statement, names_in, parameter_names
from .fit import fit_abc
from .smc import within
from .study import Study


def choose_model(
    models: Mapping[str, Model | Equation], data: Data, free: Names | Mapping[str, Names], **options: object
) -> xr.Dataset:
    """The probability of each of some models given the data, by ABC, if they are equally likely beforehand.

    The probabilities depend on the priors and on the numbers that are compared. Too small a budget favours the model
    with fewer parameters.

    Args:
        models: Two or more stochastic models or equations, by name.
        data: The measurements, as for [`fit_abc`][rwjax.fit_abc].
        free: The free parameters of each model by its name, or one list from which each takes those that it has.
        **options: Those of `fit_abc`. The models share `simulations` equally, and `priors` by the parameters' names.

    Returns:
        A Dataset with probability and its sampling error probability_se by `model`, and estimate, lower and upper by
            `model` and `parameter`, which are NaN where a model lacks the parameter.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [5, 10, 20], "value": [61, 35, 13]})
        >>> model = rw.LatticeModel(rw.Lattice((10, 10)), death=rw.Death(0.05))
        >>> models = {"dying": model, "moving": rw.LatticeModel(model.lattice, move=rw.Move(0.5))}
        >>> full = rw.Uniform(density=1.0)
        >>> found = rw.choose_model(models, data, ["death.p", "move.p"], start=full, simulations=4000)
        >>> found.probability.to_series().round(2).to_dict()
        {'dying': 1.0, 'moving': 0.0}
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError('models must be a dict of two or more, such as {"plain": model, "sticky": other}.')
    defaults = dict(fit_abc.__kwdefaults__ or {})
    of_solver = {name: value for name, value in options.items() if name not in defaults}
    defaults.update({name: value for name, value in options.items() if name in defaults})
    # A study runs all the simulations. Each model has a pool of them, with their distances from the data.
    candidates = [(models[name], Statement(data, own)) for name, own in _free_of(models, free).items()]
    study = Study(candidates, of_solver, **defaults)
    pools = study.pools
    # A model's probability is its share of the importance weights of all simulations within one tolerance.
    everywhere = np.concatenate([pool.distances for pool in pools])
    # It is the distance that admits, from all models together, as many as their fits keep as `particles`.
    tolerance = everywhere[within(everywhere, study.schedule.particles * len(pools))].max()
    logs = [pool.log_weights(np.flatnonzero(pool.distances <= tolerance)) for pool in pools]
    weights = [np.exp(own - special.logsumexp(np.concatenate(logs))) for own in logs]
    chance, squares = (np.array([(own**power).sum() for own in weights]) for power in (1, 2))
    # The Monte Carlo error of a ratio of weighted sums, by the delta method.
    se = np.sqrt(squares * (1 - chance) ** 2 + (squares.sum() - squares) * chance**2)
    fits = [study.posterior(pool) for pool in pools]
    labels = xr.DataArray([str(name) for name in models], dims="model", name="model")
    result = xr.concat([fit[["estimate", "lower", "upper"]] for fit, _ in fits], labels, join="outer")
    result = result.assign(probability=("model", chance), probability_se=("model", se)).drop_attrs(deep=False)
    best = int(chance.argmax())
    _, of_best = fits[best]
    notes = [f"In the model {list(models)[best]!r}: {note}" for note in of_best]
    return with_warnings(result.assign_attrs(method="abc", level=study.level, tolerance=float(tolerance)), notes)


def _free_of(models: Mapping[str, Model | Equation], free: Names | Mapping[str, Names]) -> dict[str, Names]:
    """The free parameters of each model. Of one list, each takes those that it has, and those of the start."""
    if isinstance(free, Mapping):
        if set(free) != set(models):
            raise InputError(f"free must list the parameters of each of the models: {', '.join(map(str, models))}.")
        return {name: free[name] for name in models}
    known = parameter_names(models)
    for name in (names := names_in("free", free)):
        if name not in known and not is_start(name, None):
            raise unknown("parameter", name, sorted(known))
    return {key: [n for n in names if n in parameters(own) or n not in known] for key, own in models.items()}
