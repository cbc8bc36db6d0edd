"""Reading a log with a row for each capture: animal, sex, occasion and partner."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.data.choices import Remarks, on_lines, quoted
from mrdsl.data.files.table import TextColumn, TextTable, read_table
from mrdsl.data.words import ID_NAMES, MISSING
from mrdsl.errors import DataError, Fault, listing
from mrdsl.workflows.pairs.sightings import NOBODY, Sightings

COLUMNS = {
    "id": ID_NAMES,
    "sex": ("sex", "gender"),
    "time": ("occasion", "time", "year", "season"),
    "partner": ("partner", "partnerid", "mate", "mateid"),
}
_FEMALE = {"f": True, "female": True, "m": False, "male": False}
_UNKNOWN = MISSING | {"-", "?", "u", "unk", "unknown"}
_NO_PARTNER = _UNKNOWN | {"0", "none", "single", "unpaired", "unmarked", "unbanded", "unringed"}
_SHOWN = 5


class Log(NamedTuple):
    sightings: Sightings
    source: str
    notes: list[str]


class _Claim(NamedTuple):
    """What one row says of an animal's mate."""

    mate: str
    line: int


def read_log(source: Any, columns: Mapping[str, str | None], sheet: str | None, encoding: str | None) -> Log:
    """`columns` has the user's name, or None, for each key of COLUMNS."""
    expected = [str(columns[role] or name) for role, usual in COLUMNS.items() for name in usual]
    table = read_table(source, sheet=sheet, encoding=encoding, expected=expected)
    ids, sexes, times, partners = (_column(table, role, columns[role]) for role in COLUMNS)
    if (rows := ids.rows(word.casefold() in MISSING for word in ids.words)).size:
        cause = f"the animal is not named on {on_lines(table.lines[rows])}"
        raise table.remarks.error(cause, "Give each its mark, or take these rows out.", table.lines[rows[0]])
    # In order of name, so that the order of the rows changes nothing.
    names = sorted(ids.words)
    number = {name: i for i, name in enumerate(names)}
    animal = np.array([number[word] for word in ids.words])[ids.index]
    female = _sexes(table, sexes, animal, names)
    time, labels, worked = _occasions(table, times)
    seen, mate = np.zeros((len(names), len(labels)), dtype=bool), np.full((len(names), len(labels)), NOBODY)
    seen[animal, time] = True
    claims = _claims(table, ids, time, partners, labels, dict(zip(names, female.tolist(), strict=True)))
    lines, absent = {}, []
    for (name, when), claim in claims.items():
        if all(one in number and seen[number[one], when] for one in (name, claim.mate)):
            mate[number[name], when], lines[number[name], when] = number[claim.mate], claim.line
        else:
            absent.append(claim.line)
    if absent:
        table.remarks.note(
            f"The partner named on {on_lines(sorted(absent))} has no row for that occasion, so the two do not count as "
            "seen together. If it was seen, give it a row."
        )
    sightings = Sightings(female, seen, mate, worked)
    _note_partings(sightings, names, lines, table.remarks)
    return Log(sightings, table.remarks.source, table.remarks.notes)


def _column(table: TextTable, role: str, given: str | None) -> TextColumn:
    if given is not None:
        return table.columns[table.find(str(given))]
    for name in COLUMNS[role]:
        if table.named([name]):
            return table.columns[table.find(name)]
    what = {"id": "animal", "time": "occasion"}.get(role, role)
    found = listing(column.name for column in table.columns if column.name)
    remedy = f"Give a row for each capture, with the columns animal, sex, occasion and partner; or use --{role} COL."
    raise table.remarks.error(f"there is no column for the {what}" + f" among {found}" * bool(found), remedy)


def _sexes(table: TextTable, cells: TextColumn, animal: Ints, names: list[str]) -> Bools:
    words, remarks = [word.casefold() for word in cells.words], table.remarks
    if (rows := cells.rows(word not in _FEMALE and word not in _UNKNOWN for word in words)).size:
        cause = f"{quoted(cells.word(rows[0]))} is not a sex"
        raise remarks.error(cause, "Write F or M, or female or male.", table.lines[rows[0]])
    female, male = (
        np.bincount(animal[cells.rows(_FEMALE.get(word) is sex for word in words)], minlength=len(names)) > 0
        for sex in (True, False)
    )
    faults = []
    for odd in np.flatnonzero(female == male)[:_SHOWN]:
        lines = table.lines[animal == odd]
        cause = f"{quoted(names[odd])} has {'both sexes' if female[odd] else 'no sex'} on {on_lines(lines)}"
        faults.append(remarks.fault(cause, "Give it one, or take its rows out.", lines[0]))
    if faults:
        raise DataError(*faults)
    if female.all() or male.all():
        raise remarks.error("the animals are all of one sex", "The log must have rows for females and for males.")
    return female


def _occasions(table: TextTable, cells: TextColumn) -> tuple[Ints, range, Bools]:
    """The occasion of each row, from 0; what the log calls each occasion; and those that have any row."""
    remarks, matches = table.remarks, [re.fullmatch(r"(-?[0-9]{1,9})(\.0*)?", word) for word in cells.words]
    remedy = "Give the year, or number the occasions 1, 2, 3. They must be evenly spaced."
    if (rows := cells.rows(match is None for match in matches)).size:
        raise remarks.error(f"{quoted(cells.word(rows[0]))} is not an occasion", remedy, table.lines[rows[0]])
    numbers = np.array([int(match[1]) for match in matches if match])
    step = max(1, int(np.gcd.reduce(numbers - numbers.min())))
    labels = range(numbers.min(), numbers.max() + 1, step)
    if len(labels) > 2 * len(set(numbers)):
        odd = abs(numbers - np.median(numbers[cells.index]))[cells.index].argmax()
        cause = f"the occasions run from {labels[0]} to {labels[-1]}, and most of those between have no row"
        raise remarks.error(cause, remedy, table.lines[odd])
    time = ((numbers - labels[0]) // step)[cells.index]
    worked = np.bincount(time) > 0
    if worked.sum() < 3:
        raise remarks.error("there are fewer than 3 occasions", "Survival cannot be told from recapture with so few.")
    if not worked.all():
        skipped = listing(labels[i] for i in np.flatnonzero(~worked))
        remarks.note(f"There is no row for occasion {skipped}: it is taken that nobody was looked for then.")
    return time, labels, worked


def _claims(
    table: TextTable, ids: TextColumn, time: Ints, partners: TextColumn, labels: range, female: Mapping[str, bool]
) -> dict[tuple[str, int], _Claim]:
    """The mate of each animal on each occasion, whichever of the two names the other."""
    claims: dict[tuple[str, int], _Claim] = {}

    def contradictions(name: str, partner: str, when: int, line: int) -> Iterator[str]:
        if partner == name:
            yield f"line {line} gives {quoted(name)} as its own partner"
            return
        if female.get(partner) == female[name]:
            sex = "females" if female[name] else "males"
            yield f"line {line} pairs {quoted(name)} with {quoted(partner)}, but both are {sex}"
        for one, other in ((name, partner), (partner, name)):
            earlier = claims.setdefault((one, when), _Claim(other, line))
            if earlier.mate != other:
                yield (
                    f"{quoted(one)} has two partners on occasion {labels[when]}: "
                    f"{quoted(earlier.mate)} on line {earlier.line}, and {quoted(other)} on line {line}"
                )

    wrong: dict[int, str] = {}
    for name, word, when, line in zip(ids.values(), partners.values(), time.tolist(), table.lines, strict=True):
        # A column of numbers with gaps in it is often written with decimals.
        partner = word.removesuffix(".0") if word not in female else word
        if partner in female or partner.casefold() not in _NO_PARTNER:
            for cause in contradictions(name, partner, when, int(line)):
                wrong.setdefault(int(line), cause)
    if wrong:
        remedy = "Correct the partner, or leave it blank."
        faults = [table.remarks.fault(cause, remedy, line) for line, cause in list(wrong.items())[:_SHOWN]]
        if rest := list(wrong)[_SHOWN:]:
            faults.append(Fault(f"there are more contradictions, on lines {listing(rest, 50)}"))
        raise DataError(*faults)
    return claims


def _note_partings(
    sightings: Sightings, names: list[str], lines: Mapping[tuple[int, int], int], remarks: Remarks
) -> None:
    found = []
    for female, male, _, end, parted in zip(*(part.tolist() for part in sightings.bonds), strict=True):
        if parted >= 0:
            since = lines.get((female, parted)) or lines[male, parted]
            found.append(f"{names[female]} and {names[male]} (lines {lines[female, end]} and {since})")
    if found:
        remarks.note(
            f"The method assumes that only death ends a bond, but in {len(found)} of {len(sightings.bonds.end)} pairs "
            f"one took a new mate while the other lived: {listing(found, 8)}. Such a bond counts up to its last "
            "sighting together. A parting looks like the death of one mate, and lowers gamma."
        )
