"""What a result keeps of how it was made, for the functions that go on from it."""

from collections.abc import Callable
from typing import Self, TypeVar

import xarray as xr

KeptT = TypeVar("KeptT", bound="Kept")


class Kept:
    """It lies in a result's `encoding`, which xarray carries along and no file stores.

    It may hold users' functions and compiled code, so a copy shares it and a pickle leaves it out.
    """

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[tuple[object, ...]], tuple[()]]:
        return tuple, ()

    def keep_in(self, result: xr.Dataset) -> xr.Dataset:
        result.encoding[_key(type(self))] = self
        return result


class Deferred(Kept):
    """It stands for something of this `kind` that depends on which well is selected from a result."""

    def __init__(self, kind: type[Kept], make: Callable[[xr.Dataset], Kept]) -> None:
        self.kind, self.make = kind, make

    def keep_in(self, result: xr.Dataset) -> xr.Dataset:
        result.encoding[_key(self.kind)] = self
        return result


def kept_in(result: object, kind: type[KeptT]) -> KeptT | None:
    found = getattr(result, "encoding", {}).get(_key(kind))
    if isinstance(found, Deferred) and isinstance(result, xr.Dataset):
        found = found.make(result)
    return found if isinstance(found, kind) else None


def _key(kind: type[Kept]) -> str:
    return f"rwjax_{kind.__name__}"
