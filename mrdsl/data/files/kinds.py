"""MARK's files that hold no capture histories, though they could be read as if they did."""

import re
from collections.abc import Sequence

import numpy as np

from mrdsl.data.choices import Remarks
from mrdsl.data.files.grid import MARK, TextGrid, grid_of
from mrdsl.data.records import NESTS, RECOVERIES

_KINDS = {"nest survival": NESTS, "recovery matrix": RECOVERIES, "known fate": ""}
_HEADING = re.compile(rf"({'|'.join(_KINDS)}) group ?= ?(\d{{1,4}})\b")


def under_headings(grid: TextGrid, remarks: Remarks) -> tuple[str, TextGrid]:
    """For a file with headings such as `nest survival group=1;`: its kind, and its other rows, each with the number of
    its group put first. Any other file has no kind."""
    if not any(_heading(grid, row) for row in range(min(len(grid.lines), 5))):
        return "", grid
    kind, group, rows = "", "", []
    for row, line in enumerate(grid.lines.tolist()):
        if not (found := _heading(grid, row)):
            if group:
                rows.append((line, [group, *filter(None, grid.row(row))]))
            elif any(re.fullmatch(r"[\d.]+", cell) for cell in grid.row(row)[:1]):
                raise remarks.error("this row is above the first heading", "Move it under that of its group.", line)
            continue
        if not _KINDS[found[1]]:
            cause = "this file holds counts of known fates, not capture histories"
            raise remarks.error(cause, "Write them as LDLD histories, and fit known_fate.", line)
        if found.string[found.end() :].strip(" ;"):
            raise remarks.error("this heading does not end", "Put a semicolon after the number of its group.", line)
        if kind not in ("", _KINDS[found[1]]):
            raise remarks.error("this heading is of another kind than the first", "Keep one kind in a file.", line)
        kind, group = _KINDS[found[1]], str(int(found[2]))
    rows = [(line, [*cells[:-1], cells[-1].removesuffix(";")]) for line, cells in rows]
    return kind, grid_of(rows, MARK, remarks.source)


def _heading(grid: TextGrid, row: int) -> re.Match[str] | None:
    return _HEADING.match(" ".join(filter(None, grid.row(row)[:12])).casefold())


def bare_nests(grid: TextGrid, remarks: Remarks) -> TextGrid | None:
    """Nest records that have lost their heading, as those of one group."""
    if not _are_nests([grid.row(i) for i in range(min(len(grid.lines), 200))]):
        return None
    remarks.note("This was read as nest records: the days found, last active and last checked, the fate, the count.")
    rows = ((line, ["1", *filter(None, grid.row(i))]) for i, line in enumerate(grid.lines.tolist()))
    return grid_of(rows, MARK, remarks.source)


def _are_nests(rows: Sequence[Sequence[str]]) -> bool:
    """The days found, last active and last checked, in order; then the fate, which is 0 only if the last two agree."""
    if len(rows[0]) < 5 or not all(re.fullmatch(r"0|[1-9]\d{0,2}", cell) for row in rows for cell in row[:4]):
        return False
    found, active, checked, failed = np.array([row[:4] for row in rows], int).T
    in_order = (found > 0) & (found <= active) & (active <= checked)
    return bool(len(set(found)) > 4 and in_order.all() and (failed == (active < checked)).all())
