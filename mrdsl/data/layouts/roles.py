"""Which columns of a table are the history, the counts and the covariates."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import groupby

from mrdsl.data.choices import Choices, command_words, items
from mrdsl.data.codes import is_zero
from mrdsl.data.files.grid import MARK
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.layouts.counts import counts_by_name, counts_by_place, group_count
from mrdsl.data.layouts.histories import code_of
from mrdsl.data.layouts.ids import is_named_as_id
from mrdsl.data.layouts.keys import could_be_log
from mrdsl.data.moments import month_number, readings
from mrdsl.data.words import COUNT_NAMES, HISTORY_NAMES, ID_NAMES, MISSING, NO, TIME_NAMES, YES, name_parts, says_no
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
    declared: bool = False  # by the file's own format, so that nothing was guessed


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
        counts = [] if choices.count else counts_by_name(table, choices, others)
    else:
        counts = (
            []
            if choices.count
            else counts_by_place(table, choices, roles.history, [i for i in others if i > places[0]])
        )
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
    roles = Roles("E-SURGE headed", [], declared=True)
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
        raise table.remarks.error(f"there are {len(roles.counts)} S: columns", "Name them: --groups sex=M,F.")
    return roles


def _codes(cells: TextColumn, choices: Choices, words: bool = False) -> set[str] | None:
    """The codes of a column that could be one occasion. With `words`, yes and no count as 1 and 0."""
    if len(cells.words) > _MOST_CODES_GUESSED:
        return None
    codes = {code_of(word, choices) for word in cells.words}
    if words and {code.casefold() for code in codes} - {"", "."} <= YES | NO:
        return {code if code in ("", ".") else str(int(not says_no(code))) for code in codes}
    return None if any(re.fullmatch(r"-\d.*|\d*[.,]\d+", code) for code in codes) else codes


def _has_unseen(codes: set[str] | None) -> bool:
    return any(code in ("", ".") or is_zero(code) for code in codes or ())


def _by_name(table: TextTable, choices: Choices) -> list[int]:
    if named := table.named(["ch"]) or table.named(HISTORY_NAMES):
        if len(named) > 1:
            raise table.remarks.error("several columns could be the history", f"Choose one: --history {named[0] + 1}.")
        return named
    if series := _series(table, choices, words=False) or _series(table, choices, words=True):
        return series
    reserved = table.named([*COUNT_NAMES, *ID_NAMES, "sex", *items(choices.count or ""), *choices.covariates])
    if table.named(ID_NAMES) and table.named(TIME_NAMES):
        ids = table.columns[table.named(ID_NAMES)[0]]
        if len(ids.words) < len(ids.index):
            return []  # a log of captures
    places = [i for i, cells in enumerate(table.columns) if i not in reserved and _are_histories(cells)]
    if len(places) != 1:
        places = _longest_run(table, choices, reserved) or _run_of_words(table, choices, reserved)
        if not readings([table.columns[i].name for i in places]) and could_be_log(table, places):
            return []  # its flags, such as juvenile and male, are no occasions
    _note_odd_month(table, places)
    if places and len(table.columns) > 1:
        names = listing(table.columns[i].name for i in places)
        table.remarks.note(f"The history was taken from: {names}. If that is wrong, give --history.")
    return places


def _note_odd_month(table: TextTable, run: list[int]) -> None:
    """Beside May, June and July, a column of 0 and 1 called male is as likely a covariate as an occasion."""
    names = [table.columns[i].name for i in run]
    months = [name for name in names if any(month_number(part) is not None for part in name_parts(name))]
    odd = [name for name in names if name not in months]
    if len(months) > 2 and odd and set(odd) <= {names[0], names[-1]}:
        option = command_words(["--history", f"{months[0]}:{months[-1]}"])
        table.remarks.note(f"{listing(odd)} is no month, yet was read as an occasion. If it is not one, give {option}.")


def _series(table: TextTable, choices: Choices, words: bool) -> list[int]:
    """The columns of codes whose names differ only in their numbers and months."""
    series = defaultdict(list)
    for i, cells in enumerate(table.columns):
        if re.search(r"\d", cells.name):
            numbered = re.sub("[a-z]+", lambda m: m[0] if month_number(m[0]) is None else "0", cells.name.casefold())
            series[re.sub(r"\d+", "#", numbered).rstrip("*† ")].append(i)
    codes = {i: _codes(table.columns[i], choices, words) for run in series.values() if len(run) > 1 for i in run}
    found = [run for run in series.values() if len(run) > 1 and _are_occasions([codes[i] for i in run])]
    found = [run for run in found if any("0" in (codes[i] or ()) for i in run)] or found
    if len(found) > 1:
        ranges = (f"{table.columns[run[0]].name}:{table.columns[run[-1]].name}" for run in found[:4])
        options = " or ".join(command_words(["--history", text]) for text in ranges)
        raise table.remarks.error("several sets of columns could be the occasions", f"Choose: {options}.")
    if found:
        _check_series(table, choices, found[0])
    return found[0] if found else []


def _are_occasions(codes: list[set[str] | None]) -> bool:
    every = {code for own in codes for code in own or ()}
    measures = sum(code.isdigit() for code in every) > 12 and "0" not in every
    usable = sum(own is not None for own in codes) > len(codes) / 2
    return usable and not measures and _has_unseen(every) and _has_sighting(every)


def _has_sighting(codes: set[str]) -> bool:
    return any(code.strip("0.") for code in codes)


def _check_series(table: TextTable, choices: Choices, run: list[int]) -> None:
    names = [table.columns[i].name for i in run]
    if len(set(names)) < len(names):
        raise table.remarks.error("two occasions have the same name", f"Rename one, or give numbers: {_RANGE}.")
    between = [table.columns[i] for i in range(run[0], run[-1]) if i not in run]
    inside = [cells.name for cells in between if _has_unseen(_codes(cells, choices))]
    if 0 < len(inside) < len(run) - 1:
        cause = f"{listing(inside)} lies among the occasions, but is not named like them"
        raise table.remarks.error(cause, f"Say which columns are occasions: {_RANGE}, or a list with commas.")
    # 2021b or "2023 (partial)", next to 2019 to 2022, would otherwise become a covariate in silence.
    held = {word for i in run for word in table.columns[i].words}
    for cells in (table.columns[i] for i in (run[0] - 1, run[-1] + 1) if 0 <= i < len(table.columns)):
        if re.search(r"\d", cells.name) and set(cells.words) <= held and not is_named_as_id(cells):
            table.remarks.note(f"'{cells.name}' was read as a covariate. If it is an occasion, give {_RANGE}.")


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


def _longest_run(table: TextTable, choices: Choices, reserved: list[int], words: bool = False) -> list[int]:
    """The most columns in a row that share short codes."""
    codes = [None if i in reserved else _codes(cells, choices, words) for i, cells in enumerate(table.columns)]
    short = [own if own is not None and max(map(len, own)) <= 2 else None for own in codes]
    pool = {code for own in short if own and _has_unseen(own) for code in own} or {"1"}
    fits = [
        own is not None and (own <= pool or (2 * len(own & pool) >= len(own) and max(map(len, own)) == 1))
        for own in short
    ]
    runs = [list(run) for good, run in groupby(range(len(fits)), fits.__getitem__) if good]
    runs = [run for run in runs if not table.headed or any(_has_sighting(short[i] or set()) for i in run)]
    best = max(runs, key=len, default=[])
    return best if len(best) > 1 else []


def _run_of_words(table: TextTable, choices: Choices, reserved: list[int]) -> list[int]:
    """Of yes and no. Two such columns are as likely to be traits."""
    with_digits = [i for i, cells in enumerate(table.columns) if any(map(str.isdigit, cells.words[:9]))]
    run = _longest_run(table, choices, [*reserved, *with_digits], words=True)
    return run if len(run) > 2 else []


def _by_content(table: TextTable, choices: Choices) -> list[int]:
    columns = table.columns
    if table.separator == MARK and len(columns[0].word(0)) > 1 or len(columns) == 1:
        return [0]
    counted = _chosen(table, choices.count) if choices.count and choices.count != "none" else []
    last = len(columns) - len(choices.covariates) - (0 if counted else group_count(choices))
    reserved = [*counted, *range(max(last, 0), len(columns))]
    run = _longest_run(table, choices, reserved)
    if not run and not any(map(_are_histories, columns)):
        run = _run_of_words(table, choices, reserved)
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
    if len(table.lines) > 5 and not _has_unseen(_codes(columns[run[-1]], choices, words=True)):
        table.remarks.note(
            f"Column {run[-1] + 1} was read as an occasion on which every animal was seen. "
            f"If it is a count, give --count {run[-1] + 1}; if a covariate, name it with --covariates."
        )
    return run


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
