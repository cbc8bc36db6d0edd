"""The tests of the assumptions as a table of words, for the terminal and the report."""

import math
from collections.abc import Sequence

from mrdsl.analyses.gof import multistate
from mrdsl.analyses.gof.components import Row


def title(rows: Sequence[Row]) -> str:
    if rows[0]["test"] in multistate.TESTS:
        return "Tests of the multistate (JMV) model by time, state and group, whatever the model fitted"
    return "Tests of the CJS model by time and group, whatever the model fitted"


def cells(rows: Sequence[Row]) -> list[list[str]]:
    """The header, then a line for each row. A group is named on its first line only."""
    table = [["Group", "test", "statistic", "df", "p", "z", "suggests"]]
    for i, row in enumerate(rows):
        group = "" if i and row["group"] == rows[i - 1]["group"] else group_label(row)
        numbers = [number(row["statistic"]), str(row["df"]), number(row["p_value"]), number(row["z"], "")]
        table.append([group, row["test"], *numbers, row["suggests"] or ""])
    return table


def group_label(row: Row) -> str:
    return ", ".join(f"{name}={level}" for name, level in row["group"].items()) or "overall"


def number(value: float, missing: str = "-") -> str:
    if math.isnan(value):
        return missing
    return f"{value:.3g}" if abs(value) >= 1e7 or 1e-300 < abs(value) < 5e-4 else f"{value:.3f}"
