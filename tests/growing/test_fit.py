import pytest

import rwjax as rw

pytestmark = pytest.mark.slow
START = rw.Block(x=(0, 30))


def tissue(p, growth_rate):
    cells = rw.LatticeModel(rw.Lattice((100, 10), origin=(0.5, 0)), move=rw.Move(p))
    return rw.GrowingModel(cells, growth_rate=growth_rate, law="linear")


def test_a_fit_recovers_the_motility_and_the_growth_rate():
    data = rw.solve(tissue(0.8, 0.004).continuum(), START, [50, 150, 250], refine=2)
    result = rw.fit(tissue(0.4, 0.002).continuum(), data, ["move.p", "growth_rate"], start=START, profiles=False)
    assert result.converged
    assert result.estimate.values == pytest.approx([0.8, 0.004], rel=0.01)
