"""Tiny models that between them use every mechanism, boundary, kind of rule and clock."""

import numpy as np

import rwjax as rw

LINE = rw.Lattice(5, boundary=[("reflecting", "absorbing")])
RING = rw.Lattice(5, boundary="periodic")
STRIP = rw.Lattice((3, 2), boundary=("reflecting", "periodic"))
OPEN = rw.Lattice((2, 3), boundary=(("absorbing", "reflecting"), "periodic"))
THIN = rw.Lattice((3, 1, 2), boundary=("periodic", "periodic", "reflecting"))
PAIR = rw.Lattice(2, spacing=2.0)

ONE = [[1, 1, 0, 1, 0, 0]]
TWO = [[1, 0, 0, 1, 0], [0, 1, 1, 0, 0]]
GROWTH = {"move": rw.Move(0.7, bias=(0.3, -0.2)), "birth": rw.Birth(0.6), "death": rw.Death(0.25)}
CROWDED = {"move": rw.Move(0.6), "birth": rw.Birth(0.3), "death": rw.Death(0.05, crowding=0.5), "exclusion": False}
TYPES = {
    "species": ("a", "b"),
    "move": {"a": rw.Move(0.8, bias=0.5), "b": rw.Move(0.3)},
    "birth": {"b": rw.Birth(0.1)},
    "rules": [rw.Rule("a -> b", 0.3), rw.Rule("b -> empty", 0.4)],
    "exclusion": False,
}
ECOLOGY = {
    "species": ("a", "b"),
    "move": {"a": rw.Move(0.6, adhesion=0.5), "b": rw.Move(0.3, bias=-0.4)},
    "birth": {"b": rw.Birth(0.5)},
    "rules": [
        rw.Rule("a + b -> b + a", 0.3, phase="move"),
        rw.Rule("a + b -> a + a", 0.2),
        rw.Rule("a + b -> a + empty", 0.2),
        rw.Rule("a + b -> empty + a", 0.1),
        rw.Rule("b + a -> empty + empty", 0.3),
        rw.Rule("b + empty -> b + a", 0.4, behind="b"),
        rw.Rule("a -> b", 0.15),
    ],
}

# The model, its start as counts by species and site, and a time.
CASES = {
    "bias": (rw.LatticeModel(STRIP, move=rw.Move(1.0, bias=(0.5, 0.2))), ONE, 2),
    "absorbing": (rw.LatticeModel(LINE, move=rw.Move(0.8, bias=0.4)), [[1, 0, 1, 1, 0]], 3),
    "repulsion": (rw.LatticeModel(RING, move=rw.Move(1.0, adhesion=-0.9)), [[1, 1, 1, 0, 0]], 1),
    "adhesion in 3D": (rw.LatticeModel(THIN, move=rw.Move(1.0, adhesion=0.7), time_step=0.5), ONE, 1.5),
    "repulsion at sides": (rw.LatticeModel(OPEN, move=rw.Move(0.8, bias=(0.2, -0.1), adhesion=-0.6)), ONE, 2),
    "growth": (rw.LatticeModel(STRIP, **GROWTH), ONE, 2),
    "growth, continuous": (rw.LatticeModel(OPEN, **GROWTH, clock="continuous", time_step=2.0), ONE, 3.3),
    "rules": (rw.LatticeModel(RING, **ECOLOGY), TWO, 2),
    "rules, continuous": (rw.LatticeModel(LINE, **ECOLOGY, clock="continuous"), TWO, 1.6),
    "independent": (rw.LatticeModel(STRIP, move=rw.Move(0.9, bias=(0.5, 0)), exclusion=False), [[2, 0, 0, 1, 0, 0]], 2),
    "crowding": (rw.LatticeModel(PAIR, **CROWDED), [[3, 1]], 2),
    "crowding, continuous": (rw.LatticeModel(PAIR, **CROWDED, clock="continuous"), [[3, 1]], 1.5),
    "independent types": (rw.LatticeModel(rw.Lattice(2, boundary=LINE.boundary), **TYPES), [[2, 0], [0, 1]], 2),
    "independent types, continuous": (
        rw.LatticeModel(rw.Lattice(2, boundary=LINE.boundary), **TYPES, clock="continuous"),
        [[2, 0], [0, 1]],
        1.2,
    ),
}


def start_of(model, counts):
    layers = np.reshape(counts, (-1, *model.lattice.shape))
    return {name: rw.Density(layer) for name, layer in zip(model.species, layers, strict=True)}
