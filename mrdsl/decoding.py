"""Bytes to text, for data and specs alike."""

import codecs
import unicodedata

from mrdsl.errors import DataError, Fault, Span

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Line ends; characters that cannot be seen; spaces that are not the plain one; the end-of-file mark of DOS.
_PLAIN = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\x1a": ""}


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, tuple[str, ...]]:
    """The text, with \\n line ends, and notes on anything that had to be assumed."""
    known = encoding or next((marked for mark, marked in _MARKS if raw.startswith(mark)), None) or _unmarked(raw)
    notes: tuple[str, ...] = ()
    try:
        text = raw.decode(known or "utf-8")
    except UnicodeError:
        if known:
            cause = f"this is not the {known} text that it should be"
            raise DataError(Fault(cause, Span(name), "Save it again as UTF-8.")) from None
        text = raw.decode("cp1252", errors="replace")
        example = next((word for word in text.split() if not word.isascii()), "")[:40]
        notes = (f"{name} is not UTF-8, and was read as Windows-1252. If '{example}' looks wrong, save it as UTF-8.",)
    except (LookupError, ValueError):
        raise DataError(Fault(f"'{encoding}' is not an encoding", None, "Try utf-8, cp1250 or mac-roman.")) from None
    if "\0" in text:
        raise DataError(Fault("this is not a text file", Span(name), "Save it as plain text or CSV."))
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return (text if text.isascii() else unicodedata.normalize("NFC", text)), notes


def _unmarked(raw: bytes) -> str | None:
    """UTF-16 with no byte-order mark shows by a zero in every other byte."""
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None
