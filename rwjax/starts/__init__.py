"""Where the agents are at time 0. The same starts serve every model family and every equation.

Read `kinds.py` for what a user states, and then `reading.py` for how a model takes that apart.
"""

from .kinds import SLACK, Block, Density, DensityFunction, Disc, Positions, Region, Start, Uniform, slack
from .reading import StartLike, StartReader, by_species, named_starts

__all__ = [
    "SLACK",
    "Block",
    "Density",
    "DensityFunction",
    "Disc",
    "Positions",
    "Region",
    "Start",
    "StartLike",
    "StartReader",
    "Uniform",
    "by_species",
    "named_starts",
    "slack",
]
