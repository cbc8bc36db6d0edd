"""The options that say how to read a data file."""

import argparse
from typing import TYPE_CHECKING, Any

from mrdsl.cli.options import whole
from mrdsl.data.choices import WORDS
from mrdsl.errors import DataError, Fault

if TYPE_CHECKING:
    from mrdsl.data.dataset import Data

_PAIRS = {"groups": "sex=M,F", "occasion": "flood=0,1,1", "recode": "x=1"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "groups": {"help": "labels for the count columns of a .inp, in order; repeat it for a second factor"},
    "covariates": {"metavar": "weight,wing", "help": "names for the last columns of a file that has no header"},
    "history": {"metavar": "COL", "help": "the column of histories; or the occasions' columns, as FIRST:LAST or A,B,C"},
    "count": {"metavar": "COL", "help": "the column with the number of animals, or none"},
    "id": {"metavar": "COL", "help": "in a log with a row for each capture: the animal"},
    "time": {"metavar": "COL", "help": "in a log: the occasion, year or date; or its parts, as year,month,day"},
    "code": {"metavar": "COL", "help": "in a log: the state or site, or whether it was seen; or none"},
    "where": {"action": "append", "metavar": "TEXT", "help": 'the rows to read: "species = carp"; may be repeated'},
    "recode": {"help": "read one code as another, as 3=0 or x=1; may be repeated"},
    "not_released": {"metavar": "TEXT", "help": 'the rows of animals caught and not released: "fate = died, kept"'},
    "dead": {"metavar": "TEXT", "help": 'in a log: the rows of animals found dead, "fate = shot"; gives LDLD data'},
    "m_array": {"action": "store_true", "help": "the file is an m-array"},
    "header": {"metavar": "LINE", "help": "the line that names the columns, or none"},
    "period": {"metavar": "UNIT", "help": "pool dates by day, week, month, year, year:7 (from July), or start dates"},
    "date_order": {"help": "what 01/02/03 means"},
    "conflict": {"help": "which to keep of two captures on one occasion with different codes"},
    "code_width": {"type": whole(1), "metavar": "N", "help": "characters in each code (default: as in the spec)"},
    "intervals": {"metavar": "1,0.5,2", "help": "the times between occasions; LDLD data add the last"},
    "sessions": {"metavar": "2,2,4", "help": "the occasions in each closed session; or for dates, year or month"},
    "occasion": {"help": "a covariate of the occasions (T values), intervals (T - 1) or sessions; may be repeated"},
    "occasion_file": {"metavar": "FILE", "help": "a table of such covariates, with a header"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook, by name or number"},
    "blank": {"help": "whether a blank cell, or a year that a log lacks, was looked for (unseen) or not (skipped)"},
    "pad_zeros": {"type": whole(1), "metavar": "N", "help": "put back leading zeros, to make histories N long"},
    "drop_dummy": {"action": "store_true", "help": "leave out a dummy first occasion"},
    "decimal": {"help": "the decimal mark, where 1,234 could be read two ways"},
    "keep_case": {"action": "store_true", "help": "keep levels such as Aa and aa apart"},
    "encoding": {"metavar": "NAME", "help": "such as cp1250, for text that is not UTF-8, UTF-16 or Windows-1252"},
}


def add_data_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data")
    for name, settings in _OPTIONS.items():
        if name in _PAIRS:
            settings = settings | {"action": "append", "default": [], "metavar": _PAIRS[name]}
        elif name in WORDS:
            settings = settings | {"choices": WORDS[name]}
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def given_data_options(args: argparse.Namespace) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name in _OPTIONS if getattr(args, name)]


def data_from(args: argparse.Namespace) -> "Data":
    from mrdsl.data.reader import read

    given = {name: getattr(args, name) for name in _OPTIONS}
    given["recode"] = [pair for text in given["recode"] for pair in text.split(",")]
    pairs: dict[str, Any] = {name: _pairs(name, given[name]) for name in _PAIRS}
    return read(args.data, **given | pairs)


def _pairs(option: str, texts: list[str]) -> dict[str, str]:
    found = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if not name or not values or name in found:
            remedy = f'Give each name once, with its values: --{option} "{_PAIRS[option]}".'
            raise DataError(Fault(f"--{option} {text} cannot be read", None, remedy))
        found[name] = values
    return found
