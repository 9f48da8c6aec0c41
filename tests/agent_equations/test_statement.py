"""What an agent model's equation prints, and what is refused."""

import re

import numpy as np
import pytest

import rwjax as rw
from rwjax.agents import Birth, Crowd, Death, Flow, Force, Meet, Move, Substance, When
from rwjax.observe import FirstTime, Mean
from rwjax.points import Gaussian

LINE, BOX = rw.Lattice(20), rw.Domain(x=(0, 10))
DRAWN = dict.fromkeys("abc", "uniform()")


def model(space, *mechanisms, **parts):
    return rw.AgentModel(space, mechanisms, **{"traits": DRAWN, "time_step": 0.1} | parts)


def on_a_line(*mechanisms, **crowd):
    return model(LINE, *mechanisms, crowds={"n": Crowd(**crowd)})


REFUSED = [
    ("'c + a'. It would need the traits a, b, c", model(None, Death("a * b"), Birth("c + a")).mean_field),
    ("one beside space", model(BOX, Death("a"), Flow({"a": "b"})).continuum),
    ("no places at which to read x", model(BOX, Death("x")).mean_field),
    ("remembers a jump", model(BOX, Move("a", step=1, traits={"a": "dx"})).continuum),
    ("turns with the direction", model(BOX, Move(1, step=1, accept="dx > 0")).continuum),
    ("only uniform() < chance", model(None, Birth("a", daughter={"a": "normal() > 3"})).mean_field),
    ("never exactly equal", model(None, Death("a == 0.5")).mean_field),
    ("never exactly equal", model(None, When("population == 5", {"v": 1}), variables={"v": 0}).mean_field),
    ("would differ between realisations", model(None, Death("v"), variables={"v": "uniform()"}).mean_field),
    ("would differ between realisations", model(BOX, fields={"f": Substance("uniform()")}).continuum),
    ("at most 3 continuous draws", model(None, Birth("a", daughter={"a": "+".join(["normal()"] * 4)})).mean_field),
    ("A force can read only the distance", model(BOX, Force("a - r", 1)).continuum),
    ("more than half the length", model(BOX, Force(1, 6)).continuum),
    ("Only a force can read the distance", model(BOX, Meet("r", Gaussian(1), kills=True)).continuum),
    ("only the traits and the age", model(BOX, Meet("other(x)", Gaussian(1), kills=True)).continuum),
    ("cannot be averaged there", on_a_line(Move(1, accept="n / 2")).continuum),
    ("no smooth gradient", on_a_line(Death("d_dx(n)^2")).continuum),
    ("a weight of its own", on_a_line(Death("n"), weight="other(a)").continuum),
    ("under 3 sites", model(rw.Lattice((9, 2)), Death("n"), crowds={"n": Crowd()}).continuum),
    ("under 3 sites", model(rw.Lattice((9, 1)), Meet(1, kills=True)).mean_field),
    ("how often the event finds room", model(rw.Lattice((9, 1)), Birth(1, bias=[1, 0])).mean_field),
    ("hexagons with under 3 sites", model(rw.Lattice((10, 2), geometry="hexagonal")).continuum),
    ("no single agent", lambda: model(None).mean_field(FirstTime("big", "a > 2"))),
]


@pytest.mark.parametrize(("words", "derive"), REFUSED)
def test_what_cannot_be_derived_is_refused_with_the_advice_to_use_ensembles(words, derive):
    with pytest.raises(rw.InputError, match=f"{re.escape(words)}.*Use ensembles"):
        derive()


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("Use mean_field()", model(None).continuum),
        ("Use continuum()", model(rw.Domain(x=(0, 1), boundary="absorbing")).mean_field),
        ("Use continuum()", model(rw.Lattice(9, obstacles=rw.Block(x=(3, 4)))).mean_field),
        ("observe takes observables", lambda: model(None).mean_field("a")),
        ("would be named 'population'", lambda: model(None).mean_field(Mean("population", "a"))),
        ("Unknown name 'd'", lambda: model(None).mean_field(Mean("m", "d"))),
        ("in ranges: 'b'", lambda: rw.solve(model(None, Death("a")).mean_field(), 1, [1], ranges={"b": (0, 1)})),
        ("trait_cells must be", lambda: rw.solve(model(None, Death("a")).mean_field(), 1, [1], trait_cells=1)),
        (
            "cannot take a from a table",
            lambda: rw.solve(model(BOX, Death("a")).continuum(), rw.Positions([1.0], traits={"a": np.ones(1)}), [1]),
        ),
    ],
)
def test_a_bad_request_names_its_remedy(words, call):
    with pytest.raises(rw.InputError, match=re.escape(words)):
        call()


def test_a_dispersal_kernel_and_a_thin_axis_show_in_the_text():
    assert "∂u/∂t = J1 ∗ (2 u)\n  Birth: J1 is Gaussian" in str(model(BOX, Birth(2, Gaussian(1))).continuum())
    assert "∂u/∂t = −2 u + J1 ∗ (2 u)\n  Move: J1 is Gaussian" in str(model(BOX, Move(2, Gaussian(1))).continuum())
    assert "du/dt = 2 0.75 (1 − U) u" in str(model(rw.Lattice((9, 2)), Birth(2)).mean_field())


def test_the_equation_prints_each_term_that_it_solves():
    food = Substance(1, "D", source="-a * food")
    mechanisms = Move(1, weight="food"), Birth("a / (1 + n)", daughter={"a": "a + normal()", "b": 0}), Flow({"a": -1})
    equation = model(LINE, *mechanisms, fields={"food": food}, crowds={"n": Crowd()}, parameters={"D": 2}).continuum()
    assert str(equation).splitlines() == [
        "Continuum limit: u counts the agents on a site, by x, a, and U all of them",
        "  ∂u/∂t = ∇·((1 − U) ∇(D1 u) + D1 u ∇U) − ∇·((1 − U) v1 u) + B2[⟨a / (1 + n)⟩ (1 − U) u] − ∂/∂a (-1 u)",
        "  ∂food/∂t = D ∇²food + ∫ (-a * food) u",
        "  Move: D1 = 1 E[ℓ²] / 2; ℓ = 1; v1 = 2 D1 ∇′ln food",
        "  New traits: B2 gives a ← a + normal()",
        "  Crowd: n counts each other agent on a nearest site",
        "  Parameters: D = 2",
    ]
    latex = equation.latex(symbols=True)
    assert r"\frac{\partial u}{\partial t}" in latex
    assert "Parameters" not in latex
    assert latex.count("{") == latex.count("}")
