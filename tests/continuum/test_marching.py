"""The plain loop of the explicit methods, against diffrax's, which a solve in reverse mode uses."""

import dataclasses

import jax
import numpy as np
import pytest

import rwjax as rw
from rwjax.continuum.stepping import Stepping, advance

TIMES = np.array([0, 0.5, 2, 3])
FISHER = rw.equations.FisherKPP(rw.Domain(x=(0, 10)), diffusivity=1.0, growth_rate=0.5)
# It diverges at time 1.
BLOWING_UP = rw.equations.CustomODE(lambda u: u**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "start", "stepping", "finishes"),
    [
        (FISHER, rw.Block(x=(0, 2)), Stepping("explicit"), True),
        (FISHER, rw.Block(x=(0, 2)), Stepping("stabilised"), True),
        (FISHER, rw.Block(x=(0, 2)), Stepping("explicit", max_steps=30), False),
        (BLOWING_UP, 1.0, Stepping("explicit"), False),
    ],
)
def test_it_takes_the_steps_of_diffrax_and_stops_where_that_does(equation, start, stepping, finishes):
    with jax.enable_x64(True):
        system = equation.discretise(start, TIMES, **({"cells": 40} if equation is FISHER else {}))
        plain = jax.device_get(advance(system, TIMES, stepping))
        other = jax.device_get(advance(system, TIMES, dataclasses.replace(stepping, differentiate="reverse")))
    assert (plain.finished, other.finished, plain.steps) == (finishes, finishes, other.steps)
    np.testing.assert_allclose(plain.times, other.times, rtol=1e-9)
    reached = np.flatnonzero(np.isfinite(plain.times))[: None if equation is FISHER else -1]
    np.testing.assert_allclose(jax.tree.leaves(plain.rows(reached)), jax.tree.leaves(other.rows(reached)), atol=1e-9)


def test_the_rate_is_traced_once(monkeypatch):
    system, traces = FISHER.discretise(rw.Block(x=(0, 2)), TIMES, cells=13), []
    rate = type(system).rate
    monkeypatch.setattr(type(system), "rate", lambda *arguments: traces.append(None) or rate(*arguments))
    jax.eval_shape(lambda own: advance(own, TIMES, Stepping("explicit")), system)
    assert len(traces) == 1
