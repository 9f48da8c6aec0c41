"""Tiny models that between them use every variant, on both clocks, with and without exclusion."""

import rwjax as rw
from tests.lattice.cases import ECOLOGY, ONE, RING, STRIP, TWO

HILL = [0.2, 1.0, 0.5, 0.8, 0.1]
HEXAGONS = rw.Lattice((3, 2), geometry="hexagonal", boundary=(("absorbing", "reflecting"), ("reflecting", "absorbing")))
TORUS = rw.Lattice((4, 2), geometry="hexagonal", boundary="periodic", obstacles=[[0, 0], [0, 0], [1, 0], [0, 0]])
ROCKY = rw.Lattice((3, 2), boundary=("absorbing", "periodic"), obstacles=[[0, 0], [0, 0], [1, 0]])
LINE = rw.Lattice(3, boundary=[("reflecting", "absorbing")])

PATCHY = ECOLOGY | {
    "move": {
        "a": rw.Move(rw.Field(HILL, scale=0.7, at="midpoint"), adhesion=0.5),
        "b": rw.Move(0.4, chemotaxis=-2.0),
    },
    "birth": {"b": rw.Birth(rw.Field(HILL, at="arrival"))},
    "death": {"a": rw.Death(rw.Field(HILL, scale=0.3))},
    "signal": rw.Field(HILL[::-1]),
}
CROWDED = {
    "species": ("a", "b"),
    "move": {"a": rw.Move(rw.Field([1.0, 0.3, 0.6])), "b": rw.Move(0.5)},
    "death": {"a": rw.Death(rw.Field([0.7, 0.0, 0.2]), crowding=0.15)},
    "rules": [rw.Rule("b -> a", rw.Field([0.1, 0.9, 0.4]))],
    "exclusion": False,
}

# The model, its start as counts by species and site, and a time.
CASES = {
    "anisotropy and obstacles": (rw.LatticeModel(ROCKY, move=rw.Move((0.4, 1.5), adhesion=0.4)), ONE, 2),
    "hexagonal": (rw.LatticeModel(HEXAGONS, move=rw.Move(0.9, bias=(0.4, -0.6)), birth=rw.Birth(0.5)), ONE, 2),
    "hexagonal, independent": (
        rw.LatticeModel(TORUS, move=rw.Move(rw.Field(lambda x, y: 1 - 0.2 * x - 0.2 * y)), exclusion=False),
        [[1, 0, 0, 1, 0, 0, 0, 0]],
        2,
    ),
    # The largest weight of each direction over all sites would add up to more than 1.
    "varying bias": (rw.LatticeModel(STRIP, move=rw.Move(1.0, bias=(rw.Field([1, -0.3, -1]), 0.2))), ONE, 2),
    "varying repulsion": (rw.LatticeModel(RING, move=rw.Move(rw.Field(HILL), adhesion=-0.9)), [[1, 1, 1, 0, 0]], 2),
    "patchy": (rw.LatticeModel(RING, **PATCHY), TWO, 2),
    "patchy, continuous": (rw.LatticeModel(RING, **PATCHY, clock="continuous"), TWO, 1.6),
    "crowded": (rw.LatticeModel(LINE, **CROWDED), [[2, 0, 1], [1, 1, 0]], 2),
    "crowded, continuous": (rw.LatticeModel(LINE, **CROWDED, clock="continuous"), [[2, 0, 1], [1, 0, 0]], 1.3),
}

SECRETED = rw.Signal(0.3, decay=0.2, secretion=1.5, uptake=0.4, start=rw.Field([0.0, 0.0, 1.0, 0.5]))


def secreting(**options):
    return rw.LatticeModel(rw.Lattice(4), move=rw.Move(0.5, chemotaxis=3.0), signal=SECRETED, **options)
