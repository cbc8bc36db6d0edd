"""Which columns hold the numbers of animals, and whether their content bears the guess out."""

import math
from collections.abc import Sequence

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.data.choices import Choices, command_words
from mrdsl.data.codes import is_zero
from mrdsl.data.files.grid import MARK
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.histories import Coded
from mrdsl.data.layouts.ids import distinct_share, find_ids
from mrdsl.data.layouts.values import numbers_of
from mrdsl.data.words import COUNT_NAMES, ID_NAMES, are_yes_and_no, name_key, says_no
from mrdsl.errors import listing

_PERHAPS_COUNTS = ("number", "num", "nb", "total", "animals", "effectif")


def group_count(choices: Choices) -> int:
    return len(next(iter(choices.groups.values()), ()))


def counts_by_name(table: TextTable, choices: Choices, others: list[int]) -> list[int]:
    if choices.groups:
        return [table.find(label) for label in next(iter(choices.groups.values())) if table.named([label])]
    found = [i for i in table.named(COUNT_NAMES) if i in others]
    found = [i for i in table.named(["freq"]) if i in others] or found
    if len(found) > 1:
        names = listing(table.columns[i].name for i in found)
        raise table.remarks.error(
            f"several columns could be the count: {names}", "Choose with --count, or --count none."
        )
    if found and not table.named(["freq"]) and not set(table.columns[found[0]].words) <= {"1", "-1"}:
        name = table.columns[found[0]].name
        ids = find_ids(table, [table.columns[i] for i in others if i not in found])
        ids = [cells for cells in ids if distinct_share(cells) == 1]
        cause = f"each row has its own {ids[0].name if ids else ''}, so '{name}' may not be a number of animals"
        if ids and name_key(ids[0].name) in ID_NAMES:
            remedy = f"Give {command_words(['--count', name])} if it is, and --count none if not."
            raise table.remarks.error(cause, remedy)
        # Under another name, the id could as well label a history. Then no two rows would be alike.
        if ids and _repeats(table, others):
            table.remarks.note(f"In this file {cause}. It was read as one: if it is not, give --count none.")
    return found


def _repeats(table: TextTable, others: list[int]) -> bool:
    """Whether most rows have the same history as another."""
    history = np.column_stack([cells.index for i, cells in enumerate(table.columns) if i not in others])
    return len(np.unique(history, axis=0)) < len(history) / 2


def counts_by_place(table: TextTable, choices: Choices, history: list[TextColumn], after: list[int]) -> list[int]:
    groups, named = group_count(choices), len(choices.covariates)
    free = after[: max(len(after) - named, 0)]
    numeric = [_numbers(table, choices, i) for i in free]
    has = f"there {'is 1 column' if len(after) == 1 else f'are {len(after)} columns'} after the history"
    remedy = "Name the count columns with --groups sex=M,F, and the columns after them with --covariates weight,wing."
    if groups + named > len(after) or (table.separator == MARK and after and not free):
        cause = f"{has}, too few for {groups or 'the'} counts and {named} covariates"
        raise table.remarks.error(cause, remedy, table.lines[0])
    if groups:
        # One more column of whole numbers could be a group that was forgotten.
        spare = numeric[groups] if len(free) > groups else None
        if len(free) > groups and (named or (spare is not None and not np.any(spare % 1 > 0))):
            raise table.remarks.error(f"{has}, but only {groups + named} are named", remedy, table.lines[0])
        return free[:groups]
    if not free or (numeric[0] is None and table.separator != MARK):
        return []
    first = numeric[0]
    if len(free) > 1 and (named or numeric[1] is not None or first is None):
        raise table.remarks.error(
            f"{has}, and the file does not say which are groups or covariates", remedy, table.lines[0]
        )
    if table.separator == MARK or first is None or named or set(first) <= {1, -1}:
        return free[:1]
    distinct = len({*zip(*(c.index.tolist() for c in history), strict=True)}) == len(table.lines)
    plain = len(free) == 1 and len(history) == 1 and (np.any(first < 0) or math.isclose(np.median(first % 1), 0))
    if not (distinct or plain):
        cause = f"column {free[0] + 1} has no name, and could be a count or a covariate"
        raise table.remarks.error(cause, f"Give --count {free[0] + 1}, or name the covariates: --covariates weight.")
    if not np.any(first < 0):
        table.remarks.note(
            f"Column {free[0] + 1} was read as the number of animals. If not, name it with --covariates."
        )
    return free[:1]


def _numbers(table: TextTable, choices: Choices, place: int) -> np.ndarray | None:
    values = numbers_of(table.columns[place], table, choices.decimal)[1]
    return None if np.isnan(values[table.columns[place].index]).mean() > 0.5 else values


def note_possible_counts(covariates: Sequence[TextColumn], found: Coded, table: TextTable, choices: Choices) -> None:
    """Where each row was read as one animal."""
    for cells in (cells for cells in covariates if name_key(cells.name) in _PERHAPS_COUNTS):
        values = numbers_of(cells, table, choices.decimal)[1][cells.index]
        if not np.isnan(values).any() and not _counts_captures(values, found):
            option = command_words(["--count", cells.name])
            table.remarks.note(f"Each row was read as one animal. If it stands for several, give {option}.")


def check_guessed_count(
    cells: TextColumn, counts: Floats, found: Coded, covariates: Sequence[TextColumn], table: TextTable
) -> None:
    """Stops where a column was taken for the number of animals by its name or place, and holds something else."""
    place = table.place_of(cells)
    if _is_a_measurement(cells, counts, found, covariates, table):
        sign = "its values are fractions that differ from row to row, as a radio frequency's do"
    elif _counts_captures(counts, found):
        sign = "it follows the number of captures in each row"
    else:
        return
    cause = f"{_named(table, place)} may not be a number of animals: {sign}"
    option = command_words(["--count", cells.name or str(place + 1)])
    raise table.remarks.error(cause, f"Give {option} if it is, and --count none if not.", table.lines[0])


def _is_a_measurement(
    cells: TextColumn, counts: Floats, found: Coded, covariates: Sequence[TextColumn], table: TextTable
) -> bool:
    if len(counts) < 3 or (counts % 1 != 0).mean() <= 0.5 or len(cells.words) <= 0.75 * len(counts):
        return False
    if not (name_key(cells.name) == "freq" or table.separator == MARK):
        return True
    # In MARK's and RMark's own layouts these may be expected frequencies. They have a row for each history, and they
    # range widely.
    groups = [other.index for other in covariates if len(other.words) <= len(counts) / 2]
    one_each = len(np.unique(np.column_stack([found.histories, *groups]), axis=0)) == len(counts)
    return not (one_each and np.abs(counts).max() > 1.5 * np.abs(counts).min())


def _counts_captures(values: Floats, found: Coded) -> bool:
    """Whether these are each row's captures or recaptures. A few may be mistyped; ones alone prove nothing."""
    if values.max() > found.histories.shape[1] or values.min() == values.max():
        return False
    captures = _captures(found.codes, found.histories)
    for tally in (captures, captures - 1):
        same = values == tally
        telling = same & (tally != 1)
        if same.mean() >= 0.9 and telling.sum() >= max(3, 0.8 * (tally != 1).sum()) and np.ptp(tally) > 0:
            return True
    return False


def _captures(codes: Sequence[str], histories: Ints) -> Ints:
    no = says_no if are_yes_and_no(codes) else is_zero
    return np.array([*(not no(code) for code in codes), False])[histories].sum(axis=1)


def check_last_occasion(history: list[TextColumn], found: Coded, table: TextTable) -> None:
    """A column of totals beside the occasions holds small numbers, as codes are."""
    numbers = np.array([*(int(code[:9]) if code.isdecimal() else -1 for code in found.codes), -1])
    last, others = numbers[found.histories[:, -1]], found.histories[:, :-1]
    if len(last) > 3 and last.max() > max(1, numbers[others].max()) and (last == _captures(found.codes, others)).all():
        first, end, total = (table.place_of(history[i]) for i in (0, -2, -1))
        cause = f"{_named(table, total)} would be the last occasion, but it equals the number of captures before it"
        remedy = f"If it is a total, give --history {first + 1}:{end + 1} --count none. "
        remedy += f"If not, give --history {first + 1}:{total + 1}."
        raise table.remarks.error(cause, remedy, table.lines[0])


def _named(table: TextTable, place: int) -> str:
    name = table.columns[place].name
    return f"'{name}'" if name else f"column {place + 1}"
