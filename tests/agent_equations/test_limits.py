"""Ensembles approach their equations, each in its own limit and at its own order.

Each case takes a small number ε: the inverse of a population's size, the length of a step, or a ratio of rates. A
parameter carries it, so that nothing is compiled twice.
"""

from typing import NamedTuple

import numpy as np
import pytest

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Flow, Force, Meet, Move, Substance, When
from rwjax.observe import FirstTime, Mean, Total, Value
from rwjax.points import Gaussian

pytestmark = pytest.mark.slow("limits of agent models")
RING = rw.Domain(x=(0, 2 * np.pi), boundary="periodic")


class Case(NamedTuple):
    """The gap in the quantity `seen` at the time 1 is of some `order` in ε, which takes two `sizes`."""

    model: rw.AgentModel
    start: object  # a function of ε
    seen: object
    order: float
    sizes: tuple[float, float]
    realisations: int


def case(space, mechanisms, start, seen, order, sizes, realisations, **parts):
    model = rw.AgentModel(space, mechanisms, parameters={"eps": 1.0}, **parts)
    return Case(model, start, seen, order, sizes, realisations)


def many(eps):
    return round(1 / eps)


def of_many(*mechanisms, seen=None, realisations=400_000, **parts):
    return case(None, mechanisms, many, seen or Total("seen", "eps"), 1, (1 / 8, 1 / 32), realisations, **parts)


def of_steps(**steering):
    start = rw.Block(x=(0.5, 2.5), count=200)
    move = Move(steering.pop("rate", "2 / eps^2"), step="eps", **steering)
    return case(RING, [move], lambda _: start, Mean("seen", "cos(x)"), 2, (0.8, 0.4), 40_000)


def in_a_ring(*mechanisms, **parts):
    def start(eps):
        return rw.Block(x=(2, 4), count=many(eps))

    return case(RING, mechanisms, start, Total("seen", "eps * cos(x)"), 1, (1 / 4, 1 / 16), 100_000, **parts)


CASES = {
    "births and deaths": of_many(Birth(3), Death("2 * eps * population")),
    "meetings": of_many(Birth(2), Meet("2 * eps", kills=True)),
    "changes of a trait": of_many(
        Change("4 * eps * n", {"z": "z + uniform()"}),
        seen=Mean("seen", "z"),
        traits={"z": "uniform()"},
        crowds={"n": Crowd(weight="exp(-other(z))")},
    ),
    "a substance": of_many(
        Birth(2),
        Death("waste"),
        seen=Value("seen", "waste^2"),
        fields={"waste": Substance(0, reaction="-waste", source="eps")},
        time_step=0.001,
        realisations=40_000,
    ),
    "a when": of_many(
        Death("dose"),
        When("eps * population < 0.501", {"dose": 0.2}),
        seen=FirstTime("seen", "eps * population < 0.751"),
        variables={"dose": 4},
    ),
    "a rate in space": of_steps(rate="exp(-1.5 * cos(x)) / eps^2"),
    "a weight": of_steps(weight="exp(cos(x))"),
    "an acceptance": of_steps(accept="0.5 + 0.4 * cos(x)"),
    "a bias": of_steps(bias="-eps * sin(x)"),
    "a force and a flow": in_a_ring(Force("2 * eps * (2 - r)", 2), Flow(noise={"x": 0.5}), time_step=0.002),
    "a crowd by a kernel": in_a_ring(
        Move(20, step=0.1), Death("3 * eps * near"), crowds={"near": Crowd(Gaussian(0.7))}
    ),
    "exclusion": case(
        rw.Lattice((8, 8, 8), boundary="periodic"),
        [Move("1 / eps"), Birth("3 / (1 + touching)")],
        lambda _: rw.Uniform(density=0.15),
        Total("seen", 1),
        1,
        (1 / 20, 1 / 80),
        10_000,
        crowds={"touching": Crowd()},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_gap_closes_at_its_order(name):
    model, start, seen, order, sizes, realisations = CASES[name]
    gaps, errors = [], []
    for eps in sizes:
        own = rw.with_parameters(model, {"eps": eps})
        runs = rw.simulate(own, start(eps), [1], observe=seen, realisations=realisations, generator="wyrand")
        equation = own.mean_field(seen) if own.space is None else own.continuum(seen)
        gaps.append(runs.seen.item() - rw.solve(equation, start(eps), [1]).seen.item())
        errors.append(runs.seen_se.item() / abs(gaps[-1]))
    ratio = np.log(sizes[0] / sizes[1])
    measured, error = np.log(gaps[0] / gaps[1]) / ratio, np.hypot(*errors) / ratio
    print(f"{name}: gaps {gaps[0]:.3g} and {gaps[1]:.3g}, order {measured:.2f} ± {error:.2f}")
    # The next order in ε bends the line by this much at most, and the test is of use only if the noise is less.
    assert error < 0.15
    assert abs(measured - order) < 0.15 * order + 4 * error
