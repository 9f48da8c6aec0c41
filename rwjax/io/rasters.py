"""Reading a raster: a number for each cell of a regular grid, such as a map of habitat or an image of a scaffold."""

import io
import math
import numbers
import os
import tokenize
import warnings
from collections.abc import Sequence

import numpy as np

from ..core.errors import InputError, choice
from .grids import Grid, check_size, grid_of_table
from .images import IMAGE_MARKS, grid_of_image
from .joining import require_flags
from .sheets import SIZE_LIMIT, Layout
from .text import PathLike, read_bytes, unzipped

_ORIENTATIONS = ("y-up", "y-down", "x-first")
# The first bytes of formats that are not read.
_OTHER_FORMATS = {b"\xff\xd8\xff": "a JPEG image", b"GIF8": "a GIF image", b"\x89HDF": "an HDF5 file"}
# Values with which maps customarily mark a gap. So they do with the lowest float32, which lies below the last.
_USUAL_MARKS, _FAR_BELOW_DATA = (-999, -9999, -99999, -32767, -32768, -2147483647, -2147483648), -1e38


def read_raster(
    path: PathLike | np.ndarray,
    *,
    orientation: str | None = None,
    channel: str | None = None,
    page: int | str | None = None,
    no_data: float | None = None,
    fill: float | None = None,
    header: bool | None = None,
    index: bool | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> np.ndarray:
    """Read a grid of numbers, for a `Field`, the start of a `Substance`, a `Density` or a lattice's obstacles.

    The result has x along its first axis and y along its second, which points upwards. So `[0, 0]` is the bottom left
    corner of an image or a table, and a picture of the field looks like the file. The numbers are those that the file
    stores, such as 0 to 255. Its pixel size and map coordinates are not read: the raster is laid over the whole space.

    Args:
        path: A PNG or TIFF image, a table of numbers as text or in a workbook, a `.npy` file, or an array.
        orientation: How the rows lie. With "y-up", the default for images and tables, the first row is the top. With
            "y-down" it is the lowest y, which matches coordinates that were measured in the image's pixels. With
            "x-first", the default for arrays and `.npy` files, the axes are x, y and z already.
        channel: Of an image in colour: "red", "green", "blue", "alpha", "grey" for its brightness, or "index" for the
            numbers behind a palette.
        page: Of an image with several: one page, counted from 1, or "all" to stack them along z from the first.
        no_data: A value that marks a gap, such as -9999. Empty cells, NaN, masked entries, transparent pixels and the
            value that a GeoTIFF or an ASCII grid declares are gaps too.
        fill: The value to put in the gaps. Without it, a raster that has any is refused.
        header: Whether a table's first row names the columns. By default one of words does, with a warning.
        index: Whether its first column names the rows, likewise.
        sheet: A workbook's sheet.
        decimal: "." or ",", for a table whose numbers are ambiguous.
        encoding: The code page of a text file that is not Unicode.
        separator: The sign between cells, or "tab" or "space".

    Returns:
        An array of floats with the axes x, y and, for a stack, z.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("habitat.csv").write_text("7,0,0\\n5,0,1\\n")
        >>> habitat = rw.read_raster("habitat.csv")
        >>> habitat.shape, habitat[0].tolist()  # The left column, from the bottom up.
        ((3, 2), [5.0, 7.0])
    """
    require_flags(header=header, index=index)
    for argument, number in (("no_data", no_data), ("fill", fill)):
        if isinstance(number, bool) or not isinstance(number, numbers.Real | None):
            raise InputError(f"{argument} must be a number, not {number!r}.")
    if orientation is not None:
        choice("orientation", orientation, _ORIENTATIONS)
    if not isinstance(path, str | os.PathLike | np.ndarray):
        raise InputError(f"read_raster takes the path of one file or a NumPy array, not a {type(path).__name__}.")
    of_images: dict[str, object] = {"channel": channel, "page": page}
    of_tables: dict[str, object] = {"header": header, "index": index, "sheet": sheet, "decimal": decimal}
    of_tables |= {"encoding": encoding, "separator": separator}
    name, data = ("The array", b"") if isinstance(path, np.ndarray) else (str(path), _content(path))
    if isinstance(path, np.ndarray) or data.startswith(np.lib.format.MAGIC_PREFIX):
        _refuse_options(name, "an array", of_images | of_tables)
        grid = _grid_of_array(path if isinstance(path, np.ndarray) else _stored_array(data, name), name)
        orientation = orientation or "x-first"
    elif data.startswith(IMAGE_MARKS):
        _refuse_options(name, "an image", of_tables)
        grid = grid_of_image(data, name, channel, page)
    else:
        _refuse_options(name, "a table", of_images)
        # With a `fill`, a text file's empty rows and columns at the edge are gaps. Otherwise they are left out.
        grid = grid_of_table(path, sheet, Layout(separator, decimal, encoding), header, index, fill is not None)
    values = _oriented(_filled(grid, name, no_data, fill), name, orientation or "y-up")
    # Each is a sentence about something in the file that the reader could not be sure of.
    for doubt in grid.doubts:
        warnings.warn(f"{name}: {doubt}", stacklevel=2)
    return values


def _content(path: PathLike) -> bytes:
    data = unzipped(read_bytes(path, SIZE_LIMIT), str(path), SIZE_LIMIT)
    if str(path).lower().endswith(".npz"):
        raise InputError(f"{path} is an archive of arrays. Save the one that you mean with np.save.")
    for mark, what in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{path} is {what}. Save its values as PNG, TIFF, CSV or .npy.")
    return data


def _refuse_options(name: str, what: str, options: dict[str, object]) -> None:
    for option, value in options.items():
        if value is not None:
            raise InputError(f"{name} is {what}, for which `{option}` has no meaning. Remove it.")


def _check_array(name: str, shape: Sequence[int], dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        what = "Python objects, which are never loaded" if dtype.hasobject else f"values of the type {dtype}"
        raise InputError(f"{name} holds {what}. Give an array of real numbers.")
    if not 1 <= len(shape) <= 3 or min(shape) < 1:
        raise InputError(f"{name} has the shape {tuple(shape)}. Give an array with values along one to three axes.")
    check_size(name, math.prod(shape))


def _stored_array(data: bytes, name: str) -> np.ndarray:
    """The array of a `.npy` file. Its header is checked first, so that a false one takes no memory."""
    file, npy = io.BytesIO(data), np.lib.format
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        _check_array(name, shape, dtype)
        return np.load(io.BytesIO(data), allow_pickle=False)
    except InputError:
        raise
    except (ValueError, TypeError, EOFError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{name} is a damaged .npy file ({str(error)[:100]}). Save it again with np.save.") from None


def _grid_of_array(array: np.ndarray, name: str) -> Grid:
    _check_array(name, array.shape, array.dtype)
    return Grid(np.asarray(array), np.ma.getmaskarray(array))


def _is_marked(values: np.ndarray, mark: float) -> np.ndarray:
    """Where the values equal a mark, once that is rounded to their own precision."""
    with np.errstate(over="ignore"):
        return values == (values.dtype.type(mark) if values.dtype.kind == "f" else float(mark))


def _first_place(where: np.ndarray) -> str:
    place = [int(k) + 1 for k in np.unravel_index(where.argmax(), where.shape)]
    words = ("page", "row", "column")[-len(place) :]
    return ", ".join(f"{word} {k}" for word, k in zip(words, place, strict=True))


def _filled(grid: Grid, name: str, no_data: float | None, fill: float | None) -> np.ndarray:
    """The grid's values as floats, with `fill` in the gaps. Without a `fill`, any gap is refused.

    A gap is a NaN, a cell in the mask `grid.gaps`, or a cell that equals the file's own mark `grid.no_data` or the
    user's `no_data`. `name` is the file's, for messages.
    """
    values = grid.values.astype(float)
    gaps = np.isnan(values) | grid.gaps
    for mark in (grid.no_data, no_data):
        if mark is not None:
            gaps |= _is_marked(grid.values, mark)
    if gaps.any() and fill is None:
        raise InputError(
            f"{name} has no data in {gaps.sum():,} of its {gaps.size:,} cells; the first is at {_first_place(gaps)} "
            "of its values. Say what they stand for, as with fill = 0."
        )
    if (infinite := np.isinf(values) & ~gaps).any():
        raise InputError(f"{name} is infinite at {_first_place(infinite)}. Mend it, or give that as no_data.")
    lowest = values.min(where=~gaps, initial=np.inf)
    if no_data is None and (lowest in _USUAL_MARKS or lowest < _FAR_BELOW_DATA):
        warnings.warn(
            f"{name}: its lowest value, {lowest:.10g}, often marks a gap, but was read as a number. If it is one, give "
            f"no_data = {lowest:.10g} and a fill. If not, give no_data = nan.",
            stacklevel=3,
        )
    values[gaps] = fill
    return values


def _oriented(values: np.ndarray, name: str, orientation: str) -> np.ndarray:
    """The values by x, y and z. Unless x is first already, they come by page, row and column."""
    if orientation == "x-first":
        return values
    if values.ndim == 1:
        raise InputError(f"{name} has one axis, and so no rows to turn. Remove orientation.")
    if orientation == "y-up":
        values = np.flip(values, axis=-2)
    # A single row has nothing along y, and so serves a line too.
    return np.ascontiguousarray(values[0] if values.shape[:-1] == (1,) else values.T)
