"""Elasticities ∂ ln y / ∂ ln p, by finite differences of second order in the logarithms.

A `Response` runs a model or an equation at each row of a table of parameters p, and gives the `mean` of a quantity y,
as an array (row, entry). An *entry* is one value of the quantity, at one time and place.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ..core.errors import InputError
from ..core.parameters import parameters, with_parameters
from ..core.progress import progress_bar
from .responses import Response

# A model's realisations come in this many batches, whose spread gives the errors.
BATCHES = 32
# Each stencil has two steps in ln p, and the weights of ln y at those and at p itself. The first that stays within
# the parameter's range is used.
_STENCILS = (
    ((-1, 1), (-0.5, 0.5, 0)),  # central
    ((-1, -2), (-2, 0.5, 1.5)),  # backward
    ((1, 2), (2, -0.5, -1.5)),  # forward
)


def elasticities(
    response: Response, names: Sequence[str], step: float, realisations: int, level: float, seed: int, show: bool | None
) -> tuple[xr.Dataset, list[str]]:
    """A Dataset of the quantity's `mean` and its `elasticity` to each of the named parameters, and any warnings.

    `step` is the change in ln p. A stochastic model's `realisations` are split into batches, which give standard errors
    and intervals of the confidence `level`. `show` says whether to show a progress bar.
    """
    rows, weights = _stencil(response.model, names, step)
    batches = BATCHES if response.is_random else 1
    seeds, means = np.random.default_rng(seed).integers(2**62, size=batches), []
    with progress_bar(" batches", show if response.is_random else False, total=batches) as bar:
        for own in seeds:
            means.append(response.at(rows, realisations // BATCHES, int(own)).mean)
            bar.update()
    values = np.array(means)  # by batch, row of parameters, and entry of the quantity
    mean = values.mean(axis=0)
    # A logarithm needs a quantity that keeps its sign, and is not lost in the solver's error.
    defined = (mean * mean[0] > 0).all(axis=0) & ~response.is_faint(mean[0])
    safe = np.where(defined, mean, np.nan)
    # (parameter, row) @ (row, entry). The first row is the model's own.
    slopes = weights @ np.log(safe / safe[0])
    # `labelled` gives flat entries the quantity's dimensions, after one for any parameters that are named.
    result = xr.Dataset({"mean": response.labelled(mean[0]), "elasticity": response.labelled(slopes, list(names))})
    if response.is_random:
        # To first order, the error of ln y is the relative error of y.
        se = (weights @ (values / safe - values[:, :1] / safe[0])).std(axis=0, ddof=1) / math.sqrt(BATCHES)
        margin = stats.t.ppf((1 + level) / 2, BATCHES - 1) * se
        for name, own in {"se": se, "lower": slopes - margin, "upper": slopes + margin}.items():
            result[f"elasticity_{name}"] = response.labelled(own, list(names))
    if defined.any():
        return result, []
    return result, [f"The {response.quantity} is 0, undefined or changes its sign, so it has no elasticities."]


def _stencil(model: object, names: Sequence[str], step: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows to run, of which the first is the model's own, and the weights (parameter, row) that give the slopes."""
    base = {name: float(parameters(model)[name]) for name in names}
    rows, weights = [base], np.zeros((len(names), 1 + 2 * len(names)))
    for k, name in enumerate(names):
        refusals = []
        for steps, own in _STENCILS:
            changed = [base | {name: base[name] * math.exp(n * step)} for n in steps]
            try:
                # The copies are made only to see whether the model refuses these values.
                for row in changed:
                    with_parameters(model, row)
            except InputError as error:
                refusals.append(error)
                continue
            weights[k, [len(rows), len(rows) + 1, 0]] = np.divide(own, step)
            rows += changed
            break
        else:
            raise InputError(f"{name} can be neither raised nor lowered. Leave it out of free. {refusals[0]}")
    return pd.DataFrame(rows), weights
