"""Results as netCDF files that plain xarray opens."""

import hashlib
import json
import numbers
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path

import numpy as np
import xarray as xr

from .. import __version__
from ..core.atomic import write_files
from ..core.errors import InputError
from ..core.layout import netcdf_names
from .text import PathLike

FORMAT_VERSION = 1
_RECORDED_PACKAGES = ("jax", "jaxlib", "diffrax", "numpy", "xarray")
# netCDF attributes hold text and numbers. Anything else is stored as JSON, and named in this attribute.
_JSON_ATTRIBUTES = "json_attributes"
# This one maps the stored name of an entry to its own, where netCDF does not allow that.
_OWN_NAMES = "own_names"
# A file ends with this mark and the SHA-256 digest of all before it. HDF5 ignores them, and drops them when it writes.
_CHECKSUM_MARK = b"rwjax sha256 "
_CHECKSUM_BYTES = len(_CHECKSUM_MARK) + hashlib.sha256().digest_size
# An array with more entries is compressed.
_LARGE = 10_000
_BLOCK_BYTES = 2**20


def save(result: xr.Dataset, path: PathLike) -> None:
    """Write a result to a netCDF-4 file, which [`load`][rwjax.load] and plain `xarray.open_dataset` open.

    The file records its format version, the versions of the software and a checksum. It is written beside its target
    and then renamed, so a crash or a full disk leaves an older file whole.

    Args:
        result: Any Dataset, such as a result of [`simulate`][rwjax.simulate], [`solve`][rwjax.solve] or
            [`fit`][rwjax.fit].
        path: The file, usually named `*.nc`. One that exists is replaced.

    Examples:
        >>> rw.save(rw.solve(rw.equations.Logistic(growth_rate=0.4, capacity=200), 10, [0, 5]), "growth.nc")
        >>> print(rw.load("growth.nc").attrs["format_version"])
        1
    """
    write_files({Path(path): netcdf_bytes(result)})


def load(path: PathLike) -> xr.Dataset:
    """Read a result that [`save`][rwjax.save] or the command line wrote, in this or any earlier version.

    Args:
        path: The file, such as "results/result.nc".

    Returns:
        The Dataset as it was saved, in memory, with format_version, rwjax_version and versions among its attrs.

    Raises:
        InputError: If the file is missing, is damaged, is no result of rwjax, or has a later format.

    Examples:
        >>> rw.save(rw.solve(rw.equations.Logistic(growth_rate=0.4, capacity=200), 10, [0, 5]), "growth.nc")
        >>> rw.load("growth.nc").population.values.round()
        array([10., 56.])
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Give the path of a result, such as results/result.nc.")
    try:
        _check_sum(Path(path))
        with xr.open_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as stored:
            _check_format(stored.attrs, path)
            result = stored.load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a result of rwjax ({error}). Write it again.") from None
    # Undo what netCDF asked of `save`: attributes that became JSON, and names that had to be changed.
    for holder in _holders(result):
        for key in json.loads(holder.attrs.pop(_JSON_ATTRIBUTES, "[]")):
            holder.attrs[key] = json.loads(holder.attrs[key])
    names = result.attrs.pop(_OWN_NAMES, {})
    return result.rename(names) if names else result


def netcdf_bytes(result: xr.Dataset) -> memoryview:
    """The content of a result's file. It is built in memory, because HDF5 does not survive a full disk."""
    if not isinstance(result, xr.Dataset):
        raise InputError(f"save takes a Dataset and then a path, not {type(result).__name__}.")
    stored = result.drop_encoding()
    versions = [f"python {platform.python_version()}", *(f"{p} {metadata.version(p)}" for p in _RECORDED_PACKAGES)]
    # A result that is loaded and saved again keeps the versions that computed it.
    made_by = {"rwjax_version": __version__, "versions": ", ".join(versions)}
    stored.attrs = made_by | result.attrs | {"format_version": FORMAT_VERSION}
    if names := netcdf_names([str(name) for name in (*stored.variables, *stored.dims)]):
        stored = stored.rename(names).assign_attrs({_OWN_NAMES: {new: own for own, new in names.items()}})
    for holder in _holders(stored):
        holder.attrs = _storable(holder.attrs)
    content = stored.to_netcdf(engine="h5netcdf", encoding={k: _encoding(v) for k, v in stored.variables.items()})
    return memoryview(b"".join([content, _CHECKSUM_MARK, hashlib.sha256(content).digest()]))


def _encoding(variable: xr.Variable) -> dict[str, object]:
    """Arrays of numbers also get HDF5's own checksum, which every program that reads netCDF tests."""
    if variable.dtype.kind not in "iuf" or not (variable.ndim and variable.size):
        return {}
    return {"fletcher32": True, **({"zlib": True, "complevel": 1} if variable.size > _LARGE else {})}


def _check_sum(path: Path) -> None:
    """Refuse a file that differs from its checksum. One from rwjax 0.1.0, or that another program wrote, has none."""
    with path.open("rb") as file:
        length = file.seek(max(path.stat().st_size - _CHECKSUM_BYTES, 0))
        if not (ending := file.read()).startswith(_CHECKSUM_MARK):
            return
        file.seek(0)
        digest = hashlib.sha256()
        for done in range(0, length, _BLOCK_BYTES):
            digest.update(file.read(min(_BLOCK_BYTES, length - done)))
    if ending != _CHECKSUM_MARK + digest.digest():
        raise InputError(f"{path} is damaged: it differs from its checksum. Restore it from a copy, or write it again.")


def _holders(result: xr.Dataset) -> list[xr.Dataset | xr.Variable]:
    """Everything in a result that has attributes."""
    return [result, *result.variables.values()]


def _storable(attrs: Mapping[str, object]) -> dict[str, object]:
    """Attributes that netCDF can hold. Any other is turned into JSON, and named in a further attribute."""

    def plain(value: object) -> bool:
        if isinstance(value, numbers.Integral):
            return not isinstance(value, bool) and -(2**63) <= int(value) < 2**64
        return isinstance(value, str | float | np.floating)

    encoded = {
        key: json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
        for key, value in attrs.items()
        if not plain(value)
    }
    return {**attrs, **encoded, **({_JSON_ATTRIBUTES: json.dumps(list(encoded))} if encoded else {})}


def _check_format(attrs: Mapping[str, object], path: PathLike) -> None:
    version = attrs.get("format_version")
    if "rwjax_version" not in attrs or not isinstance(version, numbers.Integral):
        raise InputError(f"{path} is not a result of rwjax. Open it with xarray.open_dataset.")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from rwjax {attrs['rwjax_version']}, and rwjax {__version__} "
            f"reads up to version {FORMAT_VERSION}. Upgrade rwjax."
        )
