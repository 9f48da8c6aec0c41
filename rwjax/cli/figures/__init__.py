"""One module for each figure of `rwjax reproduce`.

`fig2.py` makes `rwjax reproduce fig2`. It defines `reproduce(realisations: int | None, seed: int)`, which
returns a `Reproduction`; `realisations` is None unless the user gave it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Reproduction:
    """A figure and its numbers.

    Attributes:
        figure: Written as NAME.png.
        numbers: A short table, printed and written as NAME.csv.
        tables: The plotted curves, each written as NAME_KEY.csv.
        notes: Lines that are printed below the numbers.
    """

    figure: "Figure"
    numbers: "pandas.DataFrame"
    tables: Mapping[str, "pandas.DataFrame"] = field(default_factory=dict)
    notes: Sequence[str] = ()
