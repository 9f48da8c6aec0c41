"""The numbers that a PNG or a TIFF image stores.

Pillow decodes them, but for display: it stretches, inverts or shortens some kinds. That is undone here, or refused. The
result is a `Grid`: the values, where there are gaps, the value that marks further gaps, and doubts to warn of.
"""

import io
import re
import struct
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError, choice, whole_number
from .grids import CELL_LIMIT, Grid, check_size
from .numbers import rough_numbers

if TYPE_CHECKING:
    from PIL.Image import Image

_PNG = b"\x89PNG\r\n\x1a\n"
IMAGE_MARKS = (_PNG, b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The byte of a PNG file that holds its bits for each sample.
_PNG_DEPTH = 24
_COLOURS = ("red", "green", "blue", "alpha")
_CHANNELS = (*_COLOURS, "grey", "index")
# The shares of red, green and blue in brightness, by ITU-R BT.601.
_BRIGHTNESS = np.array([0.299, 0.587, 0.114])
_GREY_MODES = ("1", "L", "I", "I;16", "I;16L", "I;16B", "F")
_OPAQUE = 255

# TIFF's tags, and the values of some.
_SUBFILE, _BITS, _COMPRESSION, _PHOTOMETRIC, _DESCRIPTION, _SAMPLES, _SAMPLE_FORMAT = 254, 258, 259, 262, 270, 277, 339
_PIXEL_SCALE, _TRANSFORMATION, _GDAL_METADATA, _GDAL_NO_DATA = 33550, 34264, 42112, 42113
_IS_OVERVIEW, _UNCOMPRESSED, _WHITE_IS_ZERO, _SIGNED = 1, 1, 0, 2

# How ImageJ and OME-TIFF describe pages that are several channels or times.
_NOT_HEIGHTS = re.compile(r'^(channels|frames)=(?!1$)\d+$|\bSize[CT]="(?!1")\d+"', re.MULTILINE)

_CONVERT = "Save one band of it as a TIFF of 8 or 16 bits or of 32-bit floats, or as .npy."


def grid_of_image(data: bytes, name: str, channel: str | None, page: int | str | None) -> Grid:
    """One page of an image, or all of them, turned as its EXIF orientation says.

    `data` is the whole file, and `name` is for messages. `channel` is one of `_CHANNELS`, and `page` counts from 1 or
    is "all". Either may be None if the image leaves no choice.
    """
    from PIL import Image

    if channel is not None:
        channel = choice("channel", "grey" if channel == "gray" else channel, _CHANNELS)
    try:
        # The limit on cells is the lower one, and has a message of its own.
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(io.BytesIO(data), formats=["PNG", "TIFF"]) as image,
        ):
            return _stacked(image, data, name, channel, _frames(image, name, page))
    except InputError:
        raise
    except Image.DecompressionBombError:
        check_size(name, CELL_LIMIT + 1)  # Pillow found it too large. This raises our own error for that.
        raise
    except (OSError, SyntaxError, ValueError, TypeError, KeyError, EOFError, struct.error):
        kinds = "" if data.startswith(_PNG) else ", or of a kind that cannot be read, such as 64-bit or multi-band"
        raise InputError(f"{name} is damaged{kinds}. {_CONVERT}") from None


def _tags(image: "Image") -> Mapping[int, object]:
    """The TIFF tags of the current page. A PNG image has none."""
    return getattr(image, "tag_v2", {})


def _first(value: object) -> object:
    """A tag's value for the first sample of a pixel."""
    return value[0] if isinstance(value, tuple) else value


def _frames(image: "Image", name: str, page: int | str | None) -> list[int]:
    """Pillow's numbers for the pages that are asked for. A map's smaller copies of itself are no pages."""
    frames, description = [], str(_tags(image).get(_DESCRIPTION))
    for frame in range(getattr(image, "n_frames", 1)):
        if _tags(image):
            image.seek(frame)
        if not frame or _tags(image).get(_SUBFILE) != _IS_OVERVIEW:
            frames.append(frame)
    # ImageJ may list only the first image of a stack as a page.
    if (said := re.search(r"^images=(\d{1,9})$", description, re.MULTILINE)) and int(said[1]) > len(frames):
        raise InputError(
            f"{name} announces {said[1]} images, but lists {len(frames)}. Save the one that you mean alone."
        )
    if page is None and len(frames) > 1:
        raise InputError(f'{name} has {len(frames):,} pages. Choose one, as with page = 1, or give page = "all" for z.')
    if isinstance(page, str):
        choice("page", page, ["all"])
        if found := _NOT_HEIGHTS.search(description):
            raise InputError(
                f"{name} has {found[0]} among its pages, so they are not heights along z. Choose one page."
            )
        return frames
    return [frames[whole_number(f"The page of {name}", 1 if page is None else page, 1, len(frames)) - 1]]


def _stacked(image: "Image", data: bytes, name: str, channel: str | None, frames: list[int]) -> Grid:
    """These pages of an image, stacked if there are several."""
    pages = []
    for frame in frames:
        image.seek(frame)
        check_size(name, len(frames) * image.width * image.height)
        pages.append(_page(image, data, name, channel))
        if pages[-1].values.shape != pages[0].values.shape:
            raise InputError(f"{name} has pages of different sizes, which make no stack. Choose one page.")
    if len(pages) == 1:
        return pages[0]
    gaps = np.stack([np.broadcast_to(page.gaps, page.values.shape) for page in pages])
    doubts = list(dict.fromkeys(doubt for page in pages for doubt in page.doubts))
    return Grid(np.stack([page.values for page in pages]), gaps, pages[0].no_data, doubts)


def _page(image: "Image", data: bytes, name: str, channel: str | None) -> Grid:
    """The current page of an open image, upright. `data` is the whole file, and `name` is for messages."""
    from PIL import ImageOps

    tags = dict(_tags(image))
    bits = int(str(_first(tags.get(_BITS, 1)))) if tags else data[_PNG_DEPTH]
    is_grey = image.mode in _GREY_MODES
    if (not is_grey and bits > 8) or tags.get(_SAMPLES, 1) not in (1, len(image.getbands())):
        raise InputError(f"{name} has several bands of {bits} bits, which cannot all be read in full. {_CONVERT}")
    if data.startswith(b"MM") and tags.get(_COMPRESSION, _UNCOMPRESSED) != _UNCOMPRESSED and image.mode in ("I", "F"):
        # Pillow swaps the bytes of these twice.
        raise InputError(f"{name} is compressed and big-endian, which cannot be read. Save it without compression.")
    image.load()  # This turns a TIFF image already.
    upright = image if tags else ImageOps.exif_transpose(image) or image
    grid = _grey(upright, name, channel, bits, tags) if is_grey else _coloured(upright, name, channel)
    declared = float(rough_numbers([str(tags[_GDAL_NO_DATA])])[0]) if _GDAL_NO_DATA in tags else grid.no_data
    return grid._replace(no_data=declared, doubts=[*grid.doubts, *_doubts_of_map(tags)])


def _grey(image: "Image", name: str, channel: str | None, bits: int, tags: Mapping[int, object]) -> Grid:
    """The numbers that a grey image of so many `bits` stores. A value that is transparent marks gaps."""
    if channel not in (None, "grey"):
        raise InputError(f"{name} is grey, and has no channel {channel!r}. Remove channel.")
    values, doubts = np.asarray(image.convert("L") if image.mode == "1" else image), []
    is_signed = _first(tags.get(_SAMPLE_FORMAT)) == _SIGNED
    # Pillow inverts an image of up to 8 bits whose 0 is white, and stretches one of under 8 bits to 255.
    if tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO:
        values = 255 - values if bits <= 8 else values
        if channel is None:
            doubts.append(
                'it shows 0 as white, so its dark parts have the high values. To agree, give channel = "grey".'
            )
    if bits < 8:
        values = values // (255 // (2**bits - 1))
    elif bits == 8 and is_signed:
        values = values.view(np.int8)
    elif bits == 32 and image.mode == "I" and not is_signed:
        values = values.view(np.uint32)
    clear = image.info.get("transparency")
    if isinstance(clear, int):
        return Grid(values, no_data=min(clear, 2**bits - 1), doubts=doubts)
    return Grid(values, doubts=doubts)


def _coloured(image: "Image", name: str, channel: str | None) -> Grid:
    """One number for each pixel of an image with colours, a palette or transparency.

    `channel` is one of `_CHANNELS`. It may be None only if the image is grey in effect. Wholly transparent pixels are
    gaps.
    """
    if image.mode not in ("P", "LA", "RGB", "RGBA", "RGBX"):
        raise InputError(f"{name} has colours of the kind {image.mode}. Save it as grey or as RGB.")
    pixels, has_palette = np.asarray(image.convert("RGBA")), image.mode == "P"
    red, alpha = pixels[..., 0], pixels[..., 3]
    if channel == "alpha":
        return Grid(alpha)
    gaps = alpha == 0
    is_grey = bool(((pixels[..., :3] == red[..., None]).all(axis=-1) | gaps).all())
    doubts = []
    if channel is None:
        if has_palette and not (is_grey and np.array_equal(np.asarray(image)[~gaps], red[~gaps])):
            raise InputError(
                f'{name} has a palette. Give channel = "index" for the numbers behind it, such as the classes of a '
                'map, or "grey", "red", "green" or "blue" for the colours that it shows.'
            )
        if not is_grey:
            raise InputError(
                f'{name} is in colour. Choose channel = "red", "green", "blue" or "grey". If the colours are a scale '
                "for some numbers, none of these gives those back: save the numbers themselves."
            )
        if (~gaps & (alpha < _OPAQUE)).any():
            doubts.append('some pixels are partly transparent, and count in full. Give channel = "grey" or "alpha".')
    if channel == "index":
        if not has_palette:
            raise InputError(f'{name} has no palette, and so no index. Choose channel = "grey" or a colour.')
        return Grid(np.asarray(image), gaps)
    if channel in _COLOURS:
        return Grid(pixels[..., _COLOURS.index(channel)], gaps)
    return Grid(red if is_grey else np.einsum("...k,k", pixels[..., :3], _BRIGHTNESS), gaps, doubts=doubts)


def _doubts_of_map(tags: Mapping[int, object]) -> list[str]:
    """What a GeoTIFF says of its values or of their places, and is not followed."""
    doubts, pixel = [], tags.get(_PIXEL_SCALE)
    factors = re.findall(r'role="(scale|offset)"[^>]*>([^<]*)<', str(tags.get(_GDAL_METADATA)))
    neutral = {"scale": 1, "offset": 0}
    if said := [f"{role} {text}" for role, text in factors if rough_numbers([text])[0] != neutral[role]]:
        doubts.append(f"its values were read as stored, without its {' and '.join(said)}. Apply that yourself.")
    if _TRANSFORMATION in tags or (isinstance(pixel, tuple) and min(pixel[:2]) < 0):
        doubts.append("its map is turned or mirrored, which was not followed. Check that its first row is the north.")
    return doubts
