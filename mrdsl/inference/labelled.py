"""Rows as arrays with named dimensions, as ArviZ and PyMC hold them."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.derive.rows import Level, Row
from mrdsl.data.records import Records


def dimension(
    name: str, axis: str, labels: Sequence[Level], coords: Mapping[str, Any], variables: Collection[str]
) -> str:
    """The axis's own name, unless that is taken for other levels or by a variable: then `phi_time`."""
    same = axis not in coords or list(coords[axis]) == list(labels)
    return safe_name(axis if same and axis not in (*variables, "chain", "draw") else f"{name}_{axis}")


def safe_name(name: str) -> str:
    """NetCDF reads a slash as a path."""
    return name.replace("/", "÷")


def animal_rows(data: Records) -> Ints | None:
    """For each animal, its row of the data; None if some counts are fractions."""
    return None if (data.counts % 1).any() else np.repeat(np.arange(len(data.counts)), data.counts.astype(int))


def labelled(
    rows: Sequence[Row],
    values: Floats,
    occasions: int,
    taken: Mapping[str, list[Level]] = {},
    others: Collection[str] = (),
) -> tuple[dict[str, Floats], dict[str, list[str]], dict[str, list[Level]]]:
    """From values (chain, draw, row): the variables, their dimensions, and the coordinates. NaN fills the gaps.

    `taken` and `others` are the coordinates and the variables that there are already."""
    variables: dict[str, Any] = {}
    dims: dict[str, list[str]] = {}
    coords: dict[str, list[Level]] = {"time": list(range(1, occasions + 1)), **taken}
    names = {row.name for row in rows} | {*others}
    for name, group in itertools.groupby(range(len(rows)), key=lambda i: rows[i].name):
        own, name = list(group), safe_name(name)
        dims[name], points = [], []
        for axis in rows[own[0]].index:
            levels = [rows[i].index[axis] for i in own]
            whole = all(isinstance(level, int) for level in levels)
            levels = levels if whole else list(map(str, levels))
            labels = sorted(set(levels)) if whole else list(dict.fromkeys(levels))  # type: ignore[type-var]
            dims[name].append(dimension(name, axis, labels, coords, names))
            coords[dims[name][-1]] = labels
            points.append([labels.index(level) for level in levels])
        variables[name] = np.full((*values.shape[:2], *(len(coords[dim]) for dim in dims[name])), np.nan)
        variables[name][(..., *points)] = values[:, :, own] if points else values[:, :, own[0]]
    return variables, dims, coords
