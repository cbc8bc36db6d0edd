"""Data in the codes of a spec."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mrdsl.data.choices import Remarks, command_words, on_lines, quoted
from mrdsl.data.codes import coded, is_zero, regrouped
from mrdsl.data.limits import check_size
from mrdsl.data.records import LOG, NESTS, NOT_LOOKED_FOR, RECOVERIES, Records
from mrdsl.data.words import NO, YES, are_yes_and_no, says_no
from mrdsl.errors import DataError, Fault, Span, listing

AnyRecords = TypeVar("AnyRecords", bound=Records)
SPECS_FOR = {NESTS: "nest_survival", RECOVERIES: "brownie or dead_recoveries"}
_MOST_CODES = 60
_LDLD = (
    "The histories look like MARK's LDLD pairs (a live and a dead column for each occasion). "
    "Such files need a spec with the two-character codes 00, 10, 01 and 11."
)


def for_codes(data: AnyRecords, codes: Sequence[str], stand_ins: Mapping[str, str] = {}) -> AnyRecords:
    """The same data with exactly these codes, of which the first means "not seen". `stand_ins` gives one of them for
    some other codes."""
    codes = tuple(codes)
    if data.reading.checked and data.codes == codes:
        return data
    remarks = Remarks(data.source)
    _check_kind(data, codes, remarks)
    if _stand_for_seen(data) and not set(map(str.casefold, codes)) & (YES | NO):
        data = _as_seen_and_not(data, remarks)
    widths = set(map(len, codes))
    if data.reading.run_together and len(widths) == 1 and (width := widths.pop()) > 1:
        data = _with_width(data, width, remarks)
    elif looks_like_pairs(data):
        remarks.note(_LDLD)
    places = np.array([*_places(data, codes, stand_ins, remarks), NOT_LOOKED_FOR], np.int16)
    reading = replace(data.reading, checked=True, any_sighting=False, zero_is_unseen=False)
    data = without_unseen(replace(data, codes=codes, histories=places[data.histories], reading=reading), remarks)
    check_occasions(data)
    _note_no_zeros(data, remarks)
    if data.occasions > 2 and not data.histories[:, 0].any():
        remarks.note(
            "No animal was seen on the first occasion. If that is a dummy occasion, added for data augmentation, "
            "leave it out with --drop-dummy: none is needed here."
        )
    return replace(data, notes=tuple(dict.fromkeys([*data.notes, *remarks.notes])))


def _check_kind(data: Records, codes: tuple[str, ...], remarks: Remarks) -> None:
    if data.reading.layout in SPECS_FOR and not set(data.codes[1:]) <= set(codes):
        raise wrong_kind(data)
    if "failed" in codes and "active" in codes and not {"active", "failed"} & set(map(str.casefold, data.codes)):
        remedy = (
            "Give nest records: `Nest survival group=1;` and then `found last_active last_checked fate count;`, or a "
            "table with the columns FirstFound, LastPresent, LastChecked and Fate. For capture histories, try cjs."
        )
        raise remarks.error("this model has the codes active and failed, and the data have neither", remedy)


def wrong_kind(data: Records) -> DataError:
    cause = f"this file holds {data.reading.layout}, which this model is not for"
    return DataError(Fault(cause, Span(data.source), f"Fit {SPECS_FOR[data.reading.layout]}, or a variant."))


def own_codes(data: Records) -> tuple[str, ...]:
    """The codes to use where there is no spec."""
    if _stand_for_seen(data):
        return ("0", "1")
    if data.reading.checked or any(map(is_zero, data.codes)):
        return data.codes
    return ("0" * min(map(len, data.codes), default=1), *data.codes)


def codes_used(data: Records) -> list[str]:
    return [data.codes[place] for place in np.unique(data.histories[data.histories >= 0])]


def sighting_codes(data: Records) -> tuple[str, ...]:
    """For a spec with a state for each code: those that occur, other than "not seen"."""
    if data.reading.layout in SPECS_FOR:
        raise wrong_kind(data)
    if _stand_for_seen(data):
        return ("1",)
    codes = [code for code in (data.codes[1:] if data.reading.checked else codes_used(data)) if not is_zero(code)]
    for one, other in itertools.combinations(codes, 2):
        if one.casefold() == other.casefold():
            remedy = (
                f"If they are one state, give --recode {other}={one}. If they are two, recode one as another letter."
            )
            raise DataError(Fault(f"the codes {one} and {other} differ only in case", Span(data.source), remedy))
    if len(codes) > _MOST_CODES:
        cause = f"the data have {len(codes)} codes, and a state for each is too many: the most is {_MOST_CODES}"
        raise DataError(Fault(cause, Span(data.source), "Check which column holds them, or pool some with --recode."))
    return tuple(sorted(codes, key=lambda code: (len(code) * code.isdecimal(), code)))


def _stand_for_seen(data: Records) -> bool:
    """Y and N are left as they are until now, since a spec may have them as its codes. Beside zeros they are states."""
    if data.reading.checked or not are_yes_and_no(data.codes):
        return False
    return data.reading.layout == LOG or not (any(map(is_zero, data.codes)) and sum(map(says_no, data.codes)) > 1)


def _as_seen_and_not(data: AnyRecords, remarks: Remarks) -> AnyRecords:
    words = ["0" if says_no(code) else "1" for code in data.codes]
    codes, histories = coded([*words, "."], data.histories, data.source)
    meaning = f"{listing(code for code in data.codes if not says_no(code))} as seen"
    reading = replace(data.reading, run_together=False, roles=f"{data.reading.roles}; {meaning}")
    return replace(data, codes=codes, histories=histories, reading=reading)


def _note_no_zeros(data: Records, remarks: Remarks) -> None:
    """In data made for BUGS the highest code often means "not seen"."""
    if data.reading.layout == LOG or len(data.counts) < 4 or data.occasions < 3 or (data.histories == 0).any():
        return
    used = [data.codes[i] for i in np.unique(data.histories) if i > 0]
    if not any("0" in code for code in used):
        suspect = "." if len(used) == 1 and (data.histories < 0).any() else used[-1]
        remarks.note(
            f"No history has a {data.codes[0]}, so no animal was ever missed, even before it was marked. "
            f"If another code means not seen, say so, as in --recode {suspect}={data.codes[0]}."
        )


def _with_width(data: AnyRecords, width: int, remarks: Remarks) -> AnyRecords:
    if data.occasions % width:
        cause = f"the model's codes have {width} characters, and histories of {data.occasions} cannot be cut into them"
        raise remarks.error(cause, "Check that this is the right model for these data.", data.lines[0])
    codes, histories = regrouped(data.codes, data.histories, width, data.source)
    time = replace(data.time, count=histories.shape[1])
    reading = replace(data.reading, run_together=False)
    return replace(data, codes=codes, histories=histories, time=time, reading=reading)


def looks_like_pairs(data: Records) -> bool:
    """Whether nothing ever follows a 1 in an even place, often enough for that not to be chance."""
    if not data.reading.run_together or data.codes != ("0", "1") or data.occasions % 2 or data.occasions < 4:
        return False
    seen = data.histories > 0
    dead = seen[:, 1::2]
    last = data.occasions - 1 - seen[:, ::-1].argmax(axis=1)
    died = dead.any(axis=1)
    return bool(data.counts[dead[:, :-1].any(axis=1)].sum() >= 8 and (2 * dead.argmax(axis=1) + 1 == last)[died].all())


def _places(data: Records, codes: tuple[str, ...], stand_ins: Mapping[str, str], remarks: Remarks) -> list[int]:
    if data.reading.any_sighting:
        if len(codes) != 2:
            cause = f"the log does not say how each animal was seen, and the model has the codes {listing(codes[1:])}"
            raise remarks.error(cause, "Name the column that holds them with --code.")
        return [int(not is_zero(code)) for code in data.codes]
    if data.reading.zero_is_unseen and any(map(is_zero, codes[1:])):
        cause = "0 is a sighting in this model, but these data have blanks or whole rows that were read as 0, not seen"
        raise remarks.error(cause, "Use another code for that sighting, in the spec and in the data.")
    places: list[int] = []
    faults: list[Fault] = []
    for place, code in enumerate(data.codes):
        alike = [i for i, other in enumerate(codes) if other.casefold() == code.casefold()]
        if code in codes:
            places.append(codes.index(code))
        elif code in stand_ins:
            places.append(codes.index(stand_ins[code]))
            if (data.histories == place).any():
                remarks.note(f"The code {code} was read as {stand_ins[code]}, which stands for both.")
        elif len(alike) == 1:
            places.append(alike[0])
            remarks.note(f"The code '{code}' was read as the model's '{codes[alike[0]]}'.")
        else:
            places.append(0)
            if not (is_zero(code) and not any(map(is_zero, codes[1:]))) and len(faults) < 5:
                faults += _unknown(data, place, codes, remarks)
    if faults:
        raise DataError(*faults)
    return places


def _unknown(data: Records, place: int, codes: tuple[str, ...], remarks: Remarks) -> list[Fault]:
    rows = np.flatnonzero((data.histories == place).any(axis=1))
    if not rows.size:
        return []
    cause = f"the history {quoted(data.history_text(rows[0]))} has the code {quoted(data.codes[place])}"
    cause += ", which the model does not have" + (f" (see {on_lines(data.lines[rows])})" if len(rows) > 1 else "")
    remedy = f"The model's codes are {listing(codes)}. Correct the data, or add the code to the spec's observations."
    if data.reading.layout == LOG and set(data.codes) <= {"00", "10", "01", "11"}:
        remedy = "Animals found dead need a model such as live_dead. For this one, leave them out with --where."
    else:
        remedy += f" If it stands for one of those, give {command_words(['--recode', f'{data.codes[place]}=CODE'])}."
    if data.reading.run_together and max(map(len, codes)) > 1:
        remedy += " Codes of different widths need spaces between them, or a column each."
    return [remarks.fault(cause, f"{remedy} {_LDLD}" if _LDLD in remarks.notes else remedy, data.lines[rows[0]])]


def without_unseen(data: AnyRecords, remarks: Remarks) -> AnyRecords:
    """Without the rows that hold nothing but the first code."""
    seen = (data.histories > 0).any(axis=1)
    if not seen.any():
        raise remarks.error("no animal is ever seen in these data", "Check the file, and which columns are read.")
    if seen.all():
        return data
    remarks.note(
        f"Left out {(~seen).sum()} of the rows, which have no sighting ({on_lines(data.lines[~seen])}). "
        "Rows of zeros for data augmentation are not needed."
    )
    return data.without(np.asarray(~seen), "with no sighting")


def check_occasions(data: Records, occasions: int | None = None) -> None:
    """Whatever was given for each occasion or interval must be of the right length."""
    count, remarks = occasions or data.occasions, Remarks(data.source)
    check_size(count, "occasions", data.source)
    if (lengths := data.time.lengths) is not None and len(lengths) not in (count - 1, count):
        cause = f"there are {count} occasions, but {len(lengths)} intervals were given"
        remedy = f"Give --intervals {count - 1} numbers: the times between occasions. LDLD data take {count}."
        if data.time.has_sessions:
            cause = f"there are {count} occasions, but the sessions and intervals are for {len(lengths) + 1}"
            remedy = (
                f"Make --sessions sum to {count}; or give --intervals {count - 1} numbers, with 0 inside a session."
            )
        raise remarks.error(cause, remedy)
    if lengths is not None and len(lengths) == count and not lengths[-1]:
        raise remarks.error("the interval after the last occasion is 0", f"Give --intervals {count - 1} numbers.")
    for name, column in data.occasion_columns.items():
        if (size := len(column.words())) not in (count, count - 1):
            remedy = f"Give {count} values, or {count - 1} for the intervals."
            raise remarks.error(f"there are {count} occasions, but '{name}' has {size} values", remedy)
