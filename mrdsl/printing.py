"""Numbers, tables and paragraphs as plain text."""

import math
import textwrap
from collections.abc import Sequence


def number(value: float | None, scale: float | None = None) -> str:
    """With decimals to suit `scale`, the largest number beside it."""
    if value is None or math.isnan(value):
        return "-"
    size = abs(value) if scale is None or not math.isfinite(scale) else scale
    if size >= 1e9 or 0 < size < 1e-3:
        return f"{value:.3g}"
    return f"{value:.{4 if size < 10 else 2 if size < 100 else 1}f}"


def aligned(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> list[str]:
    """Lines of a table. Columns are right-aligned, but for those in `left`. An empty row is a blank line."""
    widths = [max(len(row[i]) for row in rows if len(row) > i) for i in range(max(map(len, rows), default=0))]
    return [
        "  ".join(c.ljust(widths[i]) if i in left else c.rjust(widths[i]) for i, c in enumerate(row)).rstrip()
        for row in rows
    ]


def wrapped(words: str, first: str = "") -> str:
    return textwrap.fill(words, 100, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False)
