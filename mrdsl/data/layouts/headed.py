"""What the files with a heading for each group have in common."""

from dataclasses import fields

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.data.choices import Choices
from mrdsl.data.files.table import TextTable
from mrdsl.data.records import Column


def refuse_options(table: TextTable, choices: Choices, *allowed: str) -> None:
    for field in fields(Choices):
        if field.name not in (*allowed, "intervals_given", "decimal") and getattr(choices, field.name):
            option = f"--{field.name.replace('_', '-')}"
            raise table.remarks.error(f"{option} is not for {table.kind}", "Leave it out.")


def group_columns(table: TextTable, choices: Choices, rows: Ints) -> dict[str, Column]:
    """For these rows of the table: the factors that --groups names, or else `group`."""
    group = np.array(table.columns[0].values(), dtype=int)
    count = int(group.max())
    factors = dict(choices.groups) or ({"group": [str(g + 1) for g in range(count)]} if count > 1 else {})
    if group.min() < 1 or any(len(labels) != count for labels in factors.values()):
        cause = f"the groups of this file run from {group.min()} to {count}"
        raise table.remarks.error(cause, f"Number them from 1, and give each --groups {count} labels.")
    return {
        name: Column(np.array(labels)[group[rows] - 1], None, tuple(dict.fromkeys(labels)))
        for name, labels in factors.items()
    }
