"""The output folder: one command at a time, and no results of another scenario replaced unasked.

An *identity* is a short text for each of a command's settings, such as its model and its seed. A checkpoint stores the
identity of its run, and result.nc stores a digest of it.
"""

import contextlib
import hashlib
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

from ..core.atomic import patiently
from ..core.errors import InputError, RunError
from ..ensemble.checkpoint import stored_identity
from ..ensemble.identity import Identity
from .locks import has_locks

CHECKPOINT = "checkpoint.npz"
_SET_ASIDE = "checkpoint.old.npz"


def digest(identity: Identity) -> str:
    """The attribute `identity` of result.nc."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


@contextlib.contextmanager
def claimed(out: Path, identity: Identity, *, overwrite: bool, resume: bool = False) -> Iterator[None]:
    """Hold the folder `out` for one command, whose settings have this `identity`.

    Results of other settings are replaced only with `overwrite`. Any checkpoint is cleared away, except to `resume`.
    """
    made = not out.exists()
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = _lock(out)
    except filelock.Timeout:
        raise InputError(f"Another rwjax command is writing to {out}. Wait for it, or choose another --out.") from None
    except OSError as error:
        raise RunError(f"Cannot write into {out}: {error.strerror}. Choose another --out.") from None
    try:
        try:
            _clear(out, identity, overwrite, resume)
        except PermissionError as error:
            raise RunError(f"{error.filename} is open in another program, or protected. Close it first.") from None
        yield
    finally:
        if lock:
            _release(lock)
        if made:  # A command that wrote nothing leaves nothing.
            with contextlib.suppress(OSError):
                out.rmdir()


def _lock(out: Path) -> filelock.BaseFileLock | None:
    """The folder's lock, now held. Where there are no locks, the command goes ahead without one."""
    if not has_locks(out):
        return None
    lock = filelock.FileLock(out / ".lock", timeout=0)
    lock.acquire()
    return lock


def _release(lock: filelock.BaseFileLock) -> None:
    """Its file goes while it is held, so that it is no other command's. Windows removes only files that none holds."""
    if sys.platform == "win32":
        lock.release()
    with contextlib.suppress(OSError):
        Path(lock.lock_file).unlink()
    lock.release()


def _result_digest(path: Path) -> str | None:
    import h5netcdf

    with contextlib.suppress(OSError, ValueError, KeyError), h5netcdf.File(path, "r") as file:
        return file.attrs["identity"]
    return None


def _clear(out: Path, identity: Identity, overwrite: bool, resume: bool) -> None:
    """Make the folder ready for the run that has this `identity`, or refuse to touch another run's results.

    Unless the command is to `resume`, a checkpoint is removed. That of this very run, if unfinished, is only set aside.
    """
    result, checkpoint = out / "result.nc", out / CHECKPOINT
    saved = stored_identity(checkpoint)  # None if the checkpoint is missing or damaged.
    finished = result.exists() and _result_digest(result) == digest(identity)
    if resume and saved not in (None, identity):
        return  # The run refuses it, and names the difference.
    # Beside this run's own checkpoint, another result is one that an earlier command was told to replace.
    foreign = saved != identity and (saved is not None or (result.exists() and not finished))
    if foreign and not overwrite:
        raise InputError(
            f"{out} holds the results of another scenario, seed or data. Choose another --out, or add --overwrite "
            "to replace them."
        )
    # `patiently` tries again for a moment if another program holds the file.
    if not resume and checkpoint.exists():
        if saved == identity and not finished and not overwrite:
            patiently(lambda: checkpoint.replace(out / _SET_ASIDE))
            warnings.warn(
                f"Starting from the beginning. To continue the unfinished run instead, rename {out / _SET_ASIDE} "
                f"to {CHECKPOINT} and add --resume.",
                stacklevel=1,
            )
        else:
            patiently(checkpoint.unlink)
    # What a killed command was writing.
    for part in out.glob(f".{'[0-9a-f]' * 16}.part"):
        with contextlib.suppress(OSError):
            part.unlink()
