"""Equations with closed forms, and data made from them without the solver."""

import numpy as np
import pandas as pd

import rwjax as rw

TIMES = np.arange(1.0, 21.0)
LOGISTIC = rw.equations.Logistic(growth_rate=0.2, capacity=100)
BOTH = ["growth_rate", "capacity"]
# u = a + b t, for which least squares has exact limits.
LINE = rw.equations.CustomODE(lambda b: b, parameters={"b": 1.0})


def logistic(growth_rate=0.4, capacity=200, start=10, times=TIMES):
    return capacity / (1 + (capacity / start - 1) * np.exp(-growth_rate * times))


def table(values, times=TIMES, **columns):
    return pd.DataFrame({"time": times, "value": values, **columns})


def noisy(values, sd, seed=0):
    return values + np.random.default_rng(seed).normal(0, sd, np.shape(values))
