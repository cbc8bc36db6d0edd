"""Columns that name animals, and what is suspect in them."""

import re
from collections import defaultdict

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.data.choices import command_words, on_lines, quoted
from mrdsl.data.files.table import TextColumn, TextTable
from mrdsl.data.moments import is_date
from mrdsl.data.words import ID_NAMES, MISSING, name_key, name_parts
from mrdsl.errors import listing

_MARKS = {"id", "tag", "ring", "band", "pit", "animal", "individual"}
_NO_MARK = re.compile(
    r"[\W_]+|x{2,}|un(k|kn|known|read\w*|identified|(ring|band|mark|tagg)ed)|none|missing|lost|escaped?|"
    r"no[t ]?[ _-]?(id|tag(ged)?|ring(ed)?|band(ed)?|mark(ed)?|read)",
    re.IGNORECASE,
)


def is_named_as_id(cells: TextColumn) -> bool:
    return name_key(cells.name) in ID_NAMES or bool(_MARKS & set(name_parts(cells.name)))


def could_be_id(cells: TextColumn, first: bool) -> bool:
    """Marks are short, and hold digits. Plain numbers could be measurements, unless they lead the row."""
    words = [word for word in cells.words[:300] if word.casefold() not in MISSING]
    if is_named_as_id(cells) or not words:
        return bool(words)
    if all(word.isdecimal() for word in words):
        return first and len(set(map(len, words))) == 1 and len(words[0]) > 3
    marks = [word for word in words if re.fullmatch(r"[\w.:/-]{2,20}", word) and re.search(r"\d", word)]
    marks = [word for word in marks if re.search(r"[^\W\d]", word) and not is_date(word)]
    return len(marks) > 0.8 * len(words)


def distinct_share(cells: TextColumn) -> float:
    """Of the rows that have a value: 1 if no two share one."""
    blank = [len(word) < 5 and word.casefold() in MISSING for word in cells.words]
    return (len(blank) - sum(blank)) / max(len(cells.index) - len(cells.rows(blank)), 1)


def find_ids(table: TextTable, columns: list[TextColumn]) -> list[TextColumn]:
    """Where each row is an animal: the columns that name it, the likeliest first."""
    named = [cells for cells in columns if name_key(cells.name) in ID_NAMES and distinct_share(cells) >= 0.5]
    if named:
        return named
    found = [cells for cells in columns if 2 * len(cells.words) > len(cells.index) > 1]
    found = [cells for cells in found if could_be_id(cells, cells is table.columns[0]) and distinct_share(cells) >= 0.8]
    found = [cells for cells in found if is_named_as_id(cells) or _stands_as_an_id(cells, table)]
    # A column that only numbers the rows is the last choice.
    return sorted(found, key=lambda cells: (numbers_rows(cells), -distinct_share(cells)))[:1]


def _stands_as_an_id(cells: TextColumn, table: TextTable) -> bool:
    """With no name to go by. Nests and plots are nearly distinct too, but seldom lead the row."""
    return len(cells.index) > 4 and (cells is table.columns[0] or distinct_share(cells) >= 0.95)


def numbers_rows(cells: TextColumn) -> bool:
    return cells.word(0) == "1" and cells.word(-1) == str(len(cells.index))


def note_repeats(ids: TextColumn, table: TextTable) -> None:
    """Where each row is read as an animal of its own."""
    rows = np.bincount(ids.index)
    repeated = [ids.words[i] for i in np.flatnonzero(rows > 1).tolist()]
    repeated = [word for word in repeated if word.casefold() not in MISSING]
    placeholders = _placeholders_by_spelling(ids, repeated)
    if placeholders:
        _note_placeholders(placeholders, ids, table, "An animal with no mark cannot be known again")
    if twice := [word for word in repeated if word not in placeholders]:
        lines = on_lines(table.lines[ids.index == ids.words.index(twice[0])])
        table.remarks.note(
            f"In '{ids.name}', these are on more than one row: {listing(map(quoted, twice), 5)} (the first on "
            f"{lines}). Each row was read as a different animal: if they are one, merge their rows."
        )


def note_log_ids(ids: TextColumn, occasion: Ints, table: TextTable) -> None:
    """Where rows with the same id are read as one animal."""
    if (rows := ids.rows(re.fullmatch(r"\d[.,]?\d*E\+\d+", word) for word in ids.words)).size:
        cause = f"a spreadsheet has rounded this id to {ids.word(rows[0])}, so animals cannot be told apart"
        raise table.remarks.error(cause, "Import the original's ids as text.", table.lines[rows[0]])
    placeholders = _placeholders_by_spelling(ids, ids.words)
    placeholders += [word for word in _placeholders_by_use(ids, occasion) if word not in placeholders]
    if placeholders:
        _note_placeholders(placeholders, ids, table, "Each was read as one animal")
    alike = defaultdict(list)
    for word in ids.words:
        key = word.casefold().replace(" ", "").lstrip("0")
        alike[key.rstrip("0").rstrip(".") if "." in key else key].append(word)
    if pairs := [" and ".join(map(quoted, words[:3])) for words in alike.values() if len(words) > 1]:
        table.remarks.note(f"Ids are text, so these are different animals: {listing(pairs, 4)}.")


def _placeholders_by_spelling(ids: TextColumn, words: list[str]) -> list[str]:
    """Known words, and any word or sign among ids that otherwise all have digits."""
    digit = re.compile(r"\d")
    wordy = [word for word in words if not digit.search(word)]
    if wordy and sum(not digit.search(word) for word in ids.words) <= len(ids.words) / 10:
        return [word for word in wordy if _NO_MARK.fullmatch(word) or not word.istitle()]  # Bella is a name
    # Where the ids are colours, XX could be a real one.
    return [word for word in wordy if _NO_MARK.fullmatch(word) and (word.casefold().strip("x") or len(word) > 4)]


def _placeholders_by_use(ids: TextColumn, occasion: Ints) -> list[str]:
    """0, 999 or UNB may be a real mark. It is suspect if it is caught many times at once, as no other is."""
    rows, count = np.bincount(ids.index), int(occasion.max()) + 1
    again = rows - np.bincount(np.unique(ids.index.astype(int) * count + occasion) // count)
    fillers = [i for i, word in enumerate(ids.words) if re.fullmatch(r"0+|-?9{2,}|-1", word)]
    found = [i for i in fillers if again[i] and rows[i] > np.delete(rows, fillers).max(initial=0)]
    worst = int(again.argmax())
    if worst not in found and len(rows) > 10 and again[worst] >= 5 * max(np.delete(again, worst).max(), 1):
        found.append(worst)
    return [ids.words[i] for i in found]


def _note_placeholders(words: list[str], ids: TextColumn, table: TextTable, effect: str) -> None:
    option = command_words(["--where", f"{ids.name} != {', '.join(words[:8])}"])
    table.remarks.note(
        f"In '{ids.name}', these look like stand-ins for no mark: {listing(map(quoted, words), 8)}. "
        f"{effect}. If they are, leave them out with {option}."
    )
