"""Cuts a file into statements and braces, and keeps track of where each one is."""

import bisect
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from mrdsl.errors import Fault, Span, SpecError
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.source import SpecFile

_QUOTED_OR_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*'|[“„][^“”\n]*[”“]|‘[^’\n]*’)|(#[^\n]*)|[^"'“„‘#]+""")
_MARK = re.compile(r"[\n;{}()\[\]]")
_LINE_END = re.compile("\r\n|[\r\x85\u2028\u2029]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u00ad\x1a"))
# What word processors and PDF files make of plain signs.
_PLAIN = str.maketrans("\u2212\u2010\u2011\u2013\u00d7\u2217\u223c\u02dc\u02c6", "----**~~^")


class Page:
    """The text of one file, in which a position can be turned into a Span."""

    def __init__(self, file: SpecFile) -> None:
        if len(file.text) > limits.CHARACTERS:
            raise too_long(file.name)
        self.name = file.name
        text = unicodedata.normalize("NFC", _LINE_END.sub("\n", file.text).translate(_INVISIBLE))
        self.lines = text.split("\n")
        self.starts = [0, *(match.end() for match in re.finditer("\n", text))]
        # Both keep every position: `code` has no comments, and `outline` has nothing inside quotes either.
        self.code = _QUOTED_OR_COMMENT.sub(
            lambda m: m[1] or (" " * len(m[0]) if m[2] else m[0].translate(_PLAIN)), text
        )
        self.outline = _QUOTED_OR_COMMENT.sub(lambda m: '"' * len(m[0]) if m[1] else m[0], self.code)

    def span(self, start: int, length: int = 1) -> Span:
        line = bisect.bisect_right(self.starts, start) - 1
        return Span(self.name, line + 1, start - self.starts[line] + 1, length, self.lines[line])


def too_long(name: str) -> SpecError:
    cause = f"this is too long for a spec: the limit is {limits.CHARACTERS:,} characters"
    return SpecError(Fault(cause, Span(name), "Is it a data file? The spec comes first, and then the data."))


@dataclass(frozen=True)
class Statement:
    """A statement, or one brace."""

    page: Page
    start: int
    text: str
    unclosed: int | None = None  # where it opens a bracket that nothing closes

    def span(self, start: int = 0, length: int | None = None) -> Span:
        return self.page.span(self.start + start, len(self.text) if length is None else length)

    @property
    def outline(self) -> str:
        return self.page.outline[self.start : self.start + len(self.text)]


def statements(page: Page) -> Iterator[Statement]:
    closers = _closers(page.outline)
    start, inside_until = 0, -1
    unclosed: int | None = None
    for match in _MARK.finditer(page.outline + "\n"):
        mark, at = match[0], match.start()
        if at <= inside_until or mark in ")]":
            continue
        if mark in "([":
            inside_until = closers.get(at, -1)
            unclosed = at if at not in closers and unclosed is None else unclosed
            continue
        if text := page.code[start:at].strip():
            first = page.code.index(text[0], start)
            yield Statement(page, first, text, None if unclosed is None else unclosed - first)
        if mark in "{}":
            yield Statement(page, at, mark)
        start, unclosed = at + 1, None


def _closers(outline: str) -> dict[int, int]:
    """Where each bracket is closed. None reaches past a brace."""
    closers: dict[int, int] = {}
    opened: list[int] = []
    for match in _MARK.finditer(outline):
        if match[0] in "([":
            opened.append(match.start())
        elif match[0] in ")]" and opened:
            closers[opened.pop()] = match.start()
        elif match[0] in "{}":
            opened.clear()
    return closers
