"""A family's own observables also serve a model with a schedule."""

import rwjax as rw

RATE = rw.Schedule({0: 1.0, 1: 2.0})


def test_discs_have_their_radius():
    model = rw.HardDiscModel(rw.Domain(x=(0, 9)), radius=0.5, step=0.2, rate=RATE)
    runs = rw.simulate(model, rw.Uniform(count=2), [2], realisations=1, observe=rw.observe.Snapshots())
    assert runs["snapshot_radius"].item() == 0.5


def test_each_node_of_a_network_has_one_state():
    model = rw.NetworkModel([(0, 1), (1, 2)], infection=RATE, recovery=0.5)
    runs = rw.simulate(model, [0], [2], realisations=4, observe=[rw.observe.Density(), rw.observe.Snapshots()])
    assert (runs["density"].sum("species") == 1).all() and runs["snapshot_species"].sizes["node"] == 3
