"""Turning a tally, the sums of an ensemble's measurements, into a labelled Dataset.

A `Quantity` is one variable of the result: a `layout`, which has its dimensions and their coordinates at one time, and
a `scale`, by which its values are multiplied last.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.layout import Layout
from .process import Observable, Process, Quantity
from .tally import Tally

if TYPE_CHECKING:
    import xarray


def all_quantities(process: Process, observables: Sequence[Observable]) -> list[dict[str, Quantity]]:
    """The quantities of each observable by name. Two that share a name or disagree about a coordinate are refused.

    An observable that `gives_way` comes last, and if it disagrees its dimensions are renamed QUANTITY_DIMENSION.
    """
    with jax.enable_x64(True):
        found = [observable.quantities(process) for observable in observables]
    coords: dict[str, ArrayLike] = {"time": (), "realisation": ()}

    def clashing(layout: Layout) -> list[str]:
        labelled = {dim: at for dim, at in layout.coords.items() if at is not None}
        return [dim for dim, at in labelled.items() if not np.array_equal(coords.get(dim, at), at)]

    for observable, group in sorted(zip(observables, found, strict=True), key=lambda pair: pair[0].gives_way):
        for name, (layout, scale) in group.items():
            if observable.gives_way and clashing(layout):
                layout = dataclasses.replace(layout, coords={f"{name}_{dim}": at for dim, at in layout.coords.items()})
                group[name] = Quantity(layout, scale)
            for dim in clashing(layout):
                raise InputError(f"Two observables use different values of {dim!r}. Give them the same bins.")
            coords |= {dim: at for dim, at in layout.coords.items() if at is not None}
    names = [*coords, *(name + end for group in found for name in group for end in ("", "_sd", "_se", "_each"))]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The result would have two entries named {name!r}. Remove or rename one observable.")
    return found


def to_dataset(
    tally: Tally, observables: Sequence[Observable], quantities: Sequence[dict[str, Quantity]], times: np.ndarray
) -> "xarray.Dataset":
    """Each quantity's mean, standard deviation and standard error, and any realisations that were kept singly.

    `quantities` has a dict for each observable. An observable that is not `averaged` has only single realisations.
    """
    import xarray

    coords: dict[str, np.ndarray] = {"time": times}
    variables: dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, object]]] = {}
    singles = []
    for observable, group in zip(observables, quantities, strict=True):
        for name, (layout, scale) in group.items():
            dims, about = ("time", *layout.dims), {"long_name": layout.description or name, **layout.attrs}
            coords |= {dim: np.asarray(at) for dim, at in layout.coords.items() if at is not None}
            if observable.averaged:
                mean, variance = tally.sums[name].statistics()
                sd = np.sqrt(variance, out=variance)
                mean *= scale
                sd *= scale
                # `number` counts, for each entry, the realisations whose value was not NaN.
                se = sd / np.sqrt(np.maximum(tally.sums[name].number, 1))
                variables[name] = (dims, mean, about)
                variables[f"{name}_sd"] = (dims, sd, {"long_name": "standard deviation across realisations"})
                variables[f"{name}_se"] = (dims, se, {"long_name": "standard error of the mean"})
            if name in tally.kept:
                each = tally.each(name) if scale == 1 else tally.each(name) * scale
                label = f"{name}_each" if observable.averaged else name
                numbers = {"realisation": np.arange(len(each))}
                singles.append(xarray.DataArray(each, numbers, ("realisation", *dims), label, about))
    dataset = xarray.Dataset(variables, coords)
    if singles:
        # Observables may keep different numbers of realisations, and the outer join fills the gaps with NaN.
        dataset = xarray.merge([dataset, *singles], join="outer", combine_attrs="drop_conflicts").drop_attrs(deep=False)
    for observable in observables:
        # An observable may add what can be derived only from the whole ensemble's statistics.
        dataset = observable.summarise(dataset)
    return dataset
