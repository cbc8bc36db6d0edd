"""Columns that say what became of an animal, or that a row is not a capture at all."""

import re
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.data.choices import Choices, Remarks, command_words, quoted
from mrdsl.data.dataset import Data
from mrdsl.data.files.table import TextColumn, TextTable, column_from
from mrdsl.data.words import MISSING, YES, are_yes_and_no, name_key, name_parts, plain_code, says_no
from mrdsl.errors import listing

_DEAD = re.compile(
    r"(?<!not )\b(dead|died|death|deceased|mort|morte|mortality|killed|roadkill|shot|euthani[sz]ed|carcass|"
    r"(de)?predated|harvested|culled|sacrificed|not released)\b"
)
_ALONE = re.compile(rf"(found |trap |recovered )?{_DEAD.pattern}( (in|at|on|by) .*)?")
_FATE_NAMES = {"fate", "status", "disposition", "outcome", "condition"}
_ALIVE_NAMES = ("alive", "released")
_DETECTION_NAMES = ("seen", "detected", "captured", "caught", "observed", "obs", "y", "code", "present", "sighted")
_MOST_LEVELS = 30


class Captures(NamedTuple):
    """Of each row of a log."""

    animal: Ints
    occasion: Ints

    def extreme(self, pick: np.ufunc) -> Ints:
        """For each row, the first (np.minimum) or the last (np.maximum) occasion of its animal."""
        found = np.zeros(self.animal.max() + 1, int)
        found[self.animal] = self.occasion
        pick.at(found, self.animal, self.occasion)
        return found[self.animal]

    def never_missed(self) -> bool:
        """Whether nearly every animal has a row on each occasion from its first on, as in a table made long."""
        count = int(self.occasion.max()) + 1
        first = self.extreme(np.minimum)[np.unique(self.animal, return_index=True)[1]]
        possible = int((count - 1 - first).sum())
        filled = len(np.unique(self.animal * count + self.occasion)) - len(first)
        return possible >= 8 and filled >= 0.95 * possible


def check_rows_are_captures(columns: list[TextColumn], captures: Captures, table: TextTable, choices: Choices) -> None:
    """A log may have a row for each time that an animal was looked for, and a column that says if it was seen."""
    if choices.code == "none":
        return
    never_missed = captures.never_missed()
    for cells in (cells for cells in columns if len(cells.words) <= _MOST_LEVELS):
        plain = _absences(cells, captures, never_missed)
        if not (absent := plain or _possible_absences(cells, captures)):
            continue
        where = command_words(["--where", f"{cells.name} != {', '.join(word or 'NA' for word in absent)}"])
        shown = quoted(absent[0]) if absent[0] else "a blank"
        cause = f"'{cells.name}' looks like seen and not seen, so its rows with {shown} may not be captures"
        if choices.code or not plain:
            table.remarks.note(f"The column {cause}. If so, leave them out with {where}.")
            continue
        codes = [*map(plain_code, cells.words)]
        as_code = "" not in codes and (are_yes_and_no(codes) or set(codes) == {"0", "1"})
        option = command_words(["--code", cells.name]) if as_code else where
        line = table.lines[cells.rows(word in absent for word in cells.words)[0]]
        raise table.remarks.error(cause, f"If so, give {option}. If every row is a capture, give --code none.", line)
    if never_missed and not choices.code and len(table.lines) > 40:
        table.remarks.note(
            "Nearly every animal has a row on every occasion after its first, and each row was read as a capture. "
            "If a column says which were seen, name it with --code, or pick the captures with --where."
        )


def _negatives(cells: TextColumn) -> list[str]:
    """Its words for 0 or no, in a column of flags or of tallies."""
    codes = [*map(plain_code, cells.words)]
    if not (are_yes_and_no(codes) or all(code.isdecimal() for code in codes if code)) or len(codes) < 2:
        return []
    return [word for word, code in zip(cells.words, codes, strict=True) if says_no(code)]


def _absences(cells: TextColumn, captures: Captures, never_missed: bool) -> list[str]:
    """The words of a column that plainly mean "not seen": by its name, or since without them none is ever missed."""
    negative = _negatives(cells)
    if name_key(cells.name) in _DETECTION_NAMES and (named := negative or [w for w in cells.words if w == "0"]):
        return named
    if not never_missed or not (negative or len(cells.words) == 2):
        return []
    is_first = captures.occasion == captures.extreme(np.minimum)
    for absent in [negative] if negative else [[word] for word in cells.words]:
        unseen = np.isin(cells.index, [cells.words.index(word) for word in absent])
        seen_then_missed, seen_later = _followed(~unseen, unseen, captures), (~unseen & ~is_first).any()
        # In words that we do not know, being missed is the value that no animal has throughout.
        every_one_seen = _followed(unseen, ~unseen, captures) and np.bincount(captures.animal, ~unseen).all()
        if seen_then_missed and seen_later and (negative or every_one_seen):
            return absent
    return []


def _possible_absences(cells: TextColumn, captures: Captures) -> list[str]:
    """Where only some absences are logged, no animal starts with one. But nor does a bird that is marked breeding."""
    negative = _negatives(cells)
    unseen = np.isin(cells.index, [cells.words.index(word) for word in negative])
    if not negative or len(cells.words) > 2 or (unseen & (captures.occasion == captures.extreme(np.minimum))).any():
        return []
    comes_and_goes = _followed(unseen, ~unseen, captures) >= 3 and _followed(~unseen, unseen, captures) >= 10
    # If the rows with a no were absences, the occasions between an animal's rows would mostly have one too.
    rows = np.bincount(captures.animal)[captures.animal]
    gaps = (captures.extreme(np.maximum) - captures.extreme(np.minimum) + 1 - rows) / rows
    return negative if comes_and_goes and gaps.sum() < unseen.sum() / 4 else []


def _followed(earlier: Bools, later: Bools, captures: Captures) -> int:
    """How many animals have one of the `later` rows after one of the `earlier`."""
    first = np.full(captures.animal.max() + 1, np.inf)
    np.minimum.at(first, captures.animal[earlier], captures.occasion[earlier])
    return len(np.unique(captures.animal[later & (captures.occasion > first[captures.animal])]))


def note_deaths_in_log(columns: list[TextColumn], captures: Captures, settled: Bools, remarks: Remarks) -> None:
    """`settled` are the rows that an option has marked as the end of their animal."""
    is_last = captures.occasion == captures.extreme(np.maximum)
    for cells in columns:
        # "Dead wood" as a habitat is followed by more captures, and a death is not.
        words = [word for word in _death_words(cells) if is_last[_rows(cells, word)].mean() >= 0.8]
        words = [word for word in words if _is_a_fate(word, cells) or _rows(cells, word).sum() >= 5]
        words = words or _final_words(cells, captures, is_last)
        if words := [word for word in words if not settled[_rows(cells, word)].all()]:
            remarks.note(
                f"{_rows_with(words, cells)} look like deaths or removals, but were read as captures of animals that "
                f"were released alive. If they died in your hands, give {_option(words, cells)}. "
                "If they were found dead, leave them out with --where, or give --dead and fit live_dead."
            )


def note_deaths_of_animals(data: Data, ends_as_dead: Bools, remarks: Remarks) -> None:
    """Where each row is an animal. `ends_as_dead` are the histories that would, if they were LDLD pairs."""
    for name, column in data.columns.items():
        if column.numbers is not None and not (
            _DEAD.search(" ".join(name_parts(name))) or name_key(name) in _ALIVE_NAMES
        ):
            continue
        cells = column_from(name, column.words())
        words = [word for word in _death_words(cells) if _is_a_fate(word, cells)]
        words = [word for word in words if not (data.lost | ends_as_dead)[_rows(cells, word)].all()]
        if words:
            remarks.note(
                f"{_rows_with(words, cells)} look like deaths, but were read as animals released alive after their "
                f"last capture. If they died at that capture, give {_option(words, cells)}."
            )


def _is_a_fate(word: str, cells: TextColumn) -> bool:
    """Unlike "near a dead tree", it stands nearly alone, or under a name such as fate."""
    return bool(len(word) < 5 or _ALONE.fullmatch(word.casefold()) or _FATE_NAMES & set(name_parts(cells.name)))


def _rows(cells: TextColumn, word: str) -> Bools:
    return np.asarray(cells.index == cells.words.index(word))


def _option(words: list[str], cells: TextColumn) -> str:
    return command_words(["--not-released", f"{cells.name} = {', '.join(words[:6])}"])


def _rows_with(words: list[str], cells: TextColumn) -> str:
    count = len(cells.rows(word in words for word in cells.words))
    return f"The rows in which '{cells.name}' is {listing(map(quoted, words), 6)} ({count} in all)"


def _death_words(cells: TextColumn) -> list[str]:
    if len(cells.words) > 2000:
        return []
    parts, codes = name_parts(cells.name), [plain_code(word).casefold() for word in cells.words]
    flag = set(codes) - {""} <= {"0", "1"} or are_yes_and_no(codes)
    if flag and _DEAD.search(" ".join(parts)):
        return [word for word, code in zip(cells.words, codes, strict=True) if code == "1" or code in YES]
    if flag and name_key(cells.name) in _ALIVE_NAMES:
        return [word for word, code in zip(cells.words, codes, strict=True) if says_no(code)]
    letters = ("d", "removed") if parts[-1:] in (["fate"], ["disposition"]) else ()
    return [
        word
        for word, code in zip(cells.words, codes, strict=True)
        if code in letters or (len(code) < 40 and _DEAD.search(code.replace("_", " ")))
    ]


def _final_words(cells: TextColumn, captures: Captures, is_last: Bools) -> list[str]:
    """In any language: a value that animals change to, and after which none is ever caught again."""
    if not 2 <= len(cells.words) <= 8:
        return []
    is_first = captures.occasion == captures.extreme(np.minimum)
    at_first = np.zeros(captures.animal.max() + 1, int)
    at_first[captures.animal[is_first]] = cells.index[is_first]
    could_return = ~is_first & (captures.occasion < captures.occasion.max())
    found = []
    for place, word in enumerate(cells.words):
        own = cells.index == place
        changed = own & could_return & (at_first[captures.animal] != place)
        others = could_return & ~own & np.isin(captures.occasion, captures.occasion[changed])
        if word.casefold() not in MISSING and is_last[own].all() and others.sum() >= 10:
            by_chance = is_last[others].mean() ** changed.sum()
            found += [word] if by_chance < 1e-4 else []
    return found
