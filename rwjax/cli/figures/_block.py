"""The experiment that Figures 1 and 2 share: a full block of 21 columns spreads for 200 steps."""

from typing import NamedTuple

import rwjax as rw

STEPS = 200
START = rw.Block(x=(-10, 10))


class Walk(NamedTuple):
    """The model of one panel."""

    exclusion: bool
    bias: float = 0.0
    adhesion: float = 0.0

    def model(self) -> rw.LatticeModel:
        lattice = rw.Lattice((201, 51), origin=(-100, 0), boundary=("reflecting", "periodic"))
        move = rw.Move(p=1.0, bias=(self.bias, 0.0), adhesion=self.adhesion)
        return rw.LatticeModel(lattice, move=move, exclusion=self.exclusion)

    @property
    def title(self) -> str:
        parts = ["exclusion" if self.exclusion else "no exclusion"]
        parts += [f"bias {self.bias:g}"] if self.bias else []
        parts += [f"adhesion {self.adhesion:g}"] if self.adhesion else []
        return ", ".join(parts)
