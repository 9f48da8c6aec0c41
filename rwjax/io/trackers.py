"""Exports of TrackMate, Icy and Cell Counter that are no plain tables, as rows under a header."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..core.errors import InputError
from .names import fold
from .numbers import is_number

_XML = re.compile(r"\s*<(\?xml|!DOCTYPE|!--|(\w+:)?(Tracks|TrackMate|root|CellCounter_Marker_File)\b)")
# Real exports nest a few elements deep, so more than this is damage.
_DEPTH_LIMIT = 100
# The elements that are needed, each with its attributes that are.
_KEPT = {
    "Tracks": ("spaceUnits", "timeUnits", "frameInterval"),
    "detection": ("x", "y", "z", "t", "type"),
    "Model": ("spatialunits", "timeunits"),
    "Spot": ("POSITION_X", "POSITION_Y", "POSITION_Z", "POSITION_T", "FRAME", "ID", "VISIBILITY"),
    "Track": ("TRACK_ID",),
    "Edge": ("SPOT_SOURCE_ID", "SPOT_TARGET_ID"),
    "TrackID": ("TRACK_ID",),
    **dict.fromkeys(("particle", "track", "trackgroup", "FilteredTracks", "Marker_Type", "Marker"), ()),
}
# The elements of Cell Counter, whose values are their text.
_WITH_TEXT = ("Type", "Name", "MarkerX", "MarkerY", "MarkerZ")

# The tag of an element, with the attributes that are kept, or with its text.
Element = tuple[str, list[str]]


class Export(NamedTuple):
    """A file that is no table, as rows under a header, with the `tool` that wrote it and notes for the user."""

    tool: str
    rows: list[list[str]]
    notes: tuple[str, ...] = ()


class _Elements:
    """A target for the XML parser that keeps what is needed, in the file's order, and builds no tree."""

    def __init__(self) -> None:
        self.root, self.depth = "", 0
        self.found: list[Element] = []
        self._text: list[str] | None = None

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        tag = tag.rpartition("}")[2]
        self.root = self.root or tag
        self.depth += 1
        self._text = [] if tag in _WITH_TEXT else None
        if self.depth > _DEPTH_LIMIT:
            raise ValueError(f"it nests more than {_DEPTH_LIMIT} elements")
        if tag in _KEPT:
            self.found.append((tag, [attributes.get(key, "").strip() for key in _KEPT[tag]]))

    def data(self, text: str) -> None:
        if self._text is not None:
            self._text.append(text)

    def end(self, tag: str) -> None:
        if self._text is not None:
            self.found.append((tag.rpartition("}")[2], ["".join(self._text).strip()]))
        self.depth, self._text = self.depth - 1, None


def is_xml(text: str) -> bool:
    return bool(_XML.match(text))


def from_xml(text: str, name: str) -> Export:
    """The points in a file of TrackMate (a session, or its tracks alone), of Icy, or of Fiji's Cell Counter."""
    from defusedxml import DefusedXmlException, ElementTree

    elements = _Elements()
    parser = ElementTree.XMLParser(target=elements)
    try:
        parser.feed(text.lstrip())
        parser.close()
    except DefusedXmlException:
        raise InputError(f"{name} declares XML entities, which are never expanded. Export it again.") from None
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{name} is damaged XML: {error}. Export it again.") from None
    readers = {"Tracks": _tracks, "TrackMate": _session, "root": _icy, "CellCounter_Marker_File": _markers}
    if elements.root not in readers:
        raise InputError(f"{name} is XML (<{elements.root[:40]}>), but not of TrackMate, Icy or Cell Counter. Use CSV.")
    try:
        export = readers[elements.root](elements.found)
    except ValueError as error:
        raise InputError(f"{name} is damaged: {error}. Export it again.") from None
    if len(export.rows) < 2:
        raise InputError(f"{name} has no points. Check that it was saved after they were marked or tracked.")
    return export


def _spot_header(length: str, time: str) -> list[str]:
    return [*(f"POSITION_{axis} ({length})" for axis in "XYZ"), f"POSITION_T ({time})", "FRAME", "TRACK_ID"]


def _tracks(elements: Sequence[Element]) -> Export:
    """Tracks are numbered from 0 in the file's order, and `t` counts frames."""
    length, time, interval = elements[0][1]
    rows, track, step = [_spot_header(length, time if interval else "frame")], -1, float(interval or 1)
    for tag, values in elements:
        track += tag == "particle"
        if tag == "detection":
            x, y, z, frame, _ = values
            rows.append([x, y, z, f"{float(frame) * step:.14e}", frame, str(track)])
    return Export("TrackMate tracks (XML)", rows, (f"The time is the frame times the file's interval, {step:g}.",))


def _session(elements: Sequence[Element]) -> Export:
    """The visible spots of a TrackMate session. A spot has the track of its edges, unless that track is hidden.

    Each element has the values of its attributes in the order of `_KEPT`. An Edge links two spots, and follows its
    Track. The TrackIDs under FilteredTracks are the tracks that pass the user's filters, and any other is hidden.
    """
    filtered = any(tag == "FilteredTracks" for tag, _ in elements)
    passed = {values[0] for tag, values in elements if tag == "TrackID"}
    track, hidden_tracks = "", 0
    track_of: dict[str, str] = {}
    for tag, values in elements:
        if tag == "Track":
            track = values[0] if values[0] in passed or not filtered else ""
            hidden_tracks += not track
        elif tag == "Edge":
            track_of |= dict.fromkeys(values, track)
    spots = [values for tag, values in elements if tag == "Spot"]
    rows = [[*place, track_of.get(spot, "")] for *place, spot, visible in spots if visible not in ("0", "0.0")]
    notes = []
    if len(rows) < len(spots):
        notes.append(f"Spots that TrackMate's filters hide are left out: {len(spots) - len(rows):,}.")
    if hidden_tracks:
        notes.append(f"Tracks that its filters hide give spots without a track: {hidden_tracks:,}.")
    units = next((values for tag, values in elements if tag == "Model"), ["", ""])
    return Export("TrackMate session (XML)", [_spot_header(*units), *rows], tuple(notes))


def _icy(elements: Sequence[Element]) -> Export:
    rows, track, group = [["x (pixel)", "y (pixel)", "z", "frame", "track", "virtual", "group"]], -1, 0
    for tag, values in elements:
        track, group = track + (tag == "track"), group + (tag == "trackgroup")
        if tag == "detection":
            *place, kind = values
            is_virtual = kind == "2"  # Icy interpolated it.
            rows.append([*place, str(track), str(int(is_virtual)), str(group)])
    return Export("Icy tracks (XML)", rows)


def _markers(elements: Sequence[Element]) -> Export:
    rows, species = [["MarkerX (pixel)", "MarkerY (pixel)", "MarkerZ", "Cell type"]], ""
    for tag, values in elements:
        if tag in ("Type", "Name"):
            species = values[0] or species
        elif tag == "Marker":
            rows.append(["", "", "", species])
        elif tag in _WITH_TEXT and len(rows) > 1:
            rows[-1]["XYZ".index(tag[-1])] = values[0]
    return Export("Cell Counter markers (XML)", rows)


def _begins_track(row: Sequence[str]) -> bool:
    return len(row) > 1 and "#" in row[0] and fold(row[0]) == "track" and is_number(row[1]) and not any(row[2:])


def has_track_blocks(head: Iterable[Sequence[str]]) -> bool:
    """Whether a table is laid out as Icy's: each track's rows stand under a row "track #" and its number."""
    return any(map(_begins_track, head))


def from_track_blocks(rows: Iterable[list[str]]) -> Iterator[list[str]]:
    """The same rows, with each track's number beside its points."""
    track = ""
    for row in rows:
        if _begins_track(row):
            track = row[1]
            yield []
        elif track and any(row[2:]) and not any(row[:2]):
            yield [track if any(map(is_number, row)) else "track", *row[1:]]
        else:
            yield []
