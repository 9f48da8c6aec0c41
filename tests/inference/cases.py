"""Equations with closed forms, and data made from them without the solver."""

import numpy as np
import pandas as pd

import rwjax as rw
from rwjax.inference.likelihood import problem_of
from rwjax.inference.statement import Statement

TIMES = np.arange(1.0, 21.0)
LOGISTIC = rw.equations.Logistic(growth_rate=0.2, capacity=100)
BOTH = ["growth_rate", "capacity"]
# u = a + b t, for which least squares has exact limits.
LINE = rw.equations.CustomODE(lambda b: b, parameters={"b": 1.0})


def logistic(growth_rate=0.4, capacity=200, start=10, times=TIMES):
    return capacity / (1 + (capacity / start - 1) * np.exp(-growth_rate * times))


def table(values, times=TIMES, **columns):
    return pd.DataFrame({"time": times, "value": values, **columns})


def problem_for(equation, data, free, differentiate="reverse", **keywords):
    """What `fit` binds, from its keywords."""
    stated = {name: keywords.pop(name) for name in Statement._fields if name in keywords}
    return problem_of(equation, Statement(data, free, **stated), keywords, differentiate)


def noisy(values, sd, seed=0):
    return values + np.random.default_rng(seed).normal(0, sd, np.shape(values))


def line_data():
    return table(noisy(10 + 1.5 * TIMES[:8], 2), TIMES[:8])


def line_posterior(sd, means, sds):
    """The means and standard deviations of a and b, given `line_data` and normal priors."""
    design = np.column_stack([np.ones(8), TIMES[:8]]) / sd
    covariance = np.linalg.inv(design.T @ design + np.diag(np.power(sds, -2.0)))
    mean = covariance @ (design.T @ line_data().value / sd + np.multiply(means, np.power(sds, -2.0)))
    return mean, np.sqrt(covariance.diagonal())


def require_match(result, means, sds):
    """The draws have these means and standard deviations, within four standard errors."""
    draws, size = result["sample"].values.reshape(-1, len(means)), result.effective_size.values
    assert size.min() > 100
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - means) / sds, 4 / np.sqrt(size))
    np.testing.assert_array_less(np.abs(draws.std(axis=0) / sds - 1), 4 / np.sqrt(size))
