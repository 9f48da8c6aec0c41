"""A small model of each family, with a parameter to sweep."""

from typing import NamedTuple

import jax.numpy as jnp
import networkx

import rwjax as rw


class Family(NamedTuple):
    model: object
    start: object
    sweep: dict

    def run(self, **keys):
        options = {"realisations": 21, "sweep": self.sweep} | keys
        observe = [*self.model.default_observables(), rw.observe.Snapshots(3)]
        return rw.simulate(self.model, self.start, [0, 2, 5], observe=observe, **options)


def vote(opinions, key, parameters):
    def imitate(opinions, random):
        voter = random.integer(len(opinions))
        return opinions.at[voter].set(opinions[voter - (random.uniform() < parameters["p"])])

    return rw.sequentially(imitate, opinions, attempts=len(opinions), key=key)


SQUARE, STRIP = rw.Domain(x=(0, 12), y=(0, 12), boundary="periodic"), rw.Lattice((15, 4))
BLOCK, FEW, KERNEL = rw.Block(x=(5, 9)), rw.Uniform(count=12), rw.points.Gaussian(1.0)
FAMILIES = {
    "lattice": Family(rw.LatticeModel(STRIP, move=rw.Move(0.5), death=rw.Death(0.05)), BLOCK, {"move.p": [0.02, 0.7]}),
    "continuous": Family(
        rw.LatticeModel(STRIP, move=rw.Move(0.5), birth=rw.Birth(0.1), clock="continuous"),
        BLOCK,
        {"birth.p": [0.1, 0.3]},
    ),
    "independent": Family(
        rw.LatticeModel(STRIP, move=rw.Move(0.5), birth=rw.Birth(0.1), exclusion=False), BLOCK, {"birth.p": [0.1, 0.9]}
    ),
    "signal": Family(
        rw.LatticeModel(STRIP, move=rw.Move(0.5, chemotaxis=2.0), signal=rw.Signal(1.0, decay=0.05, secretion=0.05)),
        BLOCK,
        {"signal.diffusivity": [0.2, 1.0]},
    ),
    "growing": Family(
        rw.GrowingModel(rw.LatticeModel(STRIP, move=rw.Move(1.0)), growth_rate=0.05, law="linear"),
        BLOCK,
        {"growth_rate": [0.049, 0.05]},
    ),
    "network": Family(
        rw.NetworkModel(networkx.petersen_graph(), infection=0.5, recovery=1.0, epidemic="SIS"),
        {"I": rw.Uniform(count=5)},
        {"infection": [0.2, 0.9]},
    ),
    "points": Family(
        rw.PointModel(
            SQUARE,
            birth=rw.points.Birth(0.4, KERNEL),
            death=rw.points.Death(0.1, competition=rw.points.Interaction(0.5, KERNEL)),
        ),
        FEW,
        {"birth.rate": [0.38, 0.4]},
    ),
    "discs": Family(rw.HardDiscModel(SQUARE, radius=0.5, step=0.5), FEW, {"rate": [1.0, 2.0]}),
    "walkers": Family(rw.VelocityJumpModel(SQUARE, speed=1.0, rate=0.5), FEW, {"rate": [0.5, 2.0]}),
    "own": Family(rw.StepModel(vote, {"p": 0.5}), jnp.arange(30), {"p": [0.2, 0.9]}),
}
