import pytest

import rwjax as rw
from tests.lattice import oracle
from tests.lattice.test_master_equation import snapshots
from tests.lattice_rules.cases import CASES

slow = pytest.mark.slow


def by_cost(*quick):
    return [name if name in quick else pytest.param(name, marks=slow) for name in CASES]


@pytest.mark.parametrize("name", by_cost("together, continuous"))
def test_the_distribution_of_states_is_the_master_equations(name):
    model, counts, time = CASES[name]
    samples = snapshots(model, counts, time)
    assert oracle.p_value(oracle.distribution_at(model, counts, time), samples) > 1e-4
    # The same samples tell the model from one whose every probability is a tenth less.
    less = {key: 0.9 * value for key, value in rw.parameters(model).items() if key.endswith((".p", ".p.scale"))}
    assert oracle.p_value(oracle.distribution_at(rw.with_parameters(model, less), counts, time), samples) < 1e-4
