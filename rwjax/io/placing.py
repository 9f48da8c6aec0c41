"""From a table of coordinates to the start of a simulation."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core.errors import InputError, unknown
from ..ensemble.process import Model
from ..starts import SLACK, Positions
from .measuring import axes_of
from .traits import Traits, trait_columns, trait_values

if TYPE_CHECKING:
    from ..continuum.equation import Equation
    from ..space.sites.geometry import Lattice


def start_from(
    coordinates: pd.DataFrame,
    *,
    time: float | None = None,
    model: "Model | Equation | None" = None,
    traits: Traits | None = None,
) -> Positions | dict[str, Positions]:
    """The agents of a table of coordinates at one time, as the start of a simulation.

    Args:
        coordinates: A table of one image, with the column x and, as needed, y, z, time and species, as from
            [`read_coordinates`][rwjax.read_coordinates]. Its lengths must be in the model's units.
        time: One of the table's times. By default the earliest.
        model: The model that is to be started. On a lattice, each agent goes to its nearest site or, with exclusion,
            the nearest that is still free. By default the positions are kept exactly.
        traits: The columns that give an `AgentModel`'s traits in place of its formulas for them: a list of names, or
            a dict of them by trait. By default those that `read_coordinates` read as traits and, with a warning that
            lists them, any others that have the names of the model's traits.

    Returns:
        [`Positions`][rwjax.Positions], or a dict of them by species if the table has that column. If both the table and
            the model have just one species, their names need not agree.

    Examples:
        >>> import pandas as pd
        >>> cells = pd.DataFrame({"x": [1.1, 1.3, 3.8]})
        >>> model = rw.LatticeModel(rw.Lattice(5), move=rw.Move(1.0))
        >>> rw.simulate(model, rw.start_from(cells, model=model), [0], realisations=1).profile.values
        array([[0., 1., 1., 0., 1.]])
    """
    axes, frame = axes_of(coordinates), coordinates
    remedy = "To start a fit from measurements, give it the table and no start. To simulate, use Density."
    # This column marks a density profile, which has a row for each bin with the number of its agents.
    if "bin_count" in frame:
        # A profile serves if its rows have been repeated, once for each agent in their bin.
        bins = [name for name in ("time", "x", "species", "replicate", "experiment") if name in frame]
        if (frame.groupby(bins, dropna=False, observed=True)["x"].transform("size") != frame["bin_count"]).any():
            # Rows may have been picked or drawn from it on purpose, but an agent in an empty bin is surely a mistake.
            if (frame["bin_count"] == 0).any():
                raise InputError(f"The table is a density profile, and has no row for each agent. {remedy}")
            warnings.warn(
                f"Each row of a density profile was taken as one agent, whatever its bin_count. {remedy}", stacklevel=2
            )
    if "time" in frame:
        times = frame["time"].to_numpy(float)
        wanted = times.min() if time is None else time
        nearest = times[np.abs(times - wanted).argmin()]
        # The rows of one frame, whose times differ by no more than rounding in double precision.
        same = np.abs(times - nearest) <= 1e-13 * abs(nearest) + SLACK * np.ptp(times)
        # A time may have been in single precision, but must still be much nearer to one frame than to another.
        apart = np.abs(times[~same] - nearest).min(initial=np.inf)
        if not abs(nearest - wanted) <= min(2e-7 * abs(nearest), 0.01 * apart):
            raise unknown("time in the coordinates", time, [f"{t:.12g}" for t in np.unique(times)[:20]])
        frame = frame[same]
    if "species" in frame and (unnamed := int(frame["species"].isna().sum())):
        raise InputError(f"{unnamed:,} of the agents have no species. Fill it in, or drop those rows.")
    if "image" in frame and (images := frame["image"].nunique(dropna=False)) > 1:
        raise InputError(
            f"The coordinates come from {images} images. Keep the rows of one or, if they are "
            "a time series, read the image column as the time."
        )
    for name in ("experiment", "replicate"):
        if name in frame and (count := frame[name].nunique(dropna=False)) > 1:
            raise InputError(f"The coordinates come from {count} {name}s. Keep the rows of one, or drop the column.")
    points = frame[axes].to_numpy(float)
    # A growing model holds the lattice model of time 0.
    rules = getattr(model, "model", model) if isinstance(model, Model) else model
    if (lattice := getattr(rules, "lattice", None)) is not None:
        points = _on_sites(points, lattice, getattr(rules, "exclusion", False))
    # A trait is a number that each agent carries, such as its size. `values` has an array for each, by agent.
    known = None if model is None else list(dict(getattr(model, "traits", ())))
    values = trait_values(frame, trait_columns(coordinates, known, traits))
    if "value" in frame and "value" not in values and "bin_count" not in frame:
        warnings.warn(
            f"Each row was taken as one agent, but the column 'value' may count them. Drop it to agree. {remedy}",
            stacklevel=2,
        )

    def positions(rows: np.ndarray | slice) -> Positions:
        return Positions(points[rows], traits={name: column[rows] for name, column in values.items()} or None)

    if "species" not in frame or (len(getattr(model, "species", ())) == 1 and frame["species"].nunique() == 1):
        return positions(slice(None))
    return {name: positions((frame["species"] == name).to_numpy()) for name in frame["species"].unique()}


def _on_sites(points: np.ndarray, lattice: "Lattice", exclusion: bool) -> np.ndarray:
    """Each point moved to the centre of the nearest site. With `exclusion`, no two share a site.

    `points` and the result have the shape (agents, axes), in the model's lengths. `lattice.open` marks the sites
    without an obstacle, and `lattice.positions` has an array of the sites' coordinates for each axis.
    """
    Positions(points).check_inside(lattice.domain)
    if lattice.hexagonal or lattice.obstacles is not None:
        sites = np.stack(np.broadcast_arrays(*lattice.positions), -1)[np.broadcast_to(lattice.open, lattice.shape)]
        return _among(points, sites, exclusion)
    shape, lower = np.array(lattice.shape), lattice.domain.lower
    spacing = lattice.domain.size / shape
    exact = (points - lower) / spacing - 0.5  # In units of sites, whose centres are the whole numbers.
    sites = np.clip(np.rint(exact), 0, shape - 1).astype(int)
    if exclusion:
        if len(points) > shape.prod():
            raise InputError(f"{len(points):,} agents do not fit on {shape.prod():,} sites. Use a smaller spacing.")
        free = np.ones(lattice.shape, bool)
        free[tuple(sites.T)] = False
        nearest_first = np.argsort(((exact - sites) ** 2).sum(axis=1), kind="stable")
        # Of the agents that want one site, the nearest keeps it. The others then take the nearest free ones.
        _, winners = np.unique(sites[nearest_first], axis=0, return_index=True)
        for agent in np.delete(nearest_first, winners):
            sites[agent] = _nearest_free(free, exact[agent], sites[agent])
            free[tuple(sites[agent])] = False
    return lower + (sites + 0.5) * spacing


def _among(points: np.ndarray, sites: np.ndarray, exclusion: bool) -> np.ndarray:
    """Each point moved to the nearest of any set of sites. With exclusion, the closest to theirs choose first.

    `points` and the result have the shape (agents, axes), and `sites` has (sites, axes).
    """
    from scipy.spatial import KDTree

    if exclusion and len(points) > len(sites):
        raise InputError(f"{len(points):,} agents do not fit on {len(sites):,} sites. Use a smaller spacing.")
    tree, free = KDTree(sites), np.ones(len(sites), bool)
    distances, chosen = tree.query(points)
    for agent in np.argsort(distances, kind="stable") if exclusion else ():
        tried = 1
        while not free[chosen[agent]]:
            # Look among four times as many of the nearest sites, until one is free.
            tried = min(4 * tried, len(sites))
            near = tree.query(points[agent], tried)[1]
            chosen[agent] = near[free[near].argmax()]
        free[chosen[agent]] = False
    return sites[chosen]


def _nearest_free(free: np.ndarray, exact: np.ndarray, site: np.ndarray) -> np.ndarray:
    """The index of the free site nearest to the position `exact`, sought in ever larger boxes around its `site`."""
    reach = 1
    while True:
        low = np.maximum(site - reach, 0)
        options = low + np.argwhere(free[tuple(map(slice, low, site + reach + 1))])
        distances = np.linalg.norm(options - exact, axis=1)
        # A site beyond the box can be nearer than one in its corner.
        if len(options) and (distances.min() <= reach + 0.5 or reach >= max(free.shape)):
            return options[distances.argmin()]
        reach *= 2
