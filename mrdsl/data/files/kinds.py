"""MARK's files that hold no capture histories, though they could be read as if they did."""

import re
from collections.abc import Sequence

import numpy as np

from mrdsl.data.choices import Remarks
from mrdsl.data.files.grid import TextGrid
from mrdsl.errors import DataError

_KINDS = {
    "nest survival": ("nest records", "They are for a nest_survival model, and cannot be read yet."),
    "recovery matrix": ("a matrix of recoveries", "Write it as LDLD histories, and fit dead_recoveries."),
    "known fate": ("counts of known fates", "Write them as LDLD histories, and fit known_fate."),
}
_HEADING = re.compile(rf"({'|'.join(_KINDS)}) group ?=")


def check_holds_histories(grid: TextGrid, remarks: Remarks) -> None:
    rows = [grid.row(i) for i in range(min(len(grid.lines), 200))]
    for row, line in zip(rows[:5], grid.lines, strict=False):
        if found := _HEADING.match(" ".join(row).casefold()):
            raise _refusal(found[1], line, remarks)
    if rows and ("firstfound" in map(str.casefold, rows[0]) or _are_nests(rows)):
        raise _refusal("nest survival", grid.lines[0], remarks)


def _refusal(kind: str, line: int, remarks: Remarks) -> DataError:
    return remarks.error(f"this file holds {_KINDS[kind][0]}, not capture histories", _KINDS[kind][1], line)


def _are_nests(rows: Sequence[Sequence[str]]) -> bool:
    """The days found, last active and last checked, in order; then the fate, which is 0 only if the last two agree."""
    if len(rows[0]) < 5 or not all(re.fullmatch(r"0|[1-9]\d{0,2}", cell) for row in rows for cell in row[:4]):
        return False
    found, active, checked, failed = np.array([row[:4] for row in rows], int).T
    in_order = (found > 0) & (found <= active) & (active <= checked)
    return bool(len(set(found)) > 4 and in_order.all() and (failed == (active < checked)).all())
