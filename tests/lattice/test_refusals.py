import numpy as np
import pytest

import rwjax as rw

LATTICE = rw.Lattice((9, 5))
MODEL = rw.LatticeModel(LATTICE, move=rw.Move(1.0))
ANY = rw.Uniform(density=0.5)


def model(**keys):
    return rw.LatticeModel(LATTICE, **keys)


def run(model=MODEL, start=ANY, times=(1,), **keys):
    return rw.simulate(model, start, times, **keys)


REFUSALS = {
    "Did you mean 'move.adhesion'": lambda: run(sweep={"move.adhesoin": [0.1]}),
    "Did you mean 'periodic'": lambda: rw.Lattice(5, boundary="periodc"),
    "Did you mean 'continuous'": lambda: model(clock="continous"),
    "can reach 1.2.*Lower move.p": lambda: model(move=rw.Move(1.2)),
    "can reach 1.5.*Lower birth.p": lambda: model(birth=rw.Birth(1.5), exclusion=False),
    "can reach 1.1.*'agent -> empty'": lambda: model(
        death=rw.Death(0.5), rules=rw.Rule("agent -> empty", 0.6, phase="death")
    ),
    "Lower move.p or the repulsion": lambda: model(move=rw.Move(1.0, bias=(0.9, 0), adhesion=-0.9)),
    "can reach 2": lambda: run(sweep={"move.p": [0.5, 2]}),
    "Move.p must be finite and at least 0": lambda: rw.Move(-0.1),
    "bias has 3 numbers": lambda: model(move=rw.Move(bias=(0, 0, 0))),
    "adhesion needs exclusion": lambda: model(move=rw.Move(adhesion=0.5), exclusion=False),
    "crowding needs exclusion to be false": lambda: model(death=rw.Death(crowding=0.1)),
    "reads a neighbouring site": lambda: model(rules=[rw.Rule("agent + agent -> agent + empty", 1)], exclusion=False),
    "move takes Move": lambda: model(move=0.5),
    "Did you mean 'fox'": lambda: model(species=("fox", "hare"), rules=[rw.Rule("foxx -> hare", 0.1)]),
    "Cannot read the rule": lambda: rw.Rule("a + b", 0.1),
    "cannot name a species": lambda: model(species=("empty",)),
    "reaches outside": lambda: run(start=rw.Block(x=(-10, 3))),
    "is not a site": lambda: run(start=rw.Positions([[0.4, 1]])),
    "two agents on one site": lambda: run(start=rw.Positions([[1, 1], [1, 1]])),
    "density reaches 1.5": lambda: run(start=[ANY, rw.Block(x=(0, 1))]),
    "only 10 sites": lambda: run(start=rw.Block(x=(0, 1), count=11)),
    "covers no site": lambda: run(start=rw.Block(x=(0.2, 0.4))),
    "x along the first axis": lambda: run(start=rw.Density(np.zeros((5, 9)))),
    "no multiple of the time_step": lambda: run(times=[0, 2.5]),
    "times must increase": lambda: run(times=[2, 1]),
    "GB of memory": lambda: run(rw.LatticeModel(rw.Lattice((10**6, 10**6)))),
    "events": lambda: run(model(move=rw.Move(1e9), clock="continuous")),
    "absorbing side": lambda: run(observe=rw.observe.Exits()),
    "realisations must be": lambda: run(realisations=0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(rw.InputError, match=message):
        REFUSALS[message]()


def test_what_only_looks_too_likely_is_accepted():
    exclusive = [rw.Rule("agent + agent -> agent + empty", 1.0), rw.Rule("agent + empty -> agent + agent", 1.0)]
    assert len(model(rules=exclusive, move=rw.Move(1.0, adhesion=-1.0)).entries()) == 4
    assert rw.parameters(model(move=rw.Move(25.0), clock="continuous"))["move.p"] == 25
