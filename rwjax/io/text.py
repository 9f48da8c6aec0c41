"""The one place where users' files are opened and their text is decoded."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "gbk", "cp932", "cp949", "cp950"]
# The bytes that are not UTF-8, as the error handler "surrogateescape" leaves them.
_STRAY = re.compile("[\udc80-\udcff]")
# A table that was copied with the ``` of Markdown around it.
_FENCED = re.compile(r"\A(\s*)```[^\n]*(\n.*\n)```\s*\Z", re.DOTALL)


class Text(NamedTuple):
    """A file's text with "\\n" for line ends, and its code page if that had to be guessed."""

    content: str
    guessed: str | None = None


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The bytes of a file, which is refused unread if it has more than `limit`."""
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so the read is bounded too.
            data = b"" if size > limit else file.read(size + 1 if size else limit + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a file that you may read.") from None
    if max(size, len(data)) > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit / 1e6:,.0f} MB. Check that it is the right file, "
            "or split it into smaller ones."
        )
    return data


def unzipped(data: bytes, name: str, limit: int) -> bytes:
    """The content of a gzip file, which is refused once it passes `limit`. Other bytes pass through."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            # Measured first, so that a file past the limit takes no memory.
            if file.seek(limit + 1) > limit:
                raise InputError(f"{name} unpacks to more than the limit of {limit / 1e6:,.0f} MB. Split it.")
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file ({error}). Copy or compress it again.") from None


def decode(data: bytes, name: str, *, encoding: str | None = None, expected: Iterable[str] = ()) -> Text:
    """Decode by `encoding`, by a byte-order mark, as UTF-8, or else by the likeliest Windows code page.

    `expected` are words that the text should hold; they settle the code page where they can.
    """
    encoding = encoding or next((codec for mark, codec in _MARKS if data.startswith(mark)), _unmarked_utf16(data))
    try:
        text = Text(data.decode(encoding or "utf-8"))
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{name} is not valid {encoding} ({error}). Save it again as UTF-8.") from None
        text = _by_code_page(data, expected)
    if "\0" in text.content:
        raise InputError(f"{name} is not a text file, or is damaged. Save it again as UTF-8 text.")
    content = text.content.lstrip("\ufeff")
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    # Removing a code fence keeps the lines where they were, for messages.
    fenced = _FENCED.match(content)
    return Text(fenced[1] + fenced[2] if fenced else content, text.guessed)


def _unmarked_utf16(data: bytes) -> str | None:
    """The codec of UTF-16 without a byte-order mark, or None. In Latin text, nearly every high byte is 0."""
    head = data[:1024]
    for codec, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return codec
    return None


def _western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _by_code_page(data: bytes, expected: Iterable[str]) -> Text:
    """Decode bytes that are not UTF-8, judging by a sample of the lines that are not ASCII.

    A code page in which an `expected` word appears is certain. Any other choice is marked as a guess.
    """
    sample = b"\n".join(line for line in data[:1_000_000].splitlines() if not line.isascii())[:20_000]
    for word in (word.casefold() for word in expected if not word.isascii()):
        for page in _CODE_PAGES:
            if word in sample.decode(page, "replace").casefold():
                return Text(data.decode(page, "replace"))
    # UTF-8 with a few bytes pasted in from a Windows program.
    escaped = sample.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(escaped))
    if sum(not letter.isascii() for letter in escaped) > 3 * strays:
        mended = _STRAY.sub(_western, data.decode("utf-8", "surrogateescape"))
        return Text(mended, "UTF-8 mixed with cp1252")
    page = "cp1252"
    # Western text has its few accents and unit signs among plain letters, where detectors go astray.
    if re.search(rb"[\x80-\xff]{3}", sample):
        import charset_normalizer

        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        page = best.encoding if best else page
    return Text(data.decode(page, "replace"), page)
