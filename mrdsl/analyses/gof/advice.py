"""What the tests of the assumptions suggest, and what to do about it."""

from collections.abc import Iterable
from typing import Any

TOTAL = "all"
LEVEL = 0.05
_IF_SIGNIFICANT = {
    "3.SR": "new and old animals differ in survival",
    "3.Sm": "new and old animals differ in detection",
    "2.CT": "a trap response that changes",
    "2.CL": "a lasting trap response",
    "3G.SR": "new and old animals differ in survival",
    "3G.Sm": "animals differ by their past",
    "WBWA": "memory",
    "M.ITEC": "a trap response",
    "M.LTEC": "a lasting trap response",
    TOTAL: "lack of fit",
}
_TRANSIENTS = "Newly marked animals are seen again less often than others, as when some are only passing through. "
_TRAPS = "Being caught changes the chance of being caught next time. "
_LATE = "If animals are marked as young and stay away until they breed, start from the spec `first_breeding`."
# A test, the suggestions of it that have a remedy, and the remedy.
_REMEDIES = [
    (
        "3.SR",
        {"transients"},
        _TRANSIENTS + "Start from the spec `transients`, or give the first interval after marking its own survival.",
    ),
    ("3.Sm", {_IF_SIGNIFICANT["3.Sm"]}, "New and old animals differ in how soon they are seen again. " + _LATE),
    (
        "2.CT",
        {"trap-shyness", "trap-happiness"},
        _TRAPS + "Start from the spec `cjs_trap_dependence`. Temporary emigration looks like trap-happiness too.",
    ),
    (
        "3G.SR",
        {"transients"},
        _TRANSIENTS + "Give the first interval after marking its own survival, with factor(age > 0) in its formula, or "
        "add a state as the spec `transients` does.",
    ),
    (
        "3G.Sm",
        {_IF_SIGNIFICANT["3G.Sm"]},
        "Animals released together differ, by their past, in when and where they are seen again. Look for ages or "
        "classes that the groups leave mixed. " + _LATE,
    ),
    (
        "WBWA",
        {"memory"},
        "Where an animal goes next depends on where it was before. Start from the spec `multistate_memory`. States "
        "that are sometimes recorded wrongly look like memory too: for those, start from `multievent`.",
    ),
    (
        "M.ITEC",
        {"a trap response"},
        _TRAPS + "Give each state the trap-aware states of the spec `cjs_trap_dependence`. A state in which animals "
        "cannot be seen, as in `temporary_emigration`, looks like this too.",
    ),
]


def suggests(test: str, p_value: float, z: float) -> str | None:
    # Transience is a departure in one direction, and trap response in either.
    if test in ("3.SR", "3G.SR") and z > 1.645:
        return "transients"
    if test == "2.CT" and abs(z) > 1.96:
        return "trap-shyness" if z > 0 else "trap-happiness"
    return _IF_SIGNIFICANT[test] if p_value < LEVEL else None


def advice(rows: Iterable[dict[str, Any]]) -> list[str]:
    """What to do about the tests, in words."""
    rows = list(rows)
    words = [
        remedy
        for test, suggestions, remedy in _REMEDIES
        if any(row["test"] == test and row["suggests"] in suggestions for row in rows)
    ]
    if {"transients", "trap-happiness"} <= {row["suggests"] for row in rows}:
        words.append(
            "Transients and trap-happiness together are also the mark of animals that differ in detection: try "
            "p ~ 1 + (1 | id)."
        )
    if {"memory", "a trap response"} <= {row["suggests"] for row in rows}:
        words.append("Memory alone can make M.ITEC significant, so model it first.")
    for total in (row for row in rows if row["test"] == TOTAL and not row["group"]):
        if not total["df"]:
            words.append("These data are too few for any of the tests.")
        elif total["suggests"]:
            words.append(
                "If no change to the model accounts for the lack of fit, inflate the errors with "
                f"--chat {total['statistic'] / total['df']:.2f}, the total over its degrees of freedom."
            )
        else:
            words.append("Taken together, the tests find no lack of fit.")
    return words
