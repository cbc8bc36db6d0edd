"""Labels for people: one for all the cells that share a value, and none that repeats a formula."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mrdsl.bind.derive.rows import Row
from mrdsl.data.timeline import Timeline
from mrdsl.inference.named import AXES

Box = dict[str, list[Any]]  # every cell that has one of these levels on each axis


def axis_words(axis: str) -> str:
    """min(age,2) for factor(min(age,2)), and weight for cut(weight,18,22)."""
    if found := re.fullmatch(r"(?:factor\()?cut\(([\w.]+),.*", axis):
        return found[1]
    if found := re.fullmatch(r"factor\((.*)\)", axis):
        return found[1] if re.fullmatch(r"\w+(\([^()]*\))?", found[1]) else f"({found[1]})"
    return axis


def labels_of(rows: Sequence[Row], every: Sequence[Row], time: Timeline) -> list[str]:
    """For some of all the rows of one name: as few labels as name those and no others."""
    if not rows[0].index:
        return [rows[0].name]
    others = (
        {tuple(row.index.items()) for row in every} - {tuple(row.index.items()) for row in rows} if rows[1:] else ()
    )
    boxes = _boxes([row.index for row in rows], [dict(own) for own in others])
    return [_label(rows[0], box, time) for box in boxes]


def _boxes(inside: Sequence[Mapping[str, Any]], outside: Sequence[Mapping[str, Any]]) -> list[Box]:
    box = {axis: list(dict.fromkeys(own[axis] for own in inside)) for axis in inside[0]}
    sets = {axis: set(levels) for axis, levels in box.items()}
    outside = [own for own in outside if all(own.get(axis) in levels for axis, levels in sets.items())]
    if not outside:
        return [box]
    # Part it along one axis, and join the levels that then look alike.
    axis = min((axis for axis in box if box[axis][1:]), key=lambda axis: len(box[axis]))
    joined: dict[str, Box] = {}
    for level in box[axis]:
        for part in _boxes([own for own in inside if own[axis] == level], outside):
            key = repr([levels for other, levels in part.items() if other != axis])
            joined.setdefault(key, part | {axis: []})[axis].append(level)
    return list(joined.values())


def _runs(levels: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    """The first and last of each run of three or more whole numbers; and each other level twice."""
    if not all(isinstance(level, int) for level in levels):
        yield from zip(levels, levels, strict=True)
        return
    for _, group in itertools.groupby(enumerate(sorted(levels)), lambda pair: pair[1] - pair[0]):
        run = [level for _, level in group]
        yield from [(run[0], run[-1])] if run[2:] else zip(run, run, strict=True)


def _label(row: Row, box: Box, time: Timeline) -> str:
    def listed(pairs: Iterator[tuple[Any, Any]], joint: str) -> str:
        return ", ".join(str(first) if first == last else f"{first}{joint}{last}" for first, last in pairs)

    index = ", ".join(f"{axis_words(axis)}={listed(_runs(levels), '..')}" for axis, levels in box.items())
    named = []
    for axis in (axis for axis in box if axis in AXES and time.names and (axis != "session" or time.has_sessions)):
        names = time.along(axis).names
        if all(isinstance(level, int) and 1 <= level <= len(names) for level in box[axis]):
            named.append(listed(((names[a - 1], names[b - 1]) for a, b in _runs(box[axis])), " to "))
    label = f"{row.name}[{index}]"
    if row.kind == "coefficient" and any(axis_words(axis) != axis for axis in box):
        parameter, _, term = row.name.partition(".")
        for axis in box:
            term = f":{term}:".replace(f":{axis}:", ":").strip(":")
        label = f"{parameter}: {term + ' at ' if term else ''}{index}"
    return f"{label} ({', '.join(named)})" if named else label
