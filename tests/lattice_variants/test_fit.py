import numpy as np
import pytest

import rwjax as rw

pytestmark = pytest.mark.slow
START = rw.Block(x=(0, 19), density=0.6)


def ground(p, chemotaxis):
    move = rw.Move(rw.Field(lambda x, y: 0.7 + 0.3 * np.cos(x / 10), scale=p), chemotaxis=chemotaxis)
    return rw.LatticeModel(rw.Lattice((60, 20)), move=move, signal=rw.Field(lambda x, y: np.sin(x / 15)))


def test_a_fit_to_an_ensemble_recovers_the_scale_of_a_field_and_the_chemotaxis():
    runs = rw.simulate(ground(0.8, 2.0), START, [100, 300], realisations=1000, observe=rw.observe.Profile())
    free = ["move.p.scale", "move.chemotaxis"]
    result = rw.fit(ground(0.4, 0.0).continuum(), runs, free, start=START, profiles=False)
    assert result.converged
    # Mean field ignores that neighbouring sites are correlated, which is allowed 2%.
    assert np.all(abs(result.estimate - [0.8, 2.0]) < 4 * result.se + 0.02 * np.array([0.8, 2.0]))
    assert np.all(result.se < 0.02 * result.estimate)
