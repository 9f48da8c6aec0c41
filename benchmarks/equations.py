"""The continuum limit of the agent model `nutrient`, beside a SciPy version that is at least as accurate."""

import functools
import itertools

import numpy as np

import rwjax as rw

from .agents.models import nutrient
from .harness import Row, first_calls, race
from .peers import nutrient_scipy

# The peer's Gauss points, method and tolerance for a solution that counts as exact, and those that it may choose from.
_FINEST = 16, "RK45", 1e-10
_POINTS, _METHODS, _TOLERANCES = range(6, 11), ("RK23", "RK45", "DOP853"), (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# The two solve the same equation if their profiles are this close.
_AGREEMENT = 1e-3

_FIRST_SOLVE = """
import sys, time, pandas, sympy, xarray, rwjax as rw
from benchmarks.agents.models import nutrient
study = nutrient()
fisher = rw.equations.FisherKPP(rw.Domain(x=(0, 151)), diffusivity=0.25, growth_rate=0.1)
equation = study.model.continuum() if sys.argv[1] == "nutrient" else fisher
began = time.perf_counter()
rw.solve(equation, study.start, study.times)
open(sys.argv[2], "w").write(str(time.perf_counter() - began))
"""


def run(quick: bool) -> list[Row]:
    study = nutrient()
    equation, times = study.model.continuum(), np.asarray(study.times, float)
    exact = nutrient_scipy.profile(times, *_FINEST)

    def ours() -> np.ndarray:
        return rw.solve(equation, study.start, times).profile.values

    def error(profile: np.ndarray) -> float:
        return float(np.abs(profile - exact).max())

    if (own := error(ours())) > _AGREEMENT:
        raise SystemExit(f"nutrient: the derived equation and the peer disagree, by up to {own:.4g}.")
    jobs = {"ours": ours}
    for method in _METHODS:
        choices = itertools.product(_POINTS, [method], _TOLERANCES)
        points, _, rtol = next(choice for choice in choices if error(nutrient_scipy.profile(times, *choice)) <= own)
        name = f"SciPy's {method}, {points} Gauss points"
        jobs[name] = functools.partial(nutrient_scipy.profile, times, points, method, rtol)
    timed = race(jobs, 1 if quick else 7)
    peer = min(jobs.keys() - {"ours"}, key=lambda name: timed[name].seconds)
    first = first_calls(_FIRST_SOLVE, ["nutrient", "Fisher-KPP"], 1 if quick else 2)
    return [
        Row("The equation of `nutrient`, warm", timed["ours"].seconds, "s", peer, timed[peer].seconds),
        Row("Largest error of its profile", 100 * own, "%", peer, 100 * error(timed[peer].result)),
        Row("Its first solve", first["nutrient"], "s", "that of Fisher-KPP", first["Fisher-KPP"]),
    ]
