"""Tiny models with responses, lines, long steps and sources, alone and together."""

import dataclasses

import rwjax as rw

RING = rw.Lattice(6, boundary="periodic")
CHANNEL = rw.Lattice(5, boundary=[("reflecting", "absorbing")])
OPEN = rw.Lattice(6, boundary="absorbing")
STRIP = rw.Lattice((3, 2), boundary=("reflecting", "periodic"))
CORNERS = rw.Lattice((3, 2), boundary=(("absorbing", "reflecting"), ("reflecting", "absorbing")))
HEXAGONS = rw.Lattice((4, 2), geometry="hexagonal", boundary=("periodic", ("reflecting", "absorbing")))
ROCKY = rw.Lattice((3, 3), obstacles=[[0, 0, 0], [0, 1, 0], [0, 0, 1]], boundary=("periodic", "reflecting"))
SHORT = rw.Lattice(3, boundary=[("reflecting", "absorbing")])

PUSH = "agent + agent + empty -> empty + agent + agent"
STICKY = rw.Neighbours([1, 0.5, 0.25, 0.125, 0.0625])
LEFT = rw.Block(x=(0, 0))
ONE = [[1, 1, 0, 1, 0, 0]]


def together(lattice, clock="discrete"):
    """Every part at once, with two species, on a line."""
    return rw.LatticeModel(
        lattice,
        species=("a", "b"),
        move={
            "a": rw.Move(0.6, bias=0.3, adhesion=0.4, neighbours=rw.Neighbours([1, 0.4, 0.9], species="b")),
            "b": rw.Move(0.5, bias=-0.4, radius=2),
        },
        birth={"b": rw.Birth(0.4, radius=2, neighbours=rw.Neighbours([0.3, 1, 0.5]))},
        death={"a": rw.Death(0.2, neighbours=rw.Neighbours(lambda c: 2 * c, radius=2))},
        rules=[
            rw.Rule("a + b + empty -> empty + a + b", 0.3, bias=0.5, phase="move"),
            rw.Rule(
                "b + empty + a -> empty + empty + b",
                0.4,
                neighbours=rw.Neighbours([1, 0.5, 0.2]),
                behind=["a", "empty"],
            ),
            rw.Rule("a + empty + empty -> a + b + a", 0.2),
            rw.Rule("b + b + a -> empty + empty + empty", 0.5),
        ],
        source={"a": rw.Source(0.3, where=rw.Block(x=(0, 1))), "b": rw.Source(0.2, where=rw.Block(x=(1, 2)))},
        clock=clock,
    )


def continuous(case, time):
    return dataclasses.replace(case[0], clock="continuous"), case[1], time


# The model, its start as counts by species and site, and a time.
CASES = {
    "adhesion": (rw.LatticeModel(STRIP, move=rw.Move(1.0, bias=(0.3, 0), neighbours=STICKY)), ONE, 2),
    "unclipped repulsion": (
        rw.LatticeModel(CORNERS, move=rw.Move(1.0, neighbours=rw.Neighbours([0.5, 4 / 3, 2, 4, 9]))),
        [[1, 1, 1, 1, 0, 0]],
        2,
    ),
    "crowding": (
        rw.LatticeModel(
            ROCKY,
            move=rw.Move(0.5),
            birth=rw.Birth(0.8, neighbours=rw.Neighbours(lambda c: (1 - c) ** 3, shape="moore")),
            death=rw.Death(0.6, neighbours=rw.Neighbours(lambda c: 3 * c / (1 + 2 * c), radius=2)),
        ),
        [[1, 1, 0, 1, 0, 0, 0, 0, 0]],
        1,
    ),
    "pushing": (
        rw.LatticeModel(OPEN, move=rw.Move(1.0), rules=rw.Rule(PUSH, 0.7, phase="move")),
        [[0, 1, 1, 0, 1, 1]],
        2,
    ),
    "long line": (
        rw.LatticeModel(
            RING,
            move=rw.Move(0.5),
            rules=[
                rw.Rule(
                    "agent + agent + empty + agent + empty -> empty + empty + agent + agent + agent", 0.9, phase="move"
                ),
                rw.Rule("agent + empty + empty -> empty + empty + agent", 0.4, phase="move", behind="agent"),
            ],
        ),
        ONE,
        2,
    ),
    "reach": (
        rw.LatticeModel(CORNERS, move=rw.Move(0.9, bias=(0.4, -0.3), radius=2), birth=rw.Birth(0.9, shape="moore")),
        ONE,
        2,
    ),
    "hexagons": (
        rw.LatticeModel(
            HEXAGONS,
            move=rw.Move(0.9, neighbours=rw.Neighbours(lambda c: 1 - c)),
        ),
        [[1, 1, 0, 1, 0, 0, 1, 0]],
        2,
    ),
    "long steps on hexagons": (
        rw.LatticeModel(
            rw.Lattice((3, 3), geometry="hexagonal", boundary=(("absorbing", "reflecting"), "periodic")),
            move=rw.Move(0.6, radius=2),
            rules=rw.Rule(PUSH, 0.4, phase="move"),
        ),
        [[0, 1, 0, 1, 1, 0, 0, 0, 0]],
        2,
    ),
    "uneven": (
        rw.LatticeModel(
            OPEN,
            move=rw.Move(rw.Field([0.2, 0.5, 0.3], at="midpoint"), radius=2, chemotaxis=1.5),
            rules=rw.Rule(PUSH, rw.Field([0.9, 0.3]), neighbours=rw.Neighbours([0, 1, 0.5])),
            source=rw.Source(rw.Field([0.4, 0.0, 0.1])),
            signal=rw.Field(lambda x: x**2 / 10),
        ),
        ONE,
        2,
    ),
    "channel": (rw.LatticeModel(CHANNEL, move=rw.Move(0.9, bias=0.8), source=rw.Source(0.6, where=LEFT)), [[0] * 5], 5),
    "closed channel": (
        rw.LatticeModel(STRIP, move=rw.Move(0.9), source=rw.Source(0.4, where=LEFT), clock="continuous"),
        [[0] * 6],
        2.5,
    ),
    "together": (together(CHANNEL), [[1, 0, 0, 1, 0], [0, 1, 0, 0, 0]], 2),
    "independent": (
        rw.LatticeModel(
            SHORT,
            move=rw.Move(0.8, bias=0.3, radius=2),
            birth=rw.Birth(0.3, radius=2),
            death=rw.Death(0.1, crowding=0.15),
            source=rw.Source(0.4, where=LEFT),
            exclusion=False,
        ),
        [[0, 2, 0]],
        2,
    ),
}
CASES |= {
    f"{name}, continuous": continuous(CASES[name], time)
    for name, time in {
        "crowding": 1.3,
        "pushing": 1.6,
        "uneven": 1.5,
        "channel": 4.4,
        "together": 1.7,
        "independent": 1.4,
    }.items()
}
