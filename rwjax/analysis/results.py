"""What the results of the analyses share."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import xarray as xr

from ..core.sweep import in_words

# A message names this many places, and counts the rest.
_MOST_NAMED = 3


def clear_of(names: Collection[str], taken: Collection[str]) -> dict[str, str]:
    """A new name for each swept parameter that is called like an entry of the result, as a walker's `speed` is."""
    return {name: f"swept_{name}" for name in names if name in taken}


def described(result: xr.Dataset, about: Mapping[str, str]) -> xr.Dataset:
    """The result with a `long_name` for those of its variables that `about` describes."""
    for name in about.keys() & result.data_vars.keys():
        result[name].attrs["long_name"] = about[name]
    return result


def listing(places: Sequence[str]) -> str:
    """The first few places of a message, and how many more there are."""
    more = f"; and {len(places) - _MOST_NAMED:,} more" if len(places) > _MOST_NAMED else ""
    return "; ".join(places[:_MOST_NAMED]) + more


def where(mask: xr.DataArray) -> str:
    """The coordinates at which a mask is true, such as " (species = prey; species = fox)". Without any it is ""."""
    places = []
    for index in np.argwhere(mask.values) if mask.ndim else ():
        labels = {dim: mask[dim].values.tolist()[k] for dim, k in zip(mask.dims, index, strict=True)}
        places.append(", ".join(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in labels.items()))
    return f" ({listing(places)})" if places else ""


def by_point(notes: Sequence[Sequence[str]], points: Sequence[Mapping[str, float]]) -> list[str]:
    """Each note once, with the points of the sweep at which it applies unless those are all."""
    applies: dict[str, list[str]] = {}
    for own, point in zip(notes, points, strict=True):
        for note in dict.fromkeys(own):
            applies.setdefault(note, []).append(in_words(point))
    return [note if len(at) == len(points) else f"At {listing(at)}: {note}" for note, at in applies.items()]
