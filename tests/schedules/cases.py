"""A small model of each family whose parameters change, with a start. Changes fall at the times 1 and 2.5."""

import jax
import jax.numpy as jnp
import networkx as nx

import rwjax as rw
from rwjax.points import Birth, Death, Gaussian, Interaction, Move


def steps(*values):
    return rw.Schedule(dict(zip((0, 1, 2.5), values, strict=False)))


def lattice(**options):
    move = rw.Move(steps(0.5, 0.1, 0.9), bias=steps((0, 0), (0.6, 0)), adhesion=steps(0, 0, 0.5))
    parts = {"move": move, "birth": rw.Birth(steps(0.3, 0, 0.1)), "death": rw.Death(0.05), "time_step": 0.5}
    return rw.LatticeModel(rw.Lattice((12, 6), boundary=("reflecting", "periodic")), **parts | options)


def spreading(x, key, parameters):
    return x + parameters["drift"] + jax.random.normal(key, x.shape)


BLOCK = rw.Block(x=(3, 6), density=0.6)
BOX, SQUARE = (
    rw.Domain((0, 12), (0, 6), boundary=("reflecting", "periodic")),
    rw.Domain((0, 1), (0, 1), boundary="periodic"),
)
SIGNAL = rw.Signal(steps(0.5, 1.0), secretion=steps(1.0, 0.0, 2.0), decay=0.2)
PLANTS = {
    "birth": Birth(steps(0.2, 1.0, 0.0), Gaussian(steps(0.1, 0.05))),
    "death": Death(0.1, competition=Interaction(steps(0, 0.004, 0.008), Gaussian(0.05))),
    "move": Move(steps(1.0, 0.2), Gaussian(0.06)),
}
WIDE = {
    "move": rw.Move(steps(0.5, 0.1), neighbours=rw.Neighbours([1, 0.5, 0.25, 0.1, 0])),
    "birth": rw.Birth(steps(0.3, 0, 0.1), radius=2),
    "source": rw.Source(steps(0, 0.4, 0.1), where=rw.Block(x=(0, 0))),
}
POLLEN = Interaction(steps(0.5, 0.1), Gaussian(0.1), rw.points.Saturating(steps(40, 10)))
SEIR = [
    rw.NetworkRule("S + I -> E + I", steps(1.0, 0.0, 2.0)),
    rw.NetworkRule("E -> I", 2.0),
    rw.NetworkRule("I -> R", steps(0.2, 0.5)),
]

CASES = {
    "lattice": (lattice(), BLOCK),
    "continuous lattice": (lattice(clock="continuous", time_step=0.4), BLOCK),
    "no exclusion": (lattice(exclusion=False, move=rw.Move(steps(0.2, 1)), birth=rw.Birth(steps(0, 1, 0.6))), BLOCK),
    "field": (lattice(move=rw.Move(rw.Field(lambda x, y: 0.2 + x / 20, scale=steps(1, 0.2)))), BLOCK),
    "signal": (lattice(move=rw.Move(0.4, chemotaxis=steps(0, 3)), signal=SIGNAL), BLOCK),
    "growing": (rw.GrowingModel(lattice(clock="continuous", time_step=0.4), growth_rate=steps(0.2, 0, 0.1)), BLOCK),
    "wide": (lattice(**WIDE, clock="continuous", time_step=0.4), BLOCK),
    "shrinking": (rw.GrowingModel(lattice(clock="continuous", time_step=0.4), growth_rate=steps(-0.2, 0, -0.1)), BLOCK),
    "response": (rw.PointModel(SQUARE, birth=Birth(0.0, Gaussian(0.1), neighbours=POLLEN)), rw.Uniform(count=50)),
    "mixture": (
        rw.HardDiscModel(
            BOX, species=["a", "b"], radius={"a": 0.2, "b": 0.1}, step=0.3, rate={"a": steps(3, 1), "b": 2}
        ),
        {"a": BLOCK, "b": BLOCK},
    ),
    "points": (rw.PointModel(SQUARE, **PLANTS), rw.Uniform(count=200)),
    "jumps": (
        rw.PositionJumpModel(BOX, step=steps(0.5, 1), rate=steps(4, 1, 2), bias=steps((0, 0), (0.5, 0.2))),
        BLOCK,
    ),
    "runs": (rw.VelocityJumpModel(BOX, speed=steps(2, 5, 1), rate=steps(2, 0.5), persistence=steps(0, 0.5)), BLOCK),
    "discs": (
        rw.HardDiscModel(BOX, radius=0.2, step=steps(0.3, 0.6), rate=steps(3, 0, 1), birth_rate=steps(0, 0.8, 0.1)),
        BLOCK,
    ),
    "network": (
        rw.NetworkModel(nx.barabasi_albert_graph(100, 2, seed=0), species=list("SEIR"), rules=SEIR),
        rw.Uniform(count=5),
    ),
    "steps": (rw.StepModel(spreading, parameters={"drift": steps(1, -2, 0.5)}, time_step=0.5), jnp.zeros(3)),
}
