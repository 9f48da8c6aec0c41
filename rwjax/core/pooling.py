"""A check that a statistic of a user's table pools no groups that the table tells apart."""

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .domain import AXES

if TYPE_CHECKING:
    import pandas as pd

# Words in the name of a column that gives the conditions of an experiment.
SETTINGS = frozenset({"condition", "treatment", "experiment", "group", "dose", "drug", "concentration", "conc", "line"})
# And of one that says from which picture or population a row comes.
_PICTURES = frozenset({"well", "plate", "dish", "plot", "fov", "movie", "video", "image", "replicate", "species"})


def mention_pooled(table: "pd.DataFrame", apart: Sequence[str], known: Sequence[str] = ()) -> None:
    """Warn of each column that parts the rows into groups within those that the columns `apart` keep separate.

    Such a column holds a few words, or is named as a condition or a picture is. The `known` columns are not judged.
    """
    keys = [key for key in apart if key in table]
    for name, column in table.items():
        if name in (*AXES, "time", "track", *apart, *known):
            continue
        is_named = not (SETTINGS | _PICTURES).isdisjoint(re.findall("[a-z]+", str(name).lower()))
        # These kinds of dtype are objects, text and booleans.
        holds_words = column.dtype.kind in "OUb"
        if not (is_named or holds_words):
            continue
        # If two distinct rows of these share their keys, the column varies within a group that is kept apart.
        labels = table[keys].assign(label=column.astype(str).to_numpy()).drop_duplicates()
        varies = labels.duplicated(keys).any() if keys else len(labels) > 1
        # A column with nearly a value for each row names the rows, and makes no groups.
        makes_groups = 2 * labels["label"].nunique() <= len(table)
        if varies and makes_groups:
            warnings.warn(
                f"The column {name!r} parts the rows into groups, which were pooled. Rename it as experiment to keep "
                "them apart, or drop it to agree.",
                stacklevel=1,
            )
