"""Progress bars, which by default show only where someone is watching."""

import sys

from tqdm.auto import tqdm


def progress_bar(unit: str, shown: bool | None, *, total: int | None = None, initial: int = 0) -> tqdm:
    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, initial=initial, unit=unit, disable=not shown, leave=False)
