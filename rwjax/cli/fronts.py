"""`front` in [run]: what the run must keep for it, and its files and lines of summary."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import rwjax as rw

from ..core.errors import InputError, choice
from ..ensemble.process import Observable
from .schema import located
from .sections import FrontSection

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

# The realisations that are kept singly. They give the front's standard errors to about 7% of themselves.
_KEPT = 100


class Front(NamedTuple):
    """What a front adds to the output of a run."""

    files: Mapping[str, bytes | memoryview] = {}
    figures: Mapping[str, Callable[[], "Figure"]] = {}
    lines: Sequence[str] = ()


def kept_singly(observables: Sequence[Observable], section: FrontSection) -> list[Observable]:
    """The observables, of which that of the front keeps realisations, unless the scenario says how many."""
    kinds = dict.fromkeys(("profile", "profile_y", "profile_z"), rw.observe.Profile) | {"density": rw.observe.Density}
    wanted = kinds.get(section.quantity, rw.observe.Concentration)
    return [
        dataclasses.replace(own, realisations=_KEPT) if isinstance(own, wanted) and not own.realisations else own
        for own in observables
    ]


def check_front(section: FrontSection | None, quantities: Sequence[str] | None, times: Sequence[float]) -> None:
    """Refuse before the run what no result could give a front for."""
    if section is None:
        return
    if quantities is not None:
        with located("run.front.quantity"):
            choice("observed quantity", section.quantity, quantities)
    if len(times) < 2 or (section.after is not None and not section.after <= times[-2]):
        raise InputError("run.front needs two saved times, from its `after` on. Add times, or lower after.")


def front_of(result: "xarray.Dataset", section: FrontSection | None) -> Front:
    """Follow the front in a run's result, as the `section` asks, and give its files, figure and lines of summary.

    A front is where a profile crosses a level. If none can be found, that is only a warning, since the run's other
    files are still wanted. The speeds are `speed`, its `speed_se`, and `speed_NAME` for each approximation.
    """
    from ..io.results import netcdf_bytes
    from .tabulating import lines_of, table_bytes

    if section is None:
        return Front()
    try:
        found = rw.front(result, **section.given())
    except InputError as error:
        warnings.warn(f"run.front: {error}", stacklevel=1)
        return Front()
    positions, speeds = ([str(name) for name in found if str(name).startswith(word)] for word in ("position", "speed"))
    files: dict[str, bytes | memoryview] = {
        "front.nc": netcdf_bytes(found),
        "front.csv": table_bytes(found, positions, first=["time"]),
        "speed.csv": table_bytes(found, speeds),
    }

    def sentence(own: Mapping[str, float]) -> str:
        error = f" (standard error {own['speed_se']:.2g})" if "speed_se" in own else ""
        others = [
            f", {name.removeprefix('speed_')} {own[name]:.4g}" for name in speeds if name not in ("speed", "speed_se")
        ]
        return f"{own['speed']:.4g}{error}{''.join(others)}"

    # A line for each species and each point of a sweep, if they are few. `sentence` gets its speeds by name.
    lines = lines_of(found, speeds, f"speed of the front from time {found.attrs['after']:g}", sentence)
    return Front(files, {"front.png": lambda: rw.plot.front(found)}, lines)
