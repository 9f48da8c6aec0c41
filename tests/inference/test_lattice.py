"""A lattice model's own parameters, fitted to its ensembles."""

import numpy as np
import pytest

import rwjax as rw

pytestmark = pytest.mark.slow
START = rw.Block(x=(-10, 10))


def model(sites, **move):
    lattice = rw.Lattice((sites, 51), origin=(-(sites // 2), 0), boundary=("reflecting", "periodic"))
    return rw.LatticeModel(lattice, move=rw.Move(**move))


@pytest.mark.parametrize(("bias", "adhesion"), [(0.5, 0.0), (0.0, 0.5), (0.0, -0.75)])
def test_bias_and_adhesion_are_recovered_to_the_error_of_mean_field(bias, adhesion):
    runs = rw.simulate(model(201, p=1, bias=(bias, 0), adhesion=adhesion), START, [50, 100, 200], realisations=400)
    guess = model(201, p=1, bias=(0, 0), adhesion=0).continuum()
    result = rw.fit(guess, runs, ["move.bias.x", "move.adhesion"], start=START, refine=2, profiles=False)
    assert result.converged
    # Mean field ignores that neighbouring sites are correlated; docs/fitting.md gives the errors that follow.
    assert np.all(abs(result.estimate - [bias, adhesion]) < 0.02)


def test_only_a_product_of_p_and_the_spacing_is_identifiable():
    runs = rw.simulate(model(61, p=0.5), START, [20, 60], realisations=100)
    with pytest.warns(UserWarning, match=r"(?s)move.p is not identifiable.*spacing is not identifiable"):
        result = rw.fit(model(61, p=0.3).continuum(), runs, ["move.p", "spacing"], start=START, refine=2)
    p, spacing = result.estimate.values
    assert p * spacing**2 == pytest.approx(0.5, rel=0.05)
    assert not result.identifiable.any()
    assert (result.lower[0], result.upper[0], result.upper[1]) == (0, 1, np.inf)
    # p cannot exceed 1, which does limit the spacing from below.
    assert float(result.lower[1]) == pytest.approx(0.5**0.5, rel=0.05)
