"""What the user said about a file, and what the reader has to say back."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mrdsl.errors import DataError, Fault, Span, listing

WORDS = {
    "blank": ("unseen", "skipped"),
    "conflict": ("first", "last"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
}


@dataclass(frozen=True)
class Choices:
    """See `read`."""

    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    covariates: Sequence[str] = ()
    history: str | None = None
    count: str | None = None
    id: str | None = None
    time: str | None = None
    code: str | None = None
    code_width: int | None = None
    period: str | None = None
    date_order: str | None = None
    conflict: str | None = None
    blank: str | None = None
    pad_zeros: int | None = None
    decimal: str | None = None
    keep_case: bool = False
    recode: Mapping[str, str] = field(default_factory=dict)
    not_released: str | None = None
    dead: str | None = None
    sessions: str | None = None
    intervals_given: bool = False

    def __post_init__(self) -> None:
        for name, allowed in WORDS.items():
            if getattr(self, name) not in (None, *allowed):
                raise DataError(Fault(f"{name} cannot be '{getattr(self, name)}'", None, f"Use {listing(allowed)}."))
        for name in ("code_width", "pad_zeros"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and 1 <= value <= 10_000):
                raise DataError(Fault(f"{name} cannot be {value!r}", None, "Give a whole number from 1 to 10000."))


@dataclass
class Remarks:
    """The notes and errors of one source."""

    source: str
    notes: list[str] = field(default_factory=list)
    said: list[str] = field(default_factory=list)  # for the line that says how the file was read
    left_out: list[str] = field(default_factory=list)  # likewise

    def note(self, text: str) -> None:
        self.notes.append(text)

    def say(self, phrase: str) -> None:
        self.said.append(phrase)

    def leave_out(self, rows: Any, why: str, note: str = "") -> None:
        """`why` follows "3 rows". Rows that the user did not ask to leave out also get a note."""
        if rows:
            self.left_out.append(rows_phrase(rows, why))
        if note:
            self.note(note)

    def fault(self, cause: str, remedy: str, line: Any = 0) -> Fault:
        return Fault(cause, Span(self.source, int(line)), remedy)

    def error(self, cause: str, remedy: str, line: Any = 0) -> DataError:
        return DataError(self.fault(cause, remedy, line))


def rows_phrase(rows: Any, why: str) -> str:
    return f"{rows} {'row' if rows == 1 else 'rows'} {why}"


def on_lines(lines: Iterable[Any]) -> str:
    distinct = list(dict.fromkeys(lines))
    return f"line{'s' * (len(distinct) > 1)} {listing(distinct, 8)}"


def quoted(text: str) -> str:
    shown = "".join(c if c.isprintable() else " " for c in text[:60])
    return f"'{shown}{'...' * (len(text) > 60)}'"


def command_words(words: Iterable[str]) -> str:
    """As they would be typed, in the double quotes that Windows knows too."""
    escaped = (word.replace('"', '\\"') for word in words)
    return " ".join(word if re.fullmatch(r"[\w.,:=/+-]+", word) else f'"{word}"' for word in escaped)


def items(given: Any) -> list[str]:
    """A list, or text with commas in it, as words."""
    if isinstance(given, str):
        given = given.split(",")
    return [str(item).strip() for item in (given if isinstance(given, Iterable) else [given])]
