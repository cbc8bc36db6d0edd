"""Which columns of a table are the history, the counts and the covariates."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from mrdsl.data.choices import Choices, items
from mrdsl.data.codes import is_zero
from mrdsl.data.files.grid import MARK
from mrdsl.data.files.table import COUNT_NAMES, HISTORY_NAMES, ID_NAMES, MISSING, TIME_NAMES, TextColumn, TextTable
from mrdsl.data.layouts.histories import plain_code
from mrdsl.data.layouts.values import numbers_of
from mrdsl.errors import listing

WIDE = "a column for each occasion"
_SEXES = {"m", "f", "male", "female", "u", "unknown"}
_MOST_CODES_GUESSED = 40
_RANGE = "--history FIRST:LAST"


@dataclass
class Roles:
    layout: str
    history: list[TextColumn]  # one column of whole histories, or a column for each occasion
    counts: list[TextColumn] = field(default_factory=list)
    covariates: list[TextColumn] = field(default_factory=list)
    factors: list[TextColumn] = field(default_factory=list)


def find_roles(table: TextTable, choices: Choices) -> Roles | None:
    """None if no columns look like histories."""
    if any(cells.name[:2].upper() == "H:" for cells in table.columns):
        return _esurge(table, choices)
    places = _chosen(table, choices.history) if choices.history else None
    places = places or (_by_name(table, choices) if table.headed else _by_content(table, choices))
    if not places:
        return None
    layout = WIDE if len(places) > 1 else "a column of histories"
    roles = Roles("MARK .inp" if table.separator == MARK else layout, [table.columns[i] for i in places])
    others = [i for i in range(len(table.columns)) if i not in places]
    if choices.count and choices.count != "none":
        counts = _chosen(table, choices.count)
        if set(counts) & set(places):
            raise table.remarks.error("the count is also a column of the history", "Check --count and --history.")
    elif table.headed:
        counts = [] if choices.count else _counts_by_name(table, choices, others)
    else:
        counts = [] if choices.count else _counts_by_place(table, choices, roles, [i for i in others if i > places[0]])
    roles.counts = [table.columns[i] for i in counts]
    rest = [i for i in others if i not in counts]
    if table.headed and choices.covariates:
        for name in choices.covariates:
            table.find(name)
    roles.covariates = [table.columns[i] for i in rest] if table.headed else _name(table, choices, rest, places[0])
    return roles


def _chosen(table: TextTable, text: str) -> list[int]:
    """NAME, NAME,NAME,... or FIRST:LAST."""
    if table.named([text]):
        return [table.find(text)]
    places: list[int] = []
    for item in items(text):
        first, _, last = item.partition(":")
        places += range(table.find(first.strip()), table.find(last.strip() or first.strip()) + 1)
    if not places or len(set(places)) < len(places):
        raise table.remarks.error(f"'{text}' does not name a run of columns", "Give each once, from left to right.")
    return places


def _esurge(table: TextTable, choices: Choices) -> Roles:
    roles = Roles("E-SURGE headed", [])
    for cells in table.columns:
        kind, _, name = cells.name.partition(":")
        if kind.upper() == "H":
            roles.history.append(replace(cells, name=name))
        elif kind.upper() == "S":
            roles.counts.append(replace(cells, name=name or "S:"))
        elif kind.upper() == "RC":
            if any(word.strip("0") for word in cells.words):
                remedy = "Remove the RC: column, and give the animals that were not released a negative count."
                raise table.remarks.error("right-censoring by an RC: column is not read", remedy)
        else:
            (roles.factors if kind.upper() == "$COV" else roles.covariates).append(replace(cells, name=name or kind))
    if len(roles.counts) > 1 and not choices.groups:
        raise table.remarks.error(f"there are {len(roles.counts)} S: columns", "Name them: --groups 'sex=M,F'.")
    return roles


def _codes(cells: TextColumn) -> set[str] | None:
    """The codes of a column that could be one occasion."""
    if len(cells.words) > _MOST_CODES_GUESSED:
        return None
    codes = set(map(plain_code, cells.words))
    return None if any(re.fullmatch(r"-\d.*|\d*[.,]\d+", code) for code in codes) else codes


def _has_unseen(codes: set[str] | None) -> bool:
    return any(code in ("", ".") or is_zero(code) for code in codes or ())


def _by_name(table: TextTable, choices: Choices) -> list[int]:
    if named := table.named(["ch"]) or table.named(HISTORY_NAMES):
        if len(named) > 1:
            raise table.remarks.error("several columns could be the history", f"Choose one: --history {named[0] + 1}.")
        return named
    series = defaultdict(list)
    for i, cells in enumerate(table.columns):
        if re.search(r"\d", cells.name):
            series[re.sub(r"\d+", "#", cells.name.casefold())].append(i)
    found = [run for run in series.values() if len(run) > 1 and _are_occasions([table.columns[i] for i in run])]
    found = [run for run in found if any("0" in table.columns[i].words for i in run)] or found
    if len(found) > 1:
        options = " or ".join(f"--history {table.columns[r[0]].name}:{table.columns[r[-1]].name}" for r in found[:4])
        raise table.remarks.error("several sets of columns could be the occasions", f"Choose: {options}.")
    if found:
        return _in_order(table, found[0])
    reserved = table.named([*COUNT_NAMES, *ID_NAMES, "sex", *items(choices.count or ""), *choices.covariates])
    if table.named(ID_NAMES) and table.named(TIME_NAMES):
        ids = table.columns[table.named(ID_NAMES)[0]]
        if len(ids.words) < len(ids.index):
            return []  # a log of captures
    strings = [i for i, cells in enumerate(table.columns) if i not in reserved and _are_histories(cells)]
    places = strings if len(strings) == 1 else _longest_run(table, reserved)
    if places and len(table.columns) > 1:
        names = listing(table.columns[i].name for i in places)
        table.remarks.note(f"The history was taken from: {names}. If that is wrong, give --history.")
    return places


def _are_occasions(columns: list[TextColumn]) -> bool:
    codes = [_codes(cells) for cells in columns]
    every = {code for own in codes for code in own or ()}
    measures = sum(code.isdigit() for code in every) > 12 and "0" not in every
    return sum(own is not None for own in codes) > len(codes) / 2 and not measures and _has_unseen(every)


def _in_order(table: TextTable, run: list[int]) -> list[int]:
    numbers = [re.findall(r"\d+", table.columns[i].name) for i in run]
    names = [table.columns[i].name for i in run]
    if len(set(names)) < len(names):
        raise table.remarks.error("two occasions have the same name", f"Rename one, or give numbers: {_RANGE}.")
    inside = [
        table.columns[i].name for i in range(run[0], run[-1]) if i not in run and _has_unseen(_codes(table.columns[i]))
    ]
    if 0 < len(inside) < len(run) - 1:
        cause = f"{listing(inside)} lies among the occasions, but is not named like them"
        raise table.remarks.error(cause, f"Say which columns are occasions: {_RANGE}, or a list with commas.")
    if any(len(own) != 1 or len(own[0]) > 9 for own in numbers):
        return run
    times = [int(own[0]) for own in numbers]
    if times != sorted(times):
        cause = f"the occasions are not in the order of their numbers: {listing(names)}"
        raise table.remarks.error(cause, f"List them in order, --history A,B,C; or keep this order, {_RANGE}.")
    if len(set(np.diff(times))) > 1:
        table.remarks.note(f"The occasions ({listing(names)}) are not evenly numbered: check the intervals.")
    return run


def _are_histories(cells: TextColumn) -> bool:
    words = cells.words[:500]
    letters = "".join(words)
    alike = len(set(map(len, words))) == 1 and len(words[0]) > 2 and len(set(letters)) <= 12
    begins = any(word[:1] == "0" for word in words) and not any(
        re.search(r"\d[-/:]\d|^0[.,]\d*[2-9]", w) for w in words
    )
    return (alike and begins and letters.count("0") > len(letters) / 5) or (
        set(letters) == {"0", "1"} and len(words) > 3
    )


def _longest_run(table: TextTable, reserved: list[int]) -> list[int]:
    """The most columns in a row that share short codes."""
    codes = [None if i in reserved else _codes(cells) for i, cells in enumerate(table.columns)]
    short = [own if own is not None and max(map(len, own)) <= 2 else None for own in codes]
    pool = {code for own in short if own and _has_unseen(own) for code in own} or {"1"}
    fits = [
        own is not None and (own <= pool or (2 * len(own & pool) >= len(own) and max(map(len, own)) == 1))
        for own in short
    ]
    runs = [list(run) for good, run in groupby(range(len(fits)), fits.__getitem__) if good]
    best = max(runs, key=len, default=[])
    return best if len(best) > 1 else []


def _by_content(table: TextTable, choices: Choices) -> list[int]:
    columns = table.columns
    if table.separator == MARK and len(columns[0].word(0)) > 1 or len(columns) == 1:
        return [0]
    counted = _chosen(table, choices.count) if choices.count and choices.count != "none" else []
    last = len(columns) - len(choices.covariates) - (0 if counted else _group_count(choices))
    run = _longest_run(table, [*counted, *range(max(last, 0), len(columns))])
    if run and run[0] == 0 and max(map(len, columns[0].words)) == 2 and len(run) < max(last - 1, 3):
        run = []  # histories of two occasions, and their counts
    strings = [i for i, cells in enumerate(columns) if _are_histories(cells) and not (run and i > run[0])]
    if strings or not run:
        return strings[:1] or [0]
    if (
        run[0] > 0
        and len(columns[0].words) < len(table.lines)
        and len(columns[0].word(0)) > 2
        and columns[0].word(0).isdigit()
    ):
        return [0]
    if len(table.lines) > 5 and not _has_unseen(_codes(columns[run[-1]])):
        table.remarks.note(
            f"Column {run[-1] + 1} was read as an occasion on which every animal was seen. "
            f"If it is a count, give --count {run[-1] + 1}; if a covariate, name it with --covariates."
        )
    return run


def _group_count(choices: Choices) -> int:
    return len(next(iter(choices.groups.values()), ()))


def _counts_by_name(table: TextTable, choices: Choices, others: list[int]) -> list[int]:
    if choices.groups:
        return [table.find(label) for label in next(iter(choices.groups.values())) if table.named([label])]
    found = [i for i in table.named(COUNT_NAMES) if i in others]
    found = [i for i in table.named(["freq"]) if i in others] or found
    if len(found) > 1:
        names = listing(table.columns[i].name for i in found)
        raise table.remarks.error(
            f"several columns could be the count: {names}", "Choose with --count, or --count none."
        )
    if found and not table.named(["freq"]) and (ids := table.named(ID_NAMES)):
        single = len(table.columns[ids[0]].words) == len(table.lines)
        if single and not set(table.columns[found[0]].words) <= {"1", "-1"}:
            name = table.columns[found[0]].name
            cause = f"each row has its own {table.columns[ids[0]].name}, so '{name}' may not be a number of animals"
            raise table.remarks.error(cause, f"Give --count {name} if it is, and --count none if not.")
    for i in (
        []
        if found
        else [i for i in table.named(["number", "num", "nb", "total", "animals", "effectif"]) if i in others]
    ):
        table.remarks.note(
            f"Each row was read as one animal. If it stands for several, give --count {table.columns[i].name}."
        )
    return found


def _counts_by_place(table: TextTable, choices: Choices, roles: Roles, after: list[int]) -> list[int]:
    groups, named = _group_count(choices), len(choices.covariates)
    free = after[: max(len(after) - named, 0)]
    numeric = [_numbers(table, choices, i) for i in free]
    has = f"there {'is 1 column' if len(after) == 1 else f'are {len(after)} columns'} after the history"
    remedy = "Name the count columns with --groups 'sex=M,F', and the columns after them with --covariates weight,wing."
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
    distinct = len({*zip(*(c.index.tolist() for c in roles.history), strict=True)}) == len(table.lines)
    plain = len(free) == 1 and len(roles.history) == 1 and (np.any(first < 0) or math.isclose(np.median(first % 1), 0))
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


def _name(table: TextTable, choices: Choices, places: list[int], history: int) -> list[TextColumn]:
    """--covariates names the last columns. The others get names that the user is told."""
    spare = len(places) - len(choices.covariates)
    if spare < 0:
        raise table.remarks.error(f"there are only {len(places)} columns left to name", "Check --covariates.")
    names: list[str] = []
    for place in places[:spare]:
        cells = table.columns[place]
        name = "id" if place < history and len(cells.words) == len(table.lines) else f"column_{place + 1}"
        name = (
            "sex" if len(cells.words) < 20 and {word.casefold() for word in cells.words} - MISSING <= _SEXES else name
        )
        names.append(f"column_{place + 1}" if name in (*names, *choices.covariates, *choices.groups) else name)
    if names:
        called = listing(f"column {place + 1} is called '{name}'" for place, name in zip(places, names, strict=False))
        table.remarks.note(f"There is no header, so {called}. --covariates gives other names.")
    return [replace(table.columns[i], name=name) for i, name in zip(places, [*names, *choices.covariates], strict=True)]
