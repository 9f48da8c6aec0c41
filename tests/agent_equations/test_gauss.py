"""A trait that never changes has a few Gauss nodes beside space, where that is safe."""

import math

import jax
import numpy as np
import pytest

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Move
from rwjax.observe import Histogram, Mean

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RING = rw.Domain(x=(0, 2 * math.pi), boundary="periodic")


def model(first, *mechanisms, **parts):
    return rw.AgentModel(RING, mechanisms, traits={"a": first}, parameters={"k": 1.0}, **parts)


@pytest.mark.parametrize(
    ("equation", "has_them"),
    [
        (model("k + uniform()", Death("a^2 / (1 + x)")).continuum(Mean("m", "a")), True),
        (model("2 * exp(k * normal())", Move("a", step=1)).continuum(), True),
        (model("uniform()", Death("exp(-100 * (a - 0.3)^2)")).continuum(), False),
        (model("uniform()", Death("a > 0.5")).continuum(), False),
        (model("uniform()", Death("1 / (0.01 + a)")).continuum(), False),
        (model("uniform()", Death("(a^3)^3")).continuum(), False),
        (model("uniform()", Death("n > 1"), crowds={"n": Crowd(weight="a")}).continuum(), False),
        (model("uniform()", Death("a"), Change(1, {"a": "a / 2"})).continuum(), False),
        (model("uniform()", Death("a")).continuum(Histogram("h", "a", bins=[0, 0.5, 1])), False),
        (model("uniform()", Death("a")).mean_field(), False),
        (model("x * uniform()", Death("a")).continuum(), False),
        (model("sqrt(uniform())", Death("a")).continuum(), False),
        (model("uniform() + uniform()", Death("a")).continuum(), False),
        (model("exponential()", Death("a")).continuum(), False),
    ],
)
def test_only_a_polynomial_in_one_smooth_draw_has_them(equation, has_them):
    assert equation._has_gauss_nodes({}) == has_them
    assert not equation._has_gauss_nodes({"trait_cells": 16})


@pytest.mark.slow
def test_selection_on_a_normal_trait_and_its_derivative():
    """With a = 3 + k Z, the population is the moment generating function of a."""
    equation, start = (
        model("3 + k * normal() / 2", Birth("a"), Move(1, step=1)).continuum(Mean("m", "a")),
        rw.Block(x=(0, 2), count=1),
    )
    found = rw.solve(equation, start, [2], cells=20)
    assert found.population.item() == pytest.approx(math.exp(6.5), rel=1e-4)
    assert found.m.item() == pytest.approx(3.5, rel=1e-4)

    def mean(k):
        own = rw.with_parameters(equation, {"k": k})
        return rw.integrate(own, start, [2], cells=20, method="explicit", differentiate="forward")["m"][0]

    assert jax.jacfwd(mean)(1.0) == pytest.approx(1.0, rel=1e-3)


@pytest.mark.slow
def test_each_agent_diffuses_by_its_own_trait():
    start = rw.Density(lambda x: 2 + np.cos(x))
    found = rw.solve(model("4 * uniform()", Move("a", step=1)).continuum(), start, [1], cells=200)
    np.testing.assert_allclose(found.profile[0], 2 + (1 - math.exp(-2)) / 2 * np.cos(found.x), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("best", [0, 0.5, 0.67])
def test_selection_that_is_too_strong_for_them_is_said(best):
    equation = model("uniform()", Death(f"k * (a - {best})^2")).continuum()

    def error(k):
        exact = math.sqrt(math.pi / k) / 2 * (math.erf(k**0.5 * best) + math.erf(k**0.5 * (1 - best)))
        found = rw.solve(rw.with_parameters(equation, {"k": k}), rw.Uniform(count=1), [1])
        return abs(found.population.item() / exact - 1)

    assert error(30) < 2e-3
    with pytest.warns(UserWarning, match="too strong for its 8 Gauss nodes.*trait_cells"):
        assert error(1000) > 0.02
