"""Tiny runs of what came with rwjax 0.3.0. Their digests and checkpoints are stored, so none may change.

They observe whole numbers alone, which the last bit of a logarithm or a cosine on another platform leaves as they are.
"""

import jax
import jax.numpy as jnp
import numpy as np

import rwjax as rw
from rwjax.agents import Birth, Change, Crowd, Death, Flow, Force, Meet, Move, Substance, When
from rwjax.observe import Custom, Population, Profile, Total

BOX = rw.Domain(x=(0, 8), y=(0, 8), boundary=("reflecting", "periodic"))
COLONY = rw.AgentModel(
    rw.Lattice((6, 4)),
    [
        Move(1.0, bias=("d_dx(food)", 0), accept="1 / (1 + near)"),
        Birth("growth * vigour * food", daughter={"vigour": "vigour * exp(0.1 * normal())"}),
        Death("0.05 * near"),
        Meet(0.1, partner_traits={"vigour": "vigour"}),
    ],
    parameters={"growth": 0.3},
    traits={"vigour": "0.5 + uniform()"},
    crowds={"near": Crowd()},
    fields={"food": Substance(start=1, diffusivity=0.5, source="-0.2 * food")},
    time_step=0.25,
)
HUNT = rw.AgentModel(
    BOX,
    [
        Move(1.0, rw.points.Gaussian(0.5)),
        Birth(0.2, rw.points.TopHat(1.0), species="prey"),
        Meet(1.0, rw.points.TopHat(1.5), species="hunter", partner="prey", kills=True, traits={"meals": "meals + 1"}),
    ],
    species=["prey", "hunter"],
    traits={"meals": 0},
)
PUSHING = rw.AgentModel(
    BOX,
    [Force("0.5 * (1.5 - r)", 1.5), Flow(noise={"x": 0.1}), Birth(0.2, rw.points.Exponential(0.3))],
    time_step=0.125,
)
MIXED = rw.AgentModel(
    None,
    [
        Birth("0.4 * (1 - population / 200)", species="well"),
        Death("0.05 * age + 0.3 * dose"),
        Meet(0.02, species="ill", partner="well", partner_to="ill", partner_traits={"load": "gamma(2.5)"}),
        Change("0.2 * load", {"load": "exponential()"}, to="well", species="ill"),
        When("population >= 28", {"dose": 1}),
    ],
    species=["well", "ill"],
    traits={"load": 1},
    variables={"dose": 0},
)
LATTICE = rw.LatticeModel(rw.Lattice((6, 4)), move=rw.Move(0.5, adhesion=0.2), birth=rw.Birth(0.2), death=rw.Death(0.1))
CROWDED = rw.points.Death(0.1, competition=rw.points.Interaction(0.5, rw.points.Gaussian(0.5)))
POINTS = rw.PointModel(
    BOX,
    birth=rw.points.Birth(0.4, rw.points.TopHat(1.0)),
    death=CROWDED,
    move=rw.points.Move(1.0, rw.points.Gaussian(0.5)),
)


def step(state, key, parameters):
    """Add up draws of every kind. Gamma, Poisson and choice have one method for small arguments and one for large."""

    def event(totals, random):
        draws = [
            random.integer(6),
            random.integer(-3, 1000, shape=2),
            random.uniform(),
            random.uniform(0, np.array([2.0, 4.0])),
            random.normal(),
            random.normal(shape=(2, 2)),
            random.exponential(),
            random.gamma(parameters["shape"]),
            random.gamma(0.3, shape=2),
            random.poisson(np.array([0.5, 400])),
            random.choice([1, 0, 3]),
            random.choice(np.arange(20), shape=2),
        ]
        return totals + jnp.concatenate([jnp.floor(64 * draw).astype(jnp.int32).ravel() for draw in draws])

    return rw.sequentially(event, state, attempts=5, key=key)


def first_state(key, parameters):
    """Some bits of the key itself, since JAX does not promise to keep what its own samplers make of them."""
    return jnp.full(20, jax.random.key_data(key)[0] >> 24, jnp.int32)


FEW = rw.Uniform(count=8)
PLACES = Total("places", "floor(64 * x) + floor(64 * y)")
RUNS = {
    "colony": (COLONY, FEW, [Profile(), Total("vigours", "floor(64 * vigour)"), Total("meals", "floor(64 * food)")]),
    "meet": (HUNT, {"prey": rw.Uniform(count=16), "hunter": FEW}, [Population(), PLACES, Total("eaten", "meals")]),
    "force": (PUSHING, rw.Uniform(count=16), [Population(), PLACES]),
    "well-mixed": (MIXED, {"well": 20, "ill": 4}, [Population(), Total("loads", "floor(64 * load)")]),
    "wyrand-lattice": (LATTICE, FEW, [Population(), Profile()]),
    "wyrand-points": (POINTS, FEW, [Population(), Profile(bins=8)]),
    "steps": (rw.StepModel(step, {"shape": 2.5}), first_state, [Custom("totals", lambda state: state)]),
}


def run(name, realisations, checkpoint=None):
    model, start, observe = RUNS[name]
    options = {"realisations": realisations, "observe": observe, "checkpoint": checkpoint}
    generator = {"generator": "wyrand"} if name.startswith("wyrand") else {}
    return rw.simulate(model, start, [0, 2, 4], seed=3, **options, **generator)
