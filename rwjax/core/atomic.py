"""Writing files so that a reader sees the old content or the new, never a part."""

import contextlib
import errno
import functools
import itertools
import os
import secrets
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from .errors import InputError, RunError

# How a system refuses to change a file that another program has open.
_HELD = (errno.EACCES, errno.EPERM, errno.EBUSY)
# The seconds to wait before each further try.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.6)


class FileHeld(RunError):
    """Some files could not be replaced, as when Excel has them open. All the others were written."""


def write_files(files: Mapping[Path, bytes | memoryview]) -> None:
    """Write every file beside its target, and only then rename them, so that a full disk changes none.

    A target that another program holds open keeps its old content, and the new goes under a spare name. The other files
    are written, and then `FileHeld` is raised.
    """
    staged: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{secrets.token_hex(8)}.part")
            with staged[path].open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        held = []
        for path, temporary in staged.items():
            try:
                patiently(functools.partial(temporary.replace, path))
            except OSError as error:
                if error.errno not in _HELD or not path.is_file():
                    raise
                held.append(f"{path} is unchanged{_put_beside(temporary, path)}.")
        if held:
            raise FileHeld(f"A file is open in another program, or protected. {' '.join(held)} Close it first.")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"There is no room to write {path} ({error.strerror}). Free some space, or choose another disk."
            ) from None
        raise RunError(f"Cannot write {path}: {error.strerror}. Choose a place where you may write.") from None
    finally:
        for temporary in staged.values():
            with contextlib.suppress(OSError):
                temporary.unlink()


def patiently(change: Callable[[], object]) -> None:
    """Rename or remove a file. Windows refuses while a virus scanner or a syncing program reads it, so try for 2 s."""
    for pause in _PAUSES:
        try:
            change()
            return
        except OSError as error:
            if error.errno not in _HELD:
                raise
        time.sleep(pause)
    change()


def _put_beside(temporary: Path, path: Path) -> str:
    """Give the new content the first free name such as profile.new1.csv, and say so."""
    names = (path.with_stem(f"{path.stem}.new{k}") for k in itertools.count(1))
    spare = next(name for name in names if not os.path.lexists(name))
    try:
        temporary.replace(spare)
    except OSError:
        return ""
    return f", and its new content is in {spare.name}"


def check_folder(folder: str | os.PathLike[str]) -> Path:
    """Refuse a folder that could not be made or written to, before any work is spent. Nothing is created."""
    path = Path(folder)
    existing = next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))
    if not existing.is_dir():
        raise InputError(f"Cannot write into {path}: {existing} is not a folder. Choose another folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write into {path}: {existing} is read-only. Choose another folder.")
    return path
