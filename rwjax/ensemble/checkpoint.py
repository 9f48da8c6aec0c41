"""Checkpoints: the tallies of a run so far, in a file that survives the run being killed.

The format is a NumPy `.npz` archive without pickles; `docs/formats.md` lists its entries.
"""

import contextlib
import io
import json
import os
import time
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypedDict, Unpack

import numpy as np

from ..core.atomic import check_folder, write_files
from ..core.errors import InputError
from .identity import Identity, difference, unconfirmed, unknowable
from .tally import Sums, Tally

FORMAT_VERSION = 1
# Seconds between saves, unless a save takes more than a twentieth of that.
_INTERVAL = 1.0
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
    """The tallies and the header. The archive's checksums expose any damage."""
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
    """The file of one run."""

    def __init__(self, path: str | os.PathLike[str], identity: Identity) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, such as 'run.npz', not {path!r}.")
        self.path, self.identity = Path(path), identity
        if self.path.is_dir():
            raise InputError(f"The checkpoint {self.path} is a folder. Give the path of a file in it.")
        check_folder(self.path.parent)
        if (reason := unknowable(identity)) and not self.path.exists():
            warnings.warn(
                f"This run cannot be continued from {self.path}: {reason}, which cannot be compared. Let the function "
                "use only numbers, arrays, tables and the like.",
                stacklevel=1,
            )
        self.saved, self.due = 0, time.monotonic() + _INTERVAL

    def load(self) -> list[Tally] | None:
        """What the file holds, or None if there is none yet."""
        try:
            tallies, header = unpack(self.path.read_bytes())
            changed = difference(self.identity, header["identity"])
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{self.path} is damaged, or is no checkpoint. Restore it from a copy, or remove it to start from "
                "the beginning."
            ) from error
        if changed:
            raise InputError(
                f"The checkpoint {self.path} belongs to another run: {changed}. Undo the change to continue that "
                "run, or save this one elsewhere."
            )
        if reason := unknowable(self.identity):
            raise InputError(
                f"The checkpoint {self.path} may belong to another run: {reason}, which cannot be compared. Let the "
                "function use only numbers, arrays, tables and the like, and save this run elsewhere."
            )
        if names := unconfirmed(self.identity, header["identity"]):
            warnings.warn(
                f"The checkpoint {self.path} is from an earlier rwjax, which did not record the tables and objects "
                f"that functions use. It is continued as if {', '.join(names)} had not changed.",
                stacklevel=1,
            )
        self.saved = sum(tally.realisations for tally in tallies)
        return tallies

    def save(self, tallies: Sequence[Tally], if_due: bool = False) -> None:
        finished, began = sum(tally.realisations for tally in tallies), time.monotonic()
        if finished > self.saved and (began >= self.due or not if_due):
            write_files({self.path: pack(tallies, identity=self.identity)})
            ended = time.monotonic()
            self.saved, self.due = finished, ended + max(_INTERVAL, 20 * (ended - began))
