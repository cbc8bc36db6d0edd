"""Data as a CSV file, a MARK .inp file or a DataFrame."""

import csv
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from mrdsl.data.choices import command_words
from mrdsl.data.records import M_ARRAY, NESTS, Column, Records, number_text
from mrdsl.data.words import name_key
from mrdsl.errors import DataError, Fault, Span, listing
from mrdsl.writing import write_file

_MOST_GROUPS = 200
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)


def write(data: Records, path: str | os.PathLike[str]) -> tuple[str, ...]:
    """Write .csv or .inp, by the suffix. Returns notes on what the file cannot hold, and how to read it back."""
    path = Path(path)
    writer = {".csv": _csv, ".inp": _inp}.get(path.suffix.lower())
    if writer is None:
        raise DataError(Fault("data can be written as .csv or .inp", Span(str(path)), "End the name with one of them."))
    text, options, notes = writer(data)
    if (data.counts % 1).any() and "--groups" not in options:
        options += ["--count", "2"]  # or the reader may doubt that fractions are counts
    if data.reading.layout == M_ARRAY:
        notes.append("Each release of the m-array was written as an animal. That suits cjs without age, and no more.")
    if data.reading.layout == NESTS:
        notes.append("Each nest was written as active on every day until its last. Fit that, but make no test of fit.")
    if data.time.has_sessions:
        options += ["--sessions", ",".join(map(str, data.time.sizes))]
    if set(lengths := data.time.of_sessions.lengths or ()) - {1}:
        options += ["--intervals", ",".join(map(number_text, lengths))]
    for name, column in data.occasion_columns.items():
        options += ["--occasion", f"{name}={','.join(column.words())}"]
    write_file(path, text.encode(errors="replace"))
    return (*notes, *([f"Read {path} with: {command_words(options)}"] if options else []))


def to_frame(data: Records) -> Any:
    import pandas as pd

    columns = {
        name: column.numbers if column.numbers is not None else [word or None for word in column.words()]
        for name, column in _covariates(data, []).items()
    }
    return pd.DataFrame({"ch": _histories(data), "freq": _counts(data), **columns})


def _histories(data: Records) -> list[str]:
    return data.history_texts(data.histories, apart=max(map(len, data.codes)) > 1)


def _counts(data: Records) -> Any:
    return np.where(data.lost, -data.counts, data.counts)


def _covariates(data: Records, notes: list[str]) -> dict[str, Column]:
    columns = {}
    for name, column in data.columns.items():
        if column.doubt:
            notes.append(f"Check the column '{name}': {column.doubt.cause}.")
        if name_key(name) in ("ch", "freq"):
            notes.append(f"The covariate '{name}' was written as '{name}_covariate'.")
            name += "_covariate"
        columns[name] = column
    return columns


def _guarded(words: Iterable[str]) -> list[str]:
    """So that a spreadsheet never runs a cell as a formula. The reader takes the apostrophe off again."""
    return [f"'{word}" if word[:1] in tuple("=+-@'") and not _NUMBER.fullmatch(word) else word for word in words]


def _csv(data: Records) -> tuple[str, list[str], list[str]]:
    notes: list[str] = []
    options = []
    columns = _covariates(data, notes)
    for name, column in columns.items():
        levels = column.factor()[0] if column.numbers is None else ()
        if levels and all(map(_NUMBER.fullmatch, levels)):
            notes.append(f"The levels of '{name}' will be read back as numbers: write factor({name}) in a formula.")
        elif len({level.casefold() for level in levels}) < len(levels):
            options = ["--keep-case"]
    if any(re.search(r"[\s,;|]", code) for code in data.codes):
        raise DataError(Fault("a code with a space or a comma cannot be part of a history", None, "Use simpler codes."))
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)
    writer.writerow(_guarded(["ch", "freq", *columns]))
    counts = map(number_text, _counts(data).tolist())
    writer.writerows(
        zip(_guarded(_histories(data)), counts, *(_guarded(c.words()) for c in columns.values()), strict=True)
    )
    return out.getvalue(), options, notes


def _inp(data: Records) -> tuple[str, list[str], list[str]]:
    zero_width = len(data.codes[0])
    if len(set(map(len, data.codes))) > 1 or any(re.search(r"[\s;,!#/*]", code) for code in data.codes):
        raise DataError(Fault(f"a .inp cannot hold the codes {listing(data.codes)}", None, "Write a .csv file."))
    factors, numeric, left = {}, {}, []
    for name, column in data.columns.items():
        if column.numbers is not None and not column.doubt and not np.isnan(column.numbers).any():
            numeric[name] = column.words()
            continue
        levels, index = column.factor()
        few = len(levels) <= _MOST_GROUPS and (column.order or len(levels) <= max(len(index) / 2, 2))
        if column.numbers is None and few and index.min() >= 0 and not column.doubt and "," not in "".join(levels):
            factors[name] = levels, index
        else:
            left.append(name)
    indexes = np.stack([index for _, index in factors.values()] or [np.zeros(len(data.counts), int)], axis=1)
    groups, group = np.unique(indexes, axis=0, return_inverse=True)
    if len(groups) > _MOST_GROUPS:
        raise DataError(Fault(f"{listing(factors)} make {len(groups)} groups: too many", None, "Write a .csv file."))
    options = ["--code-width", str(zero_width)] if zero_width > 1 else []
    for (name, (levels, _)), own in zip(factors.items(), groups.T, strict=False):
        options += ["--groups", f"{name}={','.join(levels[i] for i in own)}"]
    options += ["--covariates", ",".join(numeric)] if numeric else []
    comment = " ".join(command_words(options).replace("*/", "* /").split())
    lines = [f"/* {data.occasions} occasions. {comment} */"]
    histories, counts = data.history_texts(data.histories), map(number_text, _counts(data).tolist())
    for history, count, g, *values in zip(histories, counts, group.ravel().tolist(), *numeric.values(), strict=True):
        lines.append(" ".join([history, "0 " * g + count + " 0" * (len(groups) - g - 1), *values]) + ";")
    note = (
        f"Left out {listing(left)}: a .inp holds only groups, and numbers with none missing. A .csv holds everything."
    )
    return "\n".join(lines) + "\n", options, [note] if left else []
