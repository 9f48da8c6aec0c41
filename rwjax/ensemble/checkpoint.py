"""Checkpoints: the tallies of a run so far, in a file that survives the run being killed.

The format is a NumPy `.npz` archive without pickles; `docs/formats.md` lists its entries.

A run has a `Tally` for each point of its sweep. For each quantity, it holds the `number` of values, the exact sums of
their `first` and `second` powers as digits by place, and any values `kept` singly by their first realisation. An
`Identity` describes a run by a short text for each setting.
"""

import contextlib
import io
import json
import os
import time
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypedDict, Unpack

import numpy as np

from ..core.atomic import check_folder, write_files
from ..core.errors import InputError
from .earlier_identity import has_bytecode, identify_like
from .identity import Identity, difference, identify, unknowable
from .tally import Sums, Tally

FORMAT_VERSION = 1
# The least seconds between saves. Slow saves come more seldom, so that they take at most this share of the time.
_INTERVAL, _SHARE_OF_TIME = 1.0, 0.05
_EARLIER_FUNCTIONS = (
    " An earlier rwjax wrote it, and knew functions by their bytecode. If only Python's version has changed, add a "
    "realisation under the old Python with this rwjax, after which any Python continues it."
)
# What reading a damaged archive may raise.
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError, zipfile.BadZipFile)


class Header(TypedDict, total=False):
    """What goes with some tallies. Only messages between hosts have the entries after `identity`."""

    format_version: int
    realisations: list[int]
    identity: Identity
    order: tuple[int, ...]
    variants: list[int]
    firsts: list[int]
    report: tuple[int, int, float]
    error: str
    refused: bool


def pack(tallies: Sequence[Tally], **header: Unpack[Header]) -> bytes:
    """The bytes of an archive of some tallies and a header. An entry's name is POINT/KIND/QUANTITY/PLACE."""
    arrays: dict[str, np.ndarray] = {}
    for k, tally in enumerate(tallies):
        for name, sums in tally.sums.items():
            arrays[f"{k}/number/{name}/0"] = sums.number
            for power, digits in (("first", sums.first), ("second", sums.second)):
                arrays |= {f"{k}/{power}/{name}/{place}": digit for place, digit in digits.items()}
        arrays |= {f"{k}/kept/{name}/{min(parts)}": tally.each(name) for name, parts in tally.kept.items()}
    header |= {"format_version": FORMAT_VERSION, "realisations": [tally.realisations for tally in tallies]}
    content = io.BytesIO()
    # NumPy 2.0 lacks the argument `allow_pickle`, and its later types take any of these names for that.
    savez: Callable[..., None] = np.savez
    savez(content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return content.getvalue()


def unpack(content: bytes) -> tuple[list[Tally], Header]:
    """The tallies and the header of an archive that `pack` made. The archive's checksums expose any damage."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())
        if header["format_version"] > FORMAT_VERSION:
            raise InputError("The checkpoint was written by a later version of rwjax. Upgrade rwjax to continue it.")
        tallies = [Tally(int(count)) for count in header["realisations"]]
        for entry in archive.files:
            # Under NumPy 2.0 and 2.1, rwjax 0.1.0 stored an argument of `savez` as an entry.
            if entry not in ("header", "allow_pickle"):
                k, kind, name, place = entry.split("/")
                tally, values = tallies[int(k)], archive[entry]
                if kind == "kept":
                    tally.kept[name] = {int(place): values}
                elif kind == "number":
                    tally.sums[name] = Sums(values, {}, {})
                else:
                    {"first": tally.sums[name].first, "second": tally.sums[name].second}[kind][int(place)] = values
    return tallies, header


def stored_identity(path: Path) -> Identity | None:
    """The run that a file belongs to, or None if it is missing or damaged."""
    with contextlib.suppress(*_DAMAGE), np.load(path, allow_pickle=False) as archive:
        return json.loads(archive["header"].tobytes())["identity"]
    return None


class Checkpoint:
    """The file of the run that has these `settings`, which are all that decides its results."""

    def __init__(self, path: str | os.PathLike[str], settings: Mapping[str, object]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, such as 'run.npz', not {path!r}.")
        self.path, self.settings, self.identity = Path(path), settings, identify(**settings)
        if self.path.is_dir():
            raise InputError(f"The checkpoint {self.path} is a folder. Give the path of a file in it.")
        check_folder(self.path.parent)
        if (reason := unknowable(self.identity)) and not self.path.exists():
            warnings.warn(
                f"This run cannot be continued from {self.path}: {reason}, which cannot be compared. Let the function "
                "use only numbers, arrays, tables and the like.",
                stacklevel=1,
            )
        self.saved, self.due = 0, time.monotonic() + _INTERVAL

    def load(self) -> list[Tally] | None:
        """The tallies in the file, or None if there is no file yet. A damaged file or another run's is refused."""
        try:
            tallies, header = unpack(self.path.read_bytes())
            stored = {name: str(text) for name, text in dict(header["identity"]).items()}
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{self.path} is damaged, or is no checkpoint. Restore it from a copy, or remove it to start from "
                "the beginning."
            ) from error
        self._require_same_run(stored)
        self.saved = sum(tally.realisations for tally in tallies)
        return tallies

    def _require_same_run(self, stored: Identity) -> None:
        """Refuse the file unless its description of its run, from whichever release, fits this one."""
        # This run in the form of the stored description, and the settings of which that form says too little.
        here, unconfirmed = identify_like(stored, self.settings)
        if changed := difference(here, stored):
            advice = _EARLIER_FUNCTIONS if has_bytecode(stored) else ""
            raise InputError(
                f"The checkpoint {self.path} belongs to another run: {changed}. Undo the change to continue that "
                f"run, or save this one elsewhere.{advice}"
            )
        # A setting is unknowable if it could change without changing its description.
        if reason := unknowable(self.identity):
            raise InputError(
                f"The checkpoint {self.path} may belong to another run: {reason}, which cannot be compared. Let the "
                "function use only numbers, arrays, tables and the like, and save this run elsewhere."
            )
        if unconfirmed:
            warnings.warn(
                f"The checkpoint {self.path} is from an earlier rwjax, which did not record the tables and objects "
                f"that functions use. It is continued as if {', '.join(unconfirmed)} had not changed.",
                stacklevel=1,
            )

    def save(self, tallies: Sequence[Tally], if_due: bool = False) -> None:
        """Write the tallies if they hold new realisations. With `if_due`, skip that if the last save was just now."""
        finished, began = sum(tally.realisations for tally in tallies), time.monotonic()
        if finished > self.saved and (began >= self.due or not if_due):
            write_files({self.path: pack(tallies, identity=self.identity)})
            ended = time.monotonic()
            self.saved, self.due = finished, ended + max(_INTERVAL, (ended - began) / _SHARE_OF_TIME)
