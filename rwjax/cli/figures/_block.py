"""The experiment that Figures 1 and 2 share: a full block of 21 columns spreads for 200 steps."""

from typing import Any

import rwjax as rw

STEPS = 200


def model(exclusion: bool, bias: float = 0.0, adhesion: float = 0.0) -> Any:
    lattice = rw.Lattice((201, 51), origin=(-100, 0), boundary=("reflecting", "periodic"))
    return rw.LatticeModel(lattice, move=rw.Move(p=1.0, bias=(bias, 0.0), adhesion=adhesion), exclusion=exclusion)


def start() -> Any:
    return rw.Block(x=(-10, 10))


def title(exclusion: bool, bias: float = 0.0, adhesion: float = 0.0) -> str:
    parts = ["exclusion" if exclusion else "no exclusion"]
    parts += [f"bias {bias:g}"] if bias else []
    parts += [f"adhesion {adhesion:g}"] if adhesion else []
    return ", ".join(parts)
