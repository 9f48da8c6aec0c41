"""Writing files so that a reader sees the old content or the new, never a part."""

import contextlib
import errno
import os
import secrets
from collections.abc import Mapping
from pathlib import Path

from .errors import InputError, RunError


def write_files(files: Mapping[Path, bytes | memoryview]) -> None:
    """Write every file beside its target, and only then rename them, so that a full disk changes none."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{secrets.token_hex(8)}.part")
            with staged[path].open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for path, temporary in staged.items():
            temporary.replace(path)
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


def check_folder(folder: str | os.PathLike[str]) -> Path:
    """Refuse a folder that could not be made or written to, before any work is spent. Nothing is created."""
    path = Path(folder)
    existing = next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))
    if not existing.is_dir():
        raise InputError(f"Cannot write into {path}: {existing} is not a folder. Choose another folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write into {path}: {existing} is read-only. Choose another folder.")
    return path
