"""Results as tidy DataFrames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrdsl.arrays import Floats
from mrdsl.bind.covariates.columns import NOT_YET
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.problem import Problem
from mrdsl.data.timeline import Timeline
from mrdsl.inference.estimate import Estimate
from mrdsl.inference.named import AXES, occasion_names


def tidy(rows: Sequence[Row], fields: Sequence[Mapping[str, Any]], time: Timeline | None = None) -> pd.DataFrame:
    """A column for the name, one for each axis, then the fields. The index holds labels such as phi[time=2]."""
    values = pd.DataFrame(list(fields))
    columns: dict[str, Any] = {"name": [row.name for row in rows]}
    for axis in dict.fromkeys(axis for row in rows for axis in row.index):
        levels = [row.index.get(axis) for row in rows]
        whole = all(level is None or isinstance(level, int) for level in levels)
        heading = f"{axis}_" if axis in ("name", *values) else axis
        columns[heading] = pd.array(levels, dtype="Int64") if whole else [None if x is None else str(x) for x in levels]
        if not whole and not any(isinstance(level, str) for level in levels):  # the chosen numbers of a prediction
            columns[heading] = np.array(levels, dtype=float)
        if time and time.names and axis in AXES and whole and (axis != "session" or time.has_sessions):
            columns[f"{axis}_label"] = [occasion_names(row, time).get(axis) for row in rows]
    return pd.concat([pd.DataFrame(columns), values], axis=1).set_axis([row.label for row in rows])


def estimates_frame(estimates: Sequence[Estimate], time: Timeline | None = None) -> pd.DataFrame:
    fields = [dict(zip(e._fields[1:6], e[1:6], strict=True)) | dict(e.more) for e in estimates]
    return tidy([estimate.row for estimate in estimates], fields, time)


def states_frame(problem: Problem, chances: Floats) -> pd.DataFrame:
    """A row for each row of the data and each occasion that is modelled, and a column for each state."""
    by_row = chances[problem.history_of_row]
    row, time = np.nonzero(~np.isnan(by_row[:, :, 0]))
    states = [*problem.layout.graph.states, NOT_YET][: None if problem.layout.likelihood != "first_capture" else -1]
    texts = np.array([problem.data.history_text(i) for i in range(len(by_row))])
    known = {
        "line": problem.data.lines[row],
        "history": texts[row],
        "count": problem.data.counts[row],
        "time": time + 1,
    }
    if names := problem.data.time.names:
        known["time_label"] = np.array(names)[time]
    found = pd.DataFrame(by_row[row, time, : len(states)], columns=[s + "_" * (s in known) for s in states])
    return pd.concat([pd.DataFrame(known), found], axis=1)
