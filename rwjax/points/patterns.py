"""Ripley's K and the pair correlation of users' own coordinates."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core.domain import AXES, Domain
from ..core.errors import InputError, positive_number, whole_number
from ..core.layout import AGENT, tidy
from ..core.pooling import mention_pooled
from ..core.rounding import rounding
from ..core.types import Numeric
from ..core.units import power, units_of, with_units
from ..space.boxes import pairs
from ..starts import SLACK

if TYPE_CHECKING:
    import pandas
    import xarray
    from numpy.typing import ArrayLike

# The columns that tell separate patterns apart. Each becomes a dimension of the result.
_PATTERNS = ("experiment", "replicate", "image", "time")
# Rounding that exceeds this share of the least step between the distances would bias the counts if it were allowed for.
_MOST_ROUNDING = 0.005


def ripley_k(
    coordinates: "ArrayLike | pandas.DataFrame", domain: Domain, r: Numeric | Sequence[float]
) -> "xarray.DataArray":
    """Ripley's K: the mean number of other points at most r from a point, over their mean density.

        K(r) = volume × (ordered pairs at most r apart) / (n (n − 1))

    Between two species the divisor is n₁n₂. The density is taken to be the same everywhere. For points at random, K is
    the volume of a ball of radius r. It is larger if they cluster, and smaller if they are spaced.

    Args:
        coordinates: A row for each point, or a table from [`read_coordinates`][rwjax.read_coordinates].
        domain: The window that was observed, which must hold every point. Distances wrap along a periodic axis, and
            along any other pairs get the translation correction.
        r: One distance, or several in increasing order. Each is at most half a periodic side, and less than any other.

    Returns:
        K in units of volume, over the dimension `r` unless that is one number. A table adds the dimensions
            `experiment`, `replicate`, `image` and `time` if it has several of them, and `species` and `other_species`
            likewise. It is NaN where there is no pair to count. A distance that is r but for rounding counts as r.

    Examples:
        Each point of a square grid has four others within 1.2, and eight within 1.5:

        >>> grid = [(x, y) for x in range(10) for y in range(10)]
        >>> torus = rw.Domain(x=(0, 10), y=(0, 10), boundary="periodic")
        >>> rw.ripley_k(grid, torus, r=[0.5, 1.2, 1.5]).values.round(1)
        array([0. , 4. , 8.1])
    """
    _check_domain(domain)
    radii = pairs.as_distances(r)
    if not radii.size or not np.all(np.diff(radii) > 0):
        raise InputError(f"r must be a distance, or a list of distances in increasing order, not {r!r}.")
    for end in radii[[0, -1]]:
        pairs.check_distance("r", end, domain)
    result = _cumulative(coordinates, domain, radii).rename("ripley_k")
    if volume := power(units_of(coordinates).get("length"), domain.ndim):
        result.attrs["units"] = volume
    return result if np.ndim(r) else result.isel(r=0)


def pair_correlation(
    coordinates: "ArrayLike | pandas.DataFrame", domain: Domain, max_distance: float | None = None, *, bins: int = 20
) -> "xarray.DataArray":
    """The pair correlation g(r): the pairs in each bin of distance, relative to the same points placed at random.

    It is the growth of [`ripley_k`][rwjax.ripley_k] across a bin, over the volume of that shell. So it is 1 for points
    at random, above 1 where they cluster, and below 1 where they are spaced. Ensembles off the lattice estimate their
    [`PairCorrelation`][rwjax.observe.PairCorrelation] in the same way.

    Args:
        coordinates: A row for each point, or a table from [`read_coordinates`][rwjax.read_coordinates].
        domain: The window that was observed, as for `ripley_k`.
        max_distance: Where the last bin ends: at most half a periodic side, and less than any other. By default it is a
            quarter of the shortest side.
        bins: The number of even bins from 0 to there.

    Returns:
        g over the dimension `r`, which holds the bins' centres. A table adds dimensions as for `ripley_k`.

    Examples:
        >>> grid = [(x, y) for x in range(10) for y in range(10)]
        >>> torus = rw.Domain(x=(0, 10), y=(0, 10), boundary="periodic")
        >>> rw.pair_correlation(grid, torus, max_distance=1.2, bins=3).values.round(1)
        array([0. , 0. , 1.6])
    """
    _check_domain(domain)
    reach = float(domain.size.min()) / 4 if max_distance is None else positive_number("max_distance", max_distance)
    pairs.check_distance("max_distance", reach, domain)
    radii = pairs.edges(float(reach), whole_number("bins", bins, 1, 10**6))
    ripley = _cumulative(coordinates, domain, radii)
    result = ripley.copy(data=pairs.correlation(ripley.values, radii, domain.ndim))
    return result.assign_coords(r=("r", pairs.centres(radii), ripley["r"].attrs)).rename("pair_correlation")


def _check_domain(domain: object) -> None:
    if not isinstance(domain, Domain):
        raise InputError(f"Give the window as a Domain, such as Domain(x=(0, 96), y=(0, 100)), not {domain!r}.")


def _cumulative(coordinates: "ArrayLike | pandas.DataFrame", domain: Domain, radii: np.ndarray) -> "xarray.DataArray":
    """Ripley's K at some radii, for each two species and each separate pattern of a table.

    The dimensions are those of `_PATTERNS` that vary, then `species` and `other_species` if there are several, and `r`.
    """
    import pandas
    import xarray

    table = coordinates if isinstance(coordinates, pandas.DataFrame) else pandas.DataFrame()
    points, error = _points(coordinates, domain)
    # Warn if some other column, such as a treatment, parts the rows into groups that are pooled here.
    mention_pooled(table, ("species", *_PATTERNS))
    reach = _with_ties(radii, error, domain)
    for key in ("species", *_PATTERNS):
        if key in table and table[key].isna().any():
            raise InputError(f"Some rows of the coordinates have no {key}. Fill it in, or drop those rows.")
    species, names = pandas.factorize(table["species"]) if "species" in table else (np.zeros(len(points), int), [AGENT])
    keys = [key for key in _PATTERNS if key in table and table[key].nunique() > 1]
    factors = {key: pandas.factorize(table[key], sort=True) for key in keys}
    coords = {key: np.asarray(labels) for key, (_, labels) in factors.items()}
    coords |= {"species": np.array(list(names)), "other_species": np.array(list(names)), "r": radii}
    values = np.full([len(labels) for labels in coords.values()], np.nan)
    # Each row's index along each dimension of the patterns. The rows of a group have the same.
    codes = [codes for codes, _ in factors.values()]
    groups = table.groupby(codes).indices.values() if keys else [np.arange(len(points))]
    for rows in groups:
        at = tuple(code[rows[0]] for code in codes)
        values[at] = pairs.cumulative(points[rows], species[rows], len(names), domain, reach)
    units = units_of(table)
    # `tidy` drops the dimensions of species if there is only one.
    result = tidy(xarray.DataArray(values, coords, tuple(coords)))
    return with_units(result, {"r": units.get("length"), "time": units.get("time")})


def _with_ties(radii: np.ndarray, error: float, domain: Domain) -> np.ndarray:
    """The radii, enlarged by the most that rounding may have added to a distance between points with this `error`."""
    # A periodic side, and a radius in single precision, are rounded too.
    slack = (error + rounding(domain.extent)) * np.sqrt(domain.ndim) + rounding(radii)
    steps = np.diff(radii, prepend=0)
    if radii[-1] > 0 and slack > _MOST_ROUNDING * steps[steps > 0].min():
        warnings.warn(
            f"The rounding of the coordinates blurs their distances by up to {slack:.2g}, which is much beside steps "
            f"of {steps[steps > 0].min():g} in r. Give them in double precision, or measured from a nearer origin.",
            stacklevel=4,
        )
        return radii
    # The translation correction is infinite across a whole side.
    walled = domain.size[~np.array(domain.periodic)]
    return np.minimum(radii + slack, np.maximum(radii, walled.min(initial=np.inf) - 2 * slack))


def _points(coordinates: "ArrayLike | pandas.DataFrame", domain: Domain) -> tuple[np.ndarray, float]:
    """The points as rows of doubles, and how far rounding may have moved two of them apart along an axis."""
    if hasattr(coordinates, "columns"):
        table: pandas.DataFrame = coordinates
        coordinates = table[[axis for axis in AXES if axis in table.columns]]
    try:
        points = np.asarray(coordinates, float)
    except (TypeError, ValueError):
        raise InputError("The coordinates must be rows of numbers, or a table from read_coordinates.") from None
    points = points[:, None] if points.ndim == 1 and domain.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] != domain.ndim:
        raise InputError(f"The domain has the axes {', '.join(domain.axes)}. Give each point just those coordinates.")
    if len(points) < 2 or not np.isfinite(points).all():
        raise InputError("Pair statistics need at least two points, with no coordinate missing. Drop incomplete rows.")
    # `rounding` is the step between floats at the largest number, in the precision that the numbers came from.
    # Each column is also judged alone, since one in single precision would go unnoticed among doubles.
    error = max(rounding(np.asarray(coordinates)), *map(rounding, points.T))
    for axis, column, (low, high) in zip(AXES, points.T, domain.extent, strict=False):
        # A point on a side is inside. `SLACK` is a tiny share of the length, which forgives rounding.
        if outside := int((np.abs(column - (low + high) / 2) > (high - low) * (0.5 + SLACK) + error).sum()):
            raise InputError(
                f"{outside:,} points lie outside {axis} = [{low:g}, {high:g}]; they span [{column.min():g}, "
                f"{column.max():g}]. Enlarge the domain, or select the rows inside it."
            )
    return points, error
