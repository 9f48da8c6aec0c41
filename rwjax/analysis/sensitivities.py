"""`sensitivity`: which parameters matter to a quantity, over whole ranges or near their present values."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import xarray as xr

from ..continuum.equation import Equation
from ..core.errors import InputError, choice, confidence_level, positive_number, whole_number
from ..core.parameters import parameters
from ..core.times import saved_times
from ..core.types import StartT
from ..ensemble.process import Model
from ..inference.posterior import with_warnings
from ..inference.priors import Priors
from ..inference.statement import names_in
from . import elasticities, sobol
from .responses import Response
from .results import described

_SAMPLES = 256
# A model's realisations at each point: of the many of Sobol's method, and of the few of an elasticity.
_FEW_REALISATIONS, _MANY_REALISATIONS = 8, 1024
# The steps in the logarithm of a parameter. That of a model must stand out from chance, and an equation's from the
# error of its solver, whose tolerance is tightened for it.
_MODEL_STEP, _EQUATION_STEP, _TOLERANCE = 0.1, 0.01, 1e-8
_ABOUT = {
    "mean": "mean of the quantity",
    "variance": "variance of the expected quantity over the ranges",
    "first_order": "share of that variance that a parameter makes by itself",
    "total_order": "share of that variance in which a parameter takes part",
    "chance": "share of the variance of single realisations that is the model's own randomness",
    "elasticity": "relative change of the quantity over that of a parameter",
    "elasticity_se": "standard error of the elasticity",
}


def sensitivity(
    model: Model[StartT] | Equation[StartT],
    start: StartT,
    times: Sequence[float] | np.ndarray,
    ranges: Priors | None = None,
    *,
    quantity: str | None = None,
    samples: int | None = None,
    free: str | Sequence[str] | None = None,
    step: float | None = None,
    realisations: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
    **options: object,
) -> xr.Dataset:
    """Which parameters matter to a quantity: its Sobol indices over `ranges` or, without those, its elasticities.

    The first-order Sobol index of a parameter is the share of the quantity's variance that it makes by itself, and the
    total-order index adds its interactions with the others. For a stochastic model they are those of the expected
    quantity: the model's own randomness is taken out of the estimates, and its share is reported as `chance`.

    An elasticity is ∂ ln y / ∂ ln p at the present values: the per cent by which the quantity changes for each per cent
    of a parameter.

    Args:
        model: A stochastic model or an equation.
        start: The state at time 0.
        times: When the quantity is read, in the model's unit of time.
        ranges: For each of some [parameters][rwjax.parameters], its (low, high) ends, or any distribution that a prior
            of [`fit_abc`][rwjax.fit_abc] may be, such as `("log-uniform", 0.01, 1)`. They vary independently, and the
            others keep their values.
        quantity: A variable of the result of [`simulate`][rwjax.simulate] or [`solve`][rwjax.solve]. By default the
            population or, if that is not observed, the first.
        samples: With ranges, a power of 2 from 64 up; by default 256. Each takes 2 more runs than there are ranges.
        free: Without ranges, the parameters whose elasticities are wanted. By default all that are not 0.
        step: Without ranges, the relative change of a parameter to either side: by default 0.01 for an equation, and
            0.1 for a model. The error that it makes is in proportion to its square, and is not in the intervals.
        realisations: For a model, the size of each run. With ranges it is even, at least 4, and by default 8. Without
            them it is a multiple of 32, and by default 1,024.
        level: The confidence of the intervals.
        seed: The seed of the samples and of the ensembles.
        progress: Whether to show a progress bar. By default only in a terminal or a notebook.
        **options: The options of `solve` for an equation. For a model, `observe` and the options of `simulate` that say
            how it runs, such as `executor`.

    Returns:
        A Dataset by `parameter`, `time` and the quantity's other dimensions. With ranges it has `first_order` and
            `total_order`, each with the ends `_lower` and `_upper` of its confidence interval, and the quantity's
            `mean` and `variance`. An estimate may fall a little outside 0 to 1, and is NaN where the parameters are
            not seen to change the quantity. A model adds `chance`. Without ranges it has `mean` and `elasticity`, which
            is NaN where the quantity is 0 or lost in the solver's error, and for a model also
            `elasticity_se`, `_lower` and `_upper`.

    Examples:
        At first only the growth rate matters, and in the end only the capacity.

        >>> growth = rw.equations.Logistic(growth_rate=0.5, capacity=100)
        >>> ranges = {"growth_rate": (0.4, 0.6), "capacity": (80, 120)}
        >>> abs(rw.sensitivity(growth, 1, [2, 40], ranges, samples=128).total_order.values.round(1))
        array([[1., 0.],
               [0., 1.]])
        >>> rw.sensitivity(growth, 1, [2]).elasticity.values.round(2)
        array([[0.97],
               [0.02]])
    """
    general = cast("Model[object] | Equation[object]", model)
    # It runs the model at any parameters, reads the quantity, and gathers the warnings of solves in its `notes`.
    response = Response(general, start, saved_times(times), quantity, options)
    level = confidence_level(level)
    if realisations is not None and not response.is_random:
        raise InputError("An equation has no realisations. Remove that argument, or give the stochastic model.")
    seed = whole_number("seed", seed)
    if ranges is None:
        if samples is not None:
            raise InputError("samples is for Sobol indices, which need ranges. Give ranges, or remove samples.")
        # Either method splits its runs into `BATCHES`, whose spread gives the errors.
        usual = _MODEL_STEP if response.is_random else _EQUATION_STEP
        step = positive_number("step", usual if step is None else step)
        size = _multiple(realisations, _MANY_REALISATIONS, elasticities.BATCHES, elasticities.BATCHES)
        response.options = options if response.is_random else {"rtol": _TOLERANCE} | options
        result, notes = elasticities.elasticities(response, _free(model, free), step, size, level, seed, progress)
        result.attrs = {"method": "elasticity", "step": step}
    else:
        if free is not None or step is not None:
            raise InputError("free and step are for elasticities. With ranges, those say what varies, so remove them.")
        # Each point has two independent ensembles, which share its realisations and need at least 2 each.
        priors, size = sobol.distributions(model, ranges), _multiple(realisations, _FEW_REALISATIONS, 2, 4)
        samples = whole_number("samples", _SAMPLES if samples is None else samples, 2 * sobol.BATCHES, 2**20)
        if samples.bit_count() != 1:
            raise InputError(f"samples must be a power of 2, such as {2 ** samples.bit_length()}, not {samples}.")
        result, notes = sobol.sobol_indices(response, priors, samples, size, level, seed, progress)
        result["range"] = ("parameter", [prior.text for prior in priors])
        result.attrs = {"method": "sobol", "samples": samples}
    result.attrs |= {"quantity": response.quantity, "level": float(level), "seed": seed}
    result.attrs |= {"realisations": size} if response.is_random else {}
    # Hundreds of solves may each warn, so only the first three distinct warnings are passed on.
    return with_warnings(described(result, _ABOUT), [*notes, *list(dict.fromkeys(response.notes))[:3]])


def _multiple(realisations: int | None, usual: int, factor: int, least: int) -> int:
    size = whole_number("realisations", usual if realisations is None else realisations, least)
    if size % factor:
        raise InputError(f"realisations are split into {factor} equal parts. Use {size + -size % factor}, not {size}.")
    return size


def _free(model: object, free: str | Sequence[str] | None) -> list[str]:
    values = parameters(model)
    names = [name for name, value in values.items() if value] if free is None else list(names_in("free", free))
    for name in names:
        if not values[choice("parameter", name, values)]:
            raise InputError(f"{name} is 0, so it has no relative change. Give it a value, or give it a range.")
    if not names:
        raise InputError("There is no parameter to vary: none that is other than 0. Name some in the model.")
    return names
