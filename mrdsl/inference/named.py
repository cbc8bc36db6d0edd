"""The real names of the occasions that a row of a result stands for."""

from typing import Any

from mrdsl.bind.derive.rows import Row
from mrdsl.data.timeline import Timeline
from mrdsl.inference.estimate import Estimate

AXES = ("cohort", "session", "time")


def occasion_names(row: Row, time: Timeline) -> dict[str, str]:
    """By axis. Empty where the data give the occasions no names."""
    places = {axis: level for axis, level in row.index.items() if axis in AXES and isinstance(level, int)}
    if not (places and time.names):
        return {}
    names = {axis: time.along(axis).names for axis in places if axis != "session" or time.has_sessions}
    return {axis: own[places[axis] - 1] for axis, own in names.items() if 1 <= places[axis] <= len(own)}


def shown_label(row: Row, time: Timeline) -> str:
    """For people to read: phi[time=2] (2020)."""
    names = ", ".join(occasion_names(row, time).values())
    return f"{row.label} ({names})" if names else row.label


def named_dict(estimate: Estimate, time: Timeline) -> dict[str, Any]:
    """For JSON: `time_label` stands beside the index, whose `time` counts from 1."""
    fields = estimate.to_dict()
    labels = {f"{axis}_label": name for axis, name in occasion_names(estimate.row, time).items()}
    return {"name": fields["name"], "index": fields["index"], **labels, **fields}
