"""Whether a folder's file system has locks. Those of some clusters have none."""

import sys
import tempfile
from pathlib import Path


def has_locks(folder: Path) -> bool:
    """Whether files in this existing `folder` can be locked, which is tried on a temporary file there.

    Without locks the package filelock fails, or leaves a marker file that no other node of a cluster removes after a
    run is killed. Windows is taken to have locks. An OSError is raised if the folder cannot be written to.
    """
    if sys.platform == "win32":
        return True
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            import fcntl

            # An exclusive lock, asked for without waiting. Closing the file releases it.
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, AttributeError, OSError):
            return False
    return True
