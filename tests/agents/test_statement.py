"""What an `AgentModel` refuses, when it is made and when it runs, and how it is printed."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Flow, Force, Meet, Move, Substance, When
from rwjax.agents.channels import Channels
from rwjax.observe import Concentration, Exits, FirstTime, Histogram, Mean, Profile, Snapshots, Total, Value
from rwjax.points import Gaussian, TopHat
from tests.agents.cases import CASES, LONGER
from tests.agents.test_engine import COLONY

LINE, SITES = rw.Domain(x=(0, 10)), rw.Lattice(10)
NAMES = {"parameters": {"growth": 1}, "traits": {"size": 1}, "variables": {"dose": 0}, "time_step": 0.1}


def model(*mechanisms, space=LINE, **parts):
    return rw.AgentModel(space, mechanisms, **NAMES | parts)


def run(observe=None, start=None, **parts):
    return rw.simulate(model(**parts), rw.Uniform(count=3) if start is None else start, [0], observe=observe)


REFUSED = {
    "Birth.rate is 'growth *', which cannot be used. Its syntax": lambda: Birth("growth *"),
    "mechanisms.0.rate is 'grwoth', which cannot be used. Unknown name 'grwoth'. Did you mean 'growth'?": lambda: model(
        Death("grwoth")
    ),
    "Unknown name 'y'": lambda: model(Death("y")),
    "uniform(...) is a draw": lambda: model(Death("uniform()")),
    "normal(...) is a draw": lambda: model(Flow({"size": "normal()"})),
    "'dx' is known only in": lambda: model(Change(1, {"size": "dx"})),
    "here(...) is known only in": lambda: model(Move("here(x)", 1)),
    "other(...) is known only for a pair": lambda: model(Death("other(size)")),
    "'size' is one agent's own": lambda: model(When("size > 1", {"dose": 1})),
    "'c' is not known here": lambda: model(crowds={"c": Crowd(weight="c")}),
    "Unknown species 'prey'": lambda: model(Death("count(prey)")),
    "traits.growth uses a name twice: 'growth' names a parameter too": lambda: model(traits={"growth": 1}),
    "'age' has a meaning of its own": lambda: model(traits={"age": 0}),
    "'r' is the distance, and a parameter too": lambda: model(Force("1 - r", 1), parameters={"r": 1}),
    "'cell size' cannot name a trait": lambda: model(traits={"cell size": 1}),
    "The trait 'b' has no value yet": lambda: model(traits={"a": "b", "b": 1}),
    "The substance 'f' has no value yet": lambda: model(fields={"f": Substance(1), "g": Substance("f")}),
    "Unknown trait in mechanisms.0.daughter: 'sise'": lambda: model(Birth(1, daughter={"sise": 1})),
    "Unknown variable in mechanisms.0: 'growth'": lambda: model(When("t > 1", {"growth": 0})),
    "Unknown species in mechanisms.0.to: 'b'": lambda: model(Change(1, to="b")),
    "needs a time_step": lambda: model(Flow({"size": 1}), time_step=None),
    "needs a step in a domain": lambda: model(Move(1)),
    "mechanisms.0.step needs a Domain": lambda: model(Move(1, 1), space=SITES),
    "well-mixed population has no places": lambda: model(Move(1), space=None),
    "no dispersal for it to steer": lambda: model(Birth(1, weight="x")),
    "2 entries for 1 axes": lambda: model(Move(1, 1, bias=(0, 1))),
    "is a Force, which needs a Domain": lambda: model(Force(1, 1), space=SITES),
    "on a lattice agents only jump": lambda: model(Flow({"x": 1}), space=SITES),
    "'c' has no gradient": lambda: model(Move(1, 1, bias="d_dx(c)"), crowds={"c": Crowd(TopHat(1))}),
    "'size' is neither": lambda: model(Move(1, 1, bias="d_dx(size)")),
    "radius counts steps on a lattice": lambda: model(crowds={"c": Crowd(radius=2)}),
    "Crowd.kernel cannot change": lambda: Crowd(Gaussian(rw.Schedule({0: 1, 1: 2}))),
    "Use those of rw.agents": lambda: model(rw.Move(1.0)),
    "parameters.growth must be one finite number": lambda: model(parameters={"growth": "1 + 1"}),
    "This Meet changes nothing": lambda: Meet(1),
    "holds no side": lambda: model(fields={"f": Substance(sides={"y": 1})}),
    "'all', which is overridden on every side by 'x'. Remove it": lambda: model(
        fields={"f": Substance(sides={"all": 1, "x": 0})}
    ),
    "'x', which is overridden on every side by 'x_low' and 'x_high'": lambda: model(
        fields={"f": Substance(sides={"x": 1, "x_low": 0, "x_high": 2})}
    ),
    "fields.f must be finite everywhere": lambda: run(fields={"f": rw.Field([1, np.nan])}),
    "fields.f.start must be at least 0": lambda: run(fields={"f": Substance([1, -1])}),
    "A field of 100,000,000,000 cells needs": lambda: run(fields={"f": Substance(cells=10**11)}),
    "A number alone starts a well-mixed population": lambda: run(start=5),
    "no places for a Block": lambda: run(start=rw.Block(), space=None),
    "A well-mixed start must be a whole number": lambda: run(start=2.5, space=None),
    "the trait 'mass', which the model does not have": lambda: run(start=rw.Positions([1], traits={"mass": [1]})),
    "The formula of 'm' is 'sise'": lambda: run(Mean("m", "sise")),
    "The formula of 'v' is 'size'": lambda: run(Value("v", "size")),
    "'t' is not known here": lambda: run(FirstTime("f", "x > t")),
    "Unknown field 'food'": lambda: run(Concentration("food")),
    "Exits needs a LatticeModel": lambda: run(Exits(), space=rw.Lattice(10, boundary="absorbing")),
    "agents have no positions": lambda: run(Profile(), 3, space=None),
    "increasing edges": lambda: Histogram("h", "x", 10),
    "Total needs an AgentModel": lambda: rw.simulate(rw.LatticeModel(SITES), rw.Block(), [0], observe=Total("n", 1)),
    "Events alone are exact": lambda: rw.check_step(model(Death(1)), rw.Block(), [1]),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_used_is_refused(words):
    with pytest.raises(rw.InputError) as refusal:
        REFUSED[words]()
    assert words in str(refusal.value)


FAULTY = rw.AgentModel(
    rw.Lattice(30),
    [
        Death("1 - a * size"),
        Change("1 / (1 - b * (t > 0.5))", {"size": "size + log(1 - c)"}),
        Move("5 - d * t", accept="1 + e * x"),
        Flow({"size": "f * 1e308 * size"}),
        When("g * (dose == 0)", {"dose": 1}),
        When("g * (dose == 1)", {"dose": 0}),
    ],
    parameters=dict.fromkeys("abcdefgh", 0),
    traits={"size": 2},
    variables={"dose": 0},
    fields={"food": Substance(1, source="1 / (1 - h)")},
    time_step=0.25,
)


@pytest.mark.filterwarnings("ignore:time_step")
@pytest.mark.parametrize(
    ("values", "words"),
    [
        (
            {"a": 1},
            r"At time 0, mechanisms.0.rate \(a Death\), which is '1 - a \* size', came to -1, where a = 1, size = 2",
        ),
        ({"b": 1}, r"At time 0.5, mechanisms.1.rate \(a Change\).* came to .*inf"),
        ({"c": 2}, r"mechanisms.1.traits.size .* came to nan, where size = 2, c = 2"),
        ({"d": 20}, r"At time 0.2[5-9].*mechanisms.2.rate \(a Move\).* came to -"),
        ({"e": 1}, r"mechanisms.2.accept .* A chance must lie from 0 to 1"),
        ({"f": 1}, r"mechanisms.3.drifts.size \(a Flow\).* no longer finite"),
        ({"g": 1}, r"set each other off"),
        ({"h": 1}, r"fields.food.source, which is '1 / \(1 - h\)', came to inf"),
    ],
    ids=str,
)
def test_a_value_that_cannot_be_used_ends_the_run_with_its_formula(values, words):
    with pytest.raises(rw.RunError, match=words):
        rw.simulate(rw.with_parameters(FAULTY, values), rw.Uniform(count=20), [2], realisations=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "observe", "words"),
    [
        (Move(1, 1, weight="1 / x"), None, "No finite bound"),
        (Move(1, 1, bias="1e200"), None, "A bias must be finite, and so must its square"),
        (Move(1, 1, weight="exp(-100 * abs(dx))"), None, "No destination was taken"),
        (Meet("other(x) - x", kills=True), None, "A rate must be finite and at least 0"),
        (Death("1e300 * (t > 1)"), None, "too large for the clock"),
        (When("t - t > 0", {"dose": 1}), None, "could not be found"),
        (Death(0), Mean("m", "log(-x)"), "'log\\(-x\\)', came to no finite number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_could_never_end_or_has_no_value_is_an_error(mechanism, observe, words):
    with pytest.raises(rw.RunError, match=words):
        rw.simulate(model(mechanism), rw.Positions([0.5, 5, 9]), [50], observe=observe, realisations=1)


def test_a_rate_that_turns_negative_where_an_agent_has_gone_ends_the_run():
    with pytest.raises(rw.RunError, match=r"came to -0\.0\d+, where x = [6-9]"):
        rw.simulate(model(Move(1), Change("0.055 - 0.01 * x", {"size": 2}), space=SITES), rw.Positions([0]), [500])


def test_a_function_gives_the_model_of_its_text():
    text, function = (model(Birth(rate)) for rate in ("growth * exp(-size)", lambda s: s.growth * jnp.exp(-s.size)))
    assert text.mechanisms[0].rate == function.mechanisms[0].rate and str(text) == str(function)


@pytest.mark.parametrize("space", [SITES, LINE])
def test_traits_of_a_start_go_with_their_agents(space):
    given = rw.Positions([7, 2], traits={"size": [70, 20]})
    start = {
        "a": [rw.Block(x=(4, 5), density=0.9), given],
        "b": [rw.Positions([9]), rw.Positions([0], traits={"size": [-3]})],
    }
    stated = model(space=space, species=["a", "b"], traits={"size": "10 * x", "twice": "2 * size"})
    observe = [Total("off", "abs(twice - 20 * x)", species="a"), Total("sizes", "size", species="b"), Snapshots()]
    runs = rw.simulate(stated, start, [0], observe=observe)
    assert runs.off < 1e-6 and runs["sizes_sd"] == 0 and runs["sizes"].item() == pytest.approx(87)
    assert {-6, 40, 140} <= set(runs.snapshot_trait_twice.values.ravel().tolist())


@pytest.mark.parametrize(
    ("rate", "pairs", "watched"),
    [
        ("d + growth * (c + 2) / 3", 1, 0),
        ("max(0, 1 - growth * c) + exp(-c)", 0, 0),
        ("1 + negative * c", 0, 0),
        ("1 + size * c", 0, 1),
        ("c^2 + 1000 * (c > 3)", 0, 1),
        ("exp(-d_dx(c) - c)", 0, 2),
    ],
)
def test_a_crowd_is_watched_only_if_nothing_cheaper_bounds_it_well(rate, pairs, watched):
    parts = {"parameters": {"d": 0, "growth": 1, "negative": -1}, "crowds": {"c": Crowd(Gaussian(1))}}
    channels = Channels.of(model(Death(rate), **parts))
    assert (len(channels.each[0].pairs), len(channels.watched)) == (pairs, watched)


def test_a_model_lists_its_mechanisms():
    assert str(COLONY).splitlines() == [
        "AgentModel in 0 ≤ x ≤ 10, 0 ≤ y ≤ 10, with the time step 0.1",
        "  Force: 1 - r from each neighbour within 1",
        "  Flow: d(size) = (food - size) dt; d(x) = 0.2 dW",
        "  Birth: at rate b * size * (1 + sin(t)); dispersal Gaussian(0.3); "
        "daughter's size ← min(2, size * gamma(4) / 4)",
        "  Death: at rate 0.1 * near",
        "  Crowd: near counts each other agent, by Gaussian(0.5)",
        "  Substance: ∂food/∂t = 2 ∇²food + (-0.2 * food) at each agent; at first 1; the sides 'y_low' held at 1",
        "  Traits at first: size = uniform()",
        "  Parameters: b = 0.5",
    ]


@pytest.mark.parametrize("name", [*CASES, *LONGER])
def test_a_notebook_is_given_a_typeset_row_for_each_line(name):
    stated = (CASES | LONGER)[name][0]
    rows = stated._repr_latex_().splitlines()[1:-1]
    assert len(rows) == len(str(stated).splitlines())
    for row in rows:
        plain = row.removesuffix("\\\\").replace("&", "").replace(r"\le ", r"\leq ").replace(r"\ge ", r"\geq ")
        MathTextParser("path").parse(f"${plain}$")
