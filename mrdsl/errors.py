"""Errors as values, and the one place that prints them."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

_WIDEST_LINE = 160


@dataclass(frozen=True)
class Span:
    """A place in a file. Lines and columns count from 1; 0 means that there is none to give."""

    file: str
    line: int = 0
    column: int = 0
    length: int = 1
    text: str = ""  # the whole line

    def __str__(self) -> str:
        return ":".join([self.file, *(str(n) for n in (self.line, self.column) if n)])


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong: its cause, its place, and what to do about it."""

    cause: str
    span: Span | None = None
    remedy: str = ""

    def __str__(self) -> str:
        lines = [f"{self.span}: error: {self.cause}" if self.span else f"error: {self.cause}"]
        if self.span and self.span.text:
            lines += _excerpt(self.span)
        if self.remedy:
            lines.append(f"  {self.remedy}")
        return "\n".join(lines)


def _excerpt(span: Span) -> list[str]:
    start = max(0, span.column - _WIDEST_LINE // 2) if len(span.text) > _WIDEST_LINE else 0
    shown = "".join(c if c.isprintable() else " " for c in span.text[start : start + _WIDEST_LINE])
    lines = [f"    {shown}".rstrip()]
    if span.column:
        offset = span.column - 1 - start
        lines.append("    " + " " * offset + "^" * max(1, min(span.length, len(shown) - offset)))
    return lines


class MrdslError(Exception):
    """Bad input. The message is complete, so the command line prints it with no traceback."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.faults))


class SpecError(MrdslError):
    """The model is wrong, alone or for these data."""


class DataError(MrdslError):
    """The data cannot be read, or do not suit the model."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A remedy for an unknown name: the nearest known one, or else the list."""
    names = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), names, n=1)
    if close:
        return f"Did you mean '{names[close[0]]}'?"
    return f"Known here: {listing(names.values())}." if names else ""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items with commas between them, cut short when they are many."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
