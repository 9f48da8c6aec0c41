import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rwjax as rw
from rwjax.core.parameters import parameter_range
from rwjax.lattice.equations.mean_field import MeanField, Means
from rwjax.lattice.patterns import Pattern
from rwjax.lattice.totals import total_in_any_configuration
from rwjax.space.sites.neighbourhoods import Neighbourhood
from tests.lattice import oracle
from tests.lattice_rules.cases import LEFT, PUSH, STICKY
from tests.lattice_variants.test_scenarios import built

PLATE = rw.Lattice((9, 9))
HEXAGONS = rw.Lattice((8, 8), geometry="hexagonal")


def model(lattice=PLATE, **keys):
    return rw.LatticeModel(lattice, **keys)


@pytest.mark.parametrize("lattice", [rw.Lattice(9), PLATE, HEXAGONS, rw.Lattice((3, 3, 3))])
@pytest.mark.parametrize("radius", [1, 2, 3])
def test_a_neighbourhood_is_what_so_many_steps_reach(lattice, radius):
    for shape in ["von-neumann"] if lattice.hexagonal else ["von-neumann", "moore"]:
        steps = Neighbourhood(radius, shape).steps(lattice)
        assert sorted(map(tuple, steps.tolist())) == sorted(oracle.within(lattice, radius, shape))


def test_the_table_says_what_was_stated():
    stated = model(
        rw.Lattice(7),
        move=rw.Move(0.8, bias=0.5, radius=2, neighbours=rw.Neighbours([1, 0.5, 0.1])),
        rules=rw.Rule(PUSH, 0.3),
    )
    acts = oracle.acts(stated, stated.entries(), (0, 0, 0, 1, 1, 0, 0), 1, 3)
    found = [(round(weight, 9), oracle.changed(stated, (0, 0, 0, 1, 1, 0, 0), changes)) for weight, changes in acts]
    assert sorted(found) == [
        (0.05, (0, 0, 1, 0, 1, 0, 0)),
        (0.05, (0, 1, 0, 0, 1, 0, 0)),
        (0.15, (0, 0, 0, 0, 1, 1, 0)),
        (0.15, (0, 0, 0, 0, 1, 1, 0)),
    ]


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=3, max_size=5).filter(lambda line: line[0][0])
)
def test_journeys_end_on_different_occupied_sites_and_lose_nobody_needlessly(line):
    pattern = Pattern(*line[0], *line[1], further=tuple(line[2:]))
    ends = [end for end in pattern.journeys.values() if end is not None]
    assert len(set(ends)) == len(ends) and all(pattern.after[end] for end in ends)
    assert len(ends) == min(np.count_nonzero(pattern.before), np.count_nonzero(pattern.after))


@given(st.lists(st.floats(0, 4), min_size=3, max_size=3), st.floats(-1, 1), st.floats(-1, 1), st.floats(0, 2))
def test_the_largest_total_is_that_of_the_worst_configuration(response, bias, adhesion, push):
    line = rw.LatticeModel(
        rw.Lattice(5),
        move=rw.Move(2.0, bias=bias, adhesion=adhesion, neighbours=rw.Neighbours(response)),
        rules=rw.Rule(PUSH, push, phase="move"),
        clock="continuous",
    )
    states = [(a, b, 1, c, d) for a, b, c, d in np.ndindex(2, 2, 2, 2)]
    worst = max(sum(weight for weight, _ in oracle.acts(line, line.entries(), state, 1, 2)) for state in states)
    assert total_in_any_configuration(line.entries(), line.lattice, 1) == pytest.approx(worst, abs=1e-12)


def test_a_table_alone_gives_the_equations():
    stated = model(move=rw.Move(1.0, neighbours=STICKY), source=rw.Source(0.1, where=LEFT))
    alone, named = (MeanField(m).discretise([], np.ones(1)) for m in (stated.table(specialise=True), stated))
    y = Means(np.random.default_rng(0).random((1, 9, 9)))
    np.testing.assert_array_equal(alone.rate(0.0, y).u, named.rate(0.0, y).u)


def test_responses_and_sources_are_parameters_by_name():
    crowded = rw.Neighbours(lambda c, power: 1 - c**power, parameters={"power": 2})
    stated = model(
        move=rw.Move(1.0, neighbours=STICKY),
        birth=rw.Birth(0.1, neighbours=crowded),
        source=rw.Source(0.1, where=rw.Disc((4, 4), 2)),
    )
    responses = {f"move.neighbours.response.{k}": 0.5**k for k in range(5)}
    others = {"move.p": 1, "move.adhesion": 0, "birth.p": 0.1, "birth.neighbours.power": 2, "source.p": 0.1}
    assert rw.parameters(stated) == responses | others
    assert parameter_range(stated, "move.neighbours.response.2").lower == 0
    changed = rw.with_parameters(stated, {"move.neighbours.response.1": 0.7, "birth.neighbours.power": 1})
    move, birth, _ = changed.entries(specialise=True)
    assert move.response.factors[1] == 0.7 and birth.response.factors == (1, 0.75, 0.5, 0.25, 0)


REFUSALS = {
    "move.neighbours.response has 3 numbers.*Give 5": lambda: model(move=rw.Move(neighbours=rw.Neighbours([1, 1, 1]))),
    "rules.push.neighbours.response has 5 .*Give 7": lambda: model(
        HEXAGONS, rules=rw.Rule(PUSH, 1, name="push", neighbours=STICKY)
    ),
    "list of numbers that are finite and at least 0": lambda: rw.Neighbours([1, -1]),
    "but it is -0.5 at the occupied fraction 3/4": lambda: model(
        death=rw.Death(0.1, neighbours=rw.Neighbours(lambda c: 1 - 2 * c))
    ),
    "function of birth.neighbours.*At 0 it failed": lambda: model(
        birth=rw.Birth(0.1, neighbours=rw.Neighbours(lambda c: 1 / c))
    ),
    "for a response that is a function": lambda: rw.Neighbours([1, 1], parameters={"q": 1}),
    "parameters.q must be one finite number, not 'x'": lambda: rw.Neighbours(abs, parameters={"q": "x"}),
    "neighbours takes Neighbours": lambda: rw.Move(neighbours=[1, 0.5]),
    "Did you mean 'agent'": lambda: model(move=rw.Move(neighbours=rw.Neighbours(abs, species="agnet"))),
    "Did you mean 'moore'": lambda: rw.Neighbours(abs, shape="more"),
    "move.neighbours counts occupied sites": lambda: model(move=rw.Move(neighbours=STICKY), exclusion=False),
    "can reach 1.5,.*Lower move.p or neighbours.response": lambda: model(
        move=rw.Move(neighbours=rw.Neighbours([1, 2, 1, 1, 1]))
    ),
    "can reach 1.2,.*the p of 'agent . agent": lambda: model(move=rw.Move(0.5), rules=rw.Rule(PUSH, 1.2, phase="move")),
    "gaining an agent can reach 1.2,.*Lower source.p": lambda: model(species=("a", "b"), source=rw.Source(0.6)),
    "from 1 to 5": lambda: rw.Rule("a + a + a + a + a + a -> a + a + a + a + a + b", 1),
    "periodic y axis.*at least 3 sites": lambda: model(rw.Lattice((9, 2), boundary="periodic"), rules=rw.Rule(PUSH, 1)),
    "birth.radius = 3 reaches round": lambda: model(rw.Lattice(3, boundary="periodic"), birth=rw.Birth(1, radius=3)),
    "Birth.radius must be a whole number": lambda: rw.Birth(0.1, radius=1.5),
    "move.radius = 1000000000 covers more": lambda: model(move=rw.Move(radius=10**9)),
    "move.neighbours.radius = 8 covers more": lambda: model(move=rw.Move(neighbours=rw.Neighbours(abs, radius=8))),
    "birth.shape cannot be 'moore'": lambda: model(HEXAGONS, birth=rw.Birth(0.1, shape="moore")),
    "use neighbours": lambda: model(move=rw.Move(adhesion=0.5, radius=2)),
    "probability negative": lambda: model(move=rw.Move(bias=(1, 1), shape="moore")),
    "Source.where takes a Block": lambda: rw.Source(0.1, where=[0, 1]),
    "source.where takes no density": lambda: model(source=rw.Source(0.1, where=rw.Block(x=(0, 1), density=0.5))),
    "source.where covers no site": lambda: model(source=rw.Source(0.1, where=rw.Block(x=(20, 21)))),
    "covers only obstacles": lambda: model(rw.Lattice(5, obstacles=LEFT), source=rw.Source(0.1, where=LEFT)),
    "events": lambda: rw.simulate(model(source=rw.Source(1e8), clock="continuous"), [], [1]),
    "A rule reads 9 sites": lambda: model(move=rw.Move(neighbours=rw.Neighbours(abs, shape="moore"))).pair(),
    "Remove the source": lambda: rw.GrowingModel(model(source=rw.Source(0.1)), growth_rate=0.1),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(rw.InputError, match=message):
        REFUSALS[message]()


SCENARIO = """
[model]
kind = "lattice"
shape = [6, 6]
species = ["a", "b"]
move = { p = 0.5, radius = 2, shape = "Von Neumann", neighbours = { response = [1, 0.5, 0.5, 0, 0], species = "b" } }
birth.a = { p = 0.1, shape = "Moore" }
death = { p = 0.1, neighbours = { response = [0, 0, 0, 0, 1, 1, 1, 1, 1], shape = "moore", radius = 1 } }
rules = { rule = "a + b + empty -> empty + a + b", p = 0.2, neighbours.response = [1, 1, 1, 1, 2] }
source.a = { p = 0.3, x = [0, 0] }
source.b = { p = 0.2, centre = [3, 3], radius = 1 }

[start.a]
density = 0

[run]
times = [1]
"""


def test_a_scenario_states_the_same_model(tmp_path):
    expected = rw.LatticeModel(
        rw.Lattice((6, 6)),
        species=("a", "b"),
        move=rw.Move(0.5, radius=2, neighbours=rw.Neighbours([1, 0.5, 0.5, 0, 0], species="b")),
        birth={"a": rw.Birth(0.1, shape="moore")},
        death=rw.Death(0.1, neighbours=rw.Neighbours([0] * 4 + [1] * 5, shape="moore")),
        rules=rw.Rule("a + b + empty -> empty + a + b", 0.2, neighbours=rw.Neighbours([1, 1, 1, 1, 2])),
        source={"a": rw.Source(0.3, where=LEFT), "b": rw.Source(0.2, where=rw.Disc((3, 3), 1))},
    )
    assert eqx.tree_equal(built(tmp_path, SCENARIO), expected)
    assert not eqx.tree_equal(built(tmp_path, SCENARIO.replace("3], radius = 1", "3], radius = 2")), expected)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.5, 0, 0]", "0.5]", "move.neighbours.response has 3 numbers"),
        ("0.5, 0, 0]", "0.5, 0, -1]", "model.move: neighbours.response must be"),
        ("neighbours.response", "neighbours.respones", "Did you mean 'response'"),
        ("p = 0.5, radius = 2", "p = 0.5, radius = 0", "model.move.radius must be"),
        ("centre = [3, 3], ", "", "model.source.b: A source is a block"),
        ("p = 0.3, x", "p = -0.3, x", "model.source.a.p must be"),
        ("x = [0, 0]", "x = [9, 9]", "source.a.where covers no site"),
    ],
)
def test_bad_keys_are_refused(tmp_path, old, new, words):
    with pytest.raises(rw.InputError, match=words):
        built(tmp_path, SCENARIO.replace(old, new))
