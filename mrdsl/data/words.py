"""Words that files use for the same things. A name is only ever a hint: what a column holds can overrule it."""

import re
from collections.abc import Iterable

HISTORY_NAMES = ("ch", "history", "histories", "capturehistory", "encounterhistory", "caphist", "enchist", "eh")
COUNT_NAMES = ("freq", "frequency", "count", "counts", "n")
ID_NAMES = ("id", "animal", "animalid", "individual", "individualid", "ind", "tag", "tagid", "ring", "band")
TIME_NAMES = ("occasion", "year", "date", "session", "time")
MISSING = frozenset({"", ".", "na", "n/a", "nan", "#n/a", "null", "<na>"})
YES = frozenset({"y", "yes", "present", "seen", "ja", "oui", "si", "sí"})
NO = frozenset({"n", "no", "absent", "unseen", "not seen", "nein", "nee", "nej", "non"})
_TRUTH = {"true": "1", "false": "0"}


def name_key(name: str) -> str:
    return re.sub(r"[\s._-]", "", name).casefold()


def name_parts(name: str) -> list[str]:
    """BirdID is bird and id."""
    return [part.casefold() for part in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+", name)]


def plain_code(word: str) -> str:
    """A cell's code: "" for a blank, and 1 for the 1.0 or TRUE that other programs write."""
    if word != "." and word.casefold() in MISSING:
        return ""
    if match := re.fullmatch(r"(\d+)([.,]0+)?([eE]\+00)?", word):
        return match[1]
    return _TRUTH.get(word.casefold(), word)


def are_yes_and_no(codes: Iterable[str]) -> bool:
    """Blanks, dots and zeros aside. N alone could be a site, so there must be a yes."""
    words = {code.casefold() for code in codes if code.strip("0.")}
    return bool(words & YES) and words <= YES | NO


def says_no(code: str) -> bool:
    return set(code) == {"0"} or code.casefold() in NO
