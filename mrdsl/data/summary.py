"""What was understood of a data set: as JSON values, as text and as HTML."""

import html
import re
from collections import Counter
from typing import Any

import numpy as np

from mrdsl.data.coding import for_codes, own_codes
from mrdsl.data.records import Column, Records
from mrdsl.errors import DataError, listing

_MOST_LEVELS = 12
_MOST_OCCASIONS_SHOWN = 40


def headline(data: Records) -> str:
    return f"{data.source}: {data.animals:.10g} animals, {data.occasions} occasions, codes {listing(data.codes)}"


def summary(data: Records) -> dict[str, Any]:
    """For data that have been through `for_codes`, so that the first code means "not seen"."""
    size = data.occasions
    last = np.full(len(data.counts), -1)
    seen, new, lost, by_code = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(len(data.codes))
    recaught = np.zeros((size, size))
    for t, codes in enumerate(data.histories.T):
        rows = np.flatnonzero(codes > 0)
        before = np.bincount(last[rows] + 1, data.counts[rows], size + 1)
        seen[t], new[t], recaught[:, t] = before.sum(), before[0], before[1:]
        by_code += np.bincount(codes[rows], data.counts[rows], len(data.codes))
        last[rows] = t
    lost += np.bincount(last + 1, data.counts * data.lost, size + 1)[1:]
    never = np.bincount(last + 1, data.counts * ~data.lost, size + 1)[1:]
    return {
        "format": 1,
        "source": data.source,
        "layout": data.reading.layout,
        "reading": data.reading.account,
        "animals": _plain(data.animals),
        "rows": len(data.counts),
        "occasions": size,
        "labels": list(data.time.labels) or [str(t + 1) for t in range(size)],
        "intervals": _plain(np.array(data.time.lengths or data.intervals)),
        **({"sessions": data.time.sizes.tolist()} if data.time.has_sessions else {}),
        "codes": list(data.codes),
        "sightings": dict(zip(data.codes[1:], _plain(by_code[1:]), strict=True)),
        "seen": _plain(seen),
        "first_seen": _plain(new),
        "lost": _plain(lost),
        "not_looked_for": _plain(np.array([data.counts[codes < 0].sum() for codes in data.histories.T])),
        "covariates": {name: _column(column, data) for name, column in data.columns.items()},
        "occasion_covariates": {name: column.words() for name, column in data.occasion_columns.items()},
        "m_array": {
            "released": _plain((seen - lost)[:-1]),
            "recaptured": _plain(recaught[:-1, 1:]),
            "never": _plain(never[:-1]),
        },
        "notes": list(data.notes),
    }


def _plain(values: Any) -> Any:
    values = np.round(values, 9)
    return (values if (values % 1).any() else values.astype(np.int64)).tolist()


def _column(column: Column, data: Records) -> dict[str, Any]:
    found: dict[str, Any]
    if column.numbers is None:
        levels, index = column.factor()
        animals = np.bincount(index + 1, data.counts, len(levels) + 1)
        commonest = np.sort(np.argsort(-animals[1:], kind="stable")[:_MOST_LEVELS])
        found = {"kind": "factor", "levels": len(levels), "missing": _plain(animals[0])}
        found["animals"] = {levels[i]: _plain(animals[i + 1]) for i in commonest}
    else:
        known = ~np.isnan(column.numbers)
        values, weights = column.numbers[known], data.counts[known]
        found = {"kind": "number", "missing": _plain(data.counts[~known].sum())}
        spread = (values.min(), values @ (weights / weights.sum()), values.max()) if known.any() else ()
        found |= dict(zip(("min", "mean", "max"), [*map(float, spread), None, None, None], strict=False))
    return found | ({"doubt": column.doubt.cause} if column.doubt else {})


def _facts(found: dict[str, Any]) -> list[tuple[str, str]]:
    sightings = (f"{code} ({count} sightings)" for code, count in found["sightings"].items())
    facts = [
        ("layout", found["layout"]),
        ("read", found["reading"].partition(": ")[2].removesuffix(".")),
        ("animals", f"{found['animals']} in {found['rows']} rows"),
        ("not released", f"{sum(found['lost']):.10g}" if any(found["lost"]) else ""),
        ("occasions", str(found["occasions"])),
        ("sessions", listing(found.get("sessions", ()), 40)),
        ("not looked for", listing(f"occasion {t}" for t, n in enumerate(found["not_looked_for"], 1) if n)),
        (
            "intervals",
            "all 1" if set(found["intervals"]) <= {1} else listing((f"{x:g}" for x in found["intervals"]), 40),
        ),
        ("codes", listing([f"{found['codes'][0]} (not seen)", *sightings])),
    ]
    stems = {name: re.sub(r"\d+$", "", name) for name in found["covariates"]}
    series = Counter(stem for name, stem in stems.items() if stem != name)
    for name, column in found["covariates"].items():
        if series[stems[name]] < 4 or name == stems[name]:
            facts.append((name, _describe(column)))
        elif name == f"{stems[name]}1":
            facts.append((f"{name}, ...", f"{series[stems[name]]} columns"))
    facts += [(name, f"by occasion: {listing(words, 40)}") for name, words in found["occasion_covariates"].items()]
    return [(name, "".join(c if c.isprintable() else " " for c in text)) for name, text in facts if text]


def _describe(column: dict[str, Any]) -> str:
    if "doubt" in column:
        return f"cannot be used: {column['doubt']}"
    if column["kind"] == "number":
        text = "empty" if column["mean"] is None else "{min:g} to {max:g}, mean {mean:.4g}".format(**column)
    elif column["levels"] > _MOST_LEVELS:
        text = f"{column['levels']} levels"
    else:
        text = listing(f"{level[:30]} ({animals})" for level, animals in column["animals"].items())
    return text + (f"; missing for {column['missing']}" if column["missing"] else "")


def _m_array(found: dict[str, Any]) -> list[list[str]]:
    array, size = found["m_array"], found["occasions"]
    named = found["labels"] != [str(t + 1) for t in range(size)]
    rows = [["occasion", "seen", "new", "released", *map(str, range(2, size + 1)), "never"]]
    for t in range(size):
        tail = [array["released"][t], *[""] * t, *array["recaptured"][t][t:], array["never"][t]] if t < size - 1 else []
        label = f"{t + 1} {found['labels'][t]}" if named else t + 1
        rows.append(
            [*map(str, [label, found["seen"][t], found["first_seen"][t], *tail, *[""] * (size + 1)])][: size + 4]
        )
    return rows


def summary_text(found: dict[str, Any]) -> str:
    facts = _facts(found)
    width = max(len(name) for name, _ in facts)
    lines = [found["source"], *(f"  {name:<{width}}  {text}" for name, text in facts), ""]
    if found["occasions"] > _MOST_OCCASIONS_SHOWN:
        return "\n".join([*lines, "The m-array is too wide to show; --json has it."])
    rows = _m_array(found)
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines.append("The m-array: of those released, the numbers next seen on each occasion")
    lines += ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows]
    return "\n".join(lines)


def summary_html(data: Records) -> str:

    try:
        found = summary(for_codes(data, own_codes(data)))
    except DataError:  # the intervals wait for a spec's code width
        return f"<p>{html.escape(headline(data))}</p>"
    rows = (f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>" for name, text in _facts(found))
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in found["notes"])
    return f"<table><caption>{html.escape(data.source)}</caption>{''.join(rows)}</table>{notes}"
