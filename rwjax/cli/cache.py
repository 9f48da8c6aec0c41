"""The folder in which the command keeps JAX's compiled programs."""

import contextlib
import os
import re
from importlib import metadata
from pathlib import Path

from .locks import has_locks

_MOST_BYTES = 500_000_000
# JAX's warning about an entry that it could not use.
FAULT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def enable() -> None:
    """Have JAX keep its programs in the user's cache folder, unless the user has set that up or turned it off.

    JAX runs what it finds there, so no one else may write to the folder.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and "JAX_ENABLE_COMPILATION_CACHE" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError, metadata.PackageNotFoundError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rwjax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not has_locks(folder):  # JAX needs one to bound the folder's size.
                return
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_BYTES))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
            if metadata.version("jaxlib").startswith("0.10."):
                # On some processors it logs a false alarm of an illegal instruction for each entry (jax#38445).
                os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
            _remove_unfinished(folder)


def _remove_unfinished(folder: Path) -> None:
    """JAX writes an entry and then its time of use. If one lacks that, no other can be added."""
    for entry in folder.glob("*-cache"):
        used = entry.with_name(entry.name.removesuffix("cache") + "atime")
        if not used.exists():
            entry.unlink(missing_ok=True)


def mended(warning: str) -> bool:
    """Whether a warning is about the cache. JAX never replaces an entry, so one that it cannot read is removed."""
    found, folder = re.match(FAULT, warning), os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if found and folder and found[1] == "reading":
        # The warning names only the function, so its other entries go too.
        own = re.compile(rf"{re.escape(found[2])}-[0-9a-f]+-(cache|atime)")
        with contextlib.suppress(OSError):
            for file in sorted(Path(folder).iterdir(), reverse=True):
                if own.fullmatch(file.name):
                    file.unlink(missing_ok=True)
    return bool(found)
