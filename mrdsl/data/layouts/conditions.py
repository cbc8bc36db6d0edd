"""Conditions on the rows of a table, such as `species = carp`, for --where and its kin."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrdsl.arrays import Bools, Floats
from mrdsl.data.choices import Choices, command_words, items, quoted
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import TextColumn, TextTable, column_from
from mrdsl.data.layouts.values import numbers_of
from mrdsl.data.moments import readings
from mrdsl.data.words import MISSING, plain_code
from mrdsl.errors import DataError, Fault, nearest

_FORM = re.compile(r"\s*(.+?)\s*(==|!=|<>|<=|>=|=|<|>)\s*(.*?)\s*", re.DOTALL)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    option: str  # as messages give it
    column: str
    sign: str
    value: str

    @classmethod
    def of(cls, text: str, option: str) -> "Condition":
        if not (found := _FORM.fullmatch(text)):
            remedy = f'Write a column, a sign and values: {option} "site = north, south". The signs are = != < <= > >=.'
            raise DataError(Fault(f"{option} {quoted(text)} cannot be read", None, remedy))
        sign = {"==": "=", "<>": "!="}.get(found[2], found[2])
        return cls(command_words([option, text]), _unquoted(found[1]), sign, found[3])

    def holds(self, table: TextTable, choices: Choices) -> Bools:
        """For each row."""
        cells = table.columns[table.find(self.column)]
        if self.sign in _ORDERS:
            values, limit = self._in_order(cells, table, choices)
            return np.asarray(_ORDERS[self.sign](values, limit))[cells.index]
        # A value may have a comma of its own.
        named = _equal(_unquoted(self.value), cells, table, choices)
        for value in [] if named.any() else map(_unquoted, items(self.value)):
            same = _equal(value, cells, table, choices)
            if not same.any() and value.casefold() not in MISSING:
                remedy = f"{nearest(value, filter(None, cells.words[:1000]))} Each condition needs its own option."
                raise table.remarks.error(f"{self.option}: no row has {quoted(value)} there", remedy.strip())
            named |= same
        return (named if self.sign == "=" else ~named)[cells.index]

    def _in_order(self, cells: TextColumn, table: TextTable, choices: Choices) -> tuple[Floats, float]:
        """Each word and the limit, as numbers or as times. NaN, which meets no condition, stands for a blank."""
        known = [word.casefold() not in MISSING for word in cells.words]
        values, limit = numbers_of(cells, table, choices.decimal)[1], _number(self.value, table, choices)
        if not np.isnan(limit) and not np.isnan(values[known]).any():
            return values, limit
        words = [word for word, has in zip(cells.words, known, strict=True) if has]
        ways = readings([*words, _unquoted(self.value)], choices.date_order)
        if len(ways) != 1:
            cause = f"{self.option}: the values and the limit are not all numbers, or all times of one kind"
            remedy = "Give --date-order dmy or mdy." if ways else "Write the limit as the column does, or use = or !=."
            raise table.remarks.error(cause, remedy)
        values = np.full(len(known), np.nan)
        values[known] = ways[0].values[:-1]
        return values, ways[0].values[-1]


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _number(text: str, table: TextTable, choices: Choices) -> float:
    return float(numbers_of(column_from("", [text]), table, choices.decimal)[1][0])


def _equal(value: str, cells: TextColumn, table: TextTable, choices: Choices) -> Bools:
    """For each word of a column. Its very spelling comes first, since the ids 2.1 and 2.10 are two animals."""
    if value.casefold() in MISSING:
        return np.array([word.casefold() in MISSING for word in cells.words])
    fold = str if choices.keep_case else str.casefold
    same = np.array([fold(plain_code(word) or word) == fold(plain_code(value)) for word in cells.words])
    if same.any() or "," in value:
        return same
    return np.asarray(numbers_of(cells, table, choices.decimal)[1] == _number(value, table, choices))


def picked_rows(table: TextTable, conditions: Sequence[Condition], choices: Choices) -> Bools:
    """The rows that meet every condition."""
    keep = np.ones(len(table.lines), bool)
    for condition in conditions:
        holds = condition.holds(table, choices)
        table.remarks.leave_out((keep & ~holds).sum(), f"by {condition.option}")
        keep &= holds
        if not keep.any():
            raise table.remarks.error(f"{condition.option} leaves no rows", "A row must meet every --where.")
    return keep


def covariate_table(data: Data, table: TextTable) -> TextTable:
    """For conditions on what the file itself gives no name, as with the groups of a .inp."""
    columns = [column_from(name, column.words()) for name, column in data.columns.items()]
    return TextTable(columns, data.lines, True, "", table.remarks)
