"""The tests of the assumptions, for one state or for several, summed over their tables in each group. They need no
fit: they hold under the most general model by time and group."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mrdsl.analyses.gof import multistate, one_state
from mrdsl.analyses.gof.advice import LEVEL, TOTAL, suggests
from mrdsl.analyses.gof.contingency import Component
from mrdsl.analyses.gof.groups import group_levels
from mrdsl.analyses.gof.scope import hidden_states, why_not_states
from mrdsl.arrays import Bools, Ints
from mrdsl.bind.pooling import distinct
from mrdsl.data.dataset import Data
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.errors import listing
from mrdsl.language.ir.graph import Graph

Row = dict[str, Any]
_DIRECTED = ("3.SR", "2.CT", "3G.SR")


def applicable_tests(graph: Graph, data: Data, groups: Sequence[str]) -> tuple[list[Row], list[str]]:
    """As `component_tests`, if the spec gives the codes the meaning that the tests need; else no rows, and why."""
    codes = _sighting_codes(data)
    if len(codes) > 1 and (why := why_not_states(graph, codes)):
        return [], [
            f"Tests {_named(one_state.TESTS)} are left out: they are for data with one code for a sighting. So are "
            f"{_named(multistate.TESTS)}: they need each code to reveal a live state of its own, and in this spec "
            f"{why}."
        ]
    rows, warnings = component_tests(data.by_session(), groups)
    if data.time.has_sessions:
        warnings.append(
            "The tests take each session as one occasion, on which an animal was caught or not. They do not test "
            "closure, and they find temporary emigration even where the spec allows for it."
        )
    if len(codes) > 1 and (hidden := hidden_states(graph, codes)):
        warnings.append(
            f"The multistate tests take each code for one state, and know nothing of {listing(hidden)}, which no "
            "sighting in these data reveals. This spec may already account for what they find, and their total is "
            "then too high a c-hat for it."
        )
    return rows, warnings


def component_tests(data: Data, groups: Sequence[str]) -> tuple[list[Row], list[str]]:
    """A row for each test and their total, in each group and then overall (where `group` is {}); and warnings."""
    several = len(_sighting_codes(data)) > 1
    tests = multistate.TESTS if several else one_state.TESTS
    components = multistate.components if several else one_state.components
    levels = group_levels(data, groups)
    first, group_of_row = distinct(len(data.counts), [index for _, index in levels])
    rows, left_out = [], 0.0
    overall: dict[str, list[Component]] = {test: [] for test in tests}
    for group, row in enumerate(first):
        own = data.take(group_of_row == group)
        histories, whole = _without_dots(own)
        left_out += own.counts[~whole].sum()
        parts: dict[str, list[Component]] = {test: [] for test in tests}
        for test, part in components(histories[whole], own.counts[whole], own.lost[whole]):
            parts[test].append(part)
            overall[test].append(part)
        if len(first) > 1:
            rows += _rows({name: names[index[row]] for name, (names, index) in zip(groups, levels, strict=True)}, parts)
    rows += _rows({}, overall)
    return rows, list(_warnings(rows, tests, left_out))


def _warnings(rows: Sequence[Row], tests: Sequence[str], left_out: float) -> Iterator[str]:
    if left_out:
        yield f"Tests {_named(tests)} leave out {left_out:g} animals that have dots where others have none."
    if doubted := dict.fromkeys(row["test"] for row in rows if row["p_value"] < LEVEL and not row["suggests"]):
        yield (
            f"A p below {LEVEL} that suggests nothing ({listing(doubted)}) is not to be trusted. Where few animals "
            "link some of the states, the M tests count too few degrees of freedom; allowing for that, it is not "
            "significant."
        )


def _sighting_codes(data: Data) -> list[str]:
    return [data.codes[place] for place in np.unique(data.histories[data.histories > 0])]


def _named(tests: Sequence[str]) -> str:
    return f"{', '.join(tests[:-1])} and {tests[-1]}"


def _without_dots(data: Data) -> tuple[Ints, Bools]:
    """The histories on the occasions that were worked, with 0 for a dot; and the rows looked for on all of them."""
    seen = data.histories > 0
    so_far = np.cumsum(seen, axis=1)
    at_large = (so_far > 0) & ~(data.lost[:, None] & (so_far == so_far[:, -1:]))
    dots = (data.histories == NOT_LOOKED_FOR) & at_large
    worked = seen.any(axis=0) | ~dots.any(axis=0)
    return np.where(seen, data.histories, 0)[:, worked], ~dots[:, worked].any(axis=1)


def _rows(group: dict[str, str], parts: dict[str, list[Component]]) -> list[Row]:
    every = [part for own in parts.values() for part in own]
    return [_row(group, test, own) for test, own in (parts | {TOTAL: every}).items()]


def _row(group: dict[str, str], test: str, parts: Sequence[Component]) -> Row:
    from scipy import stats

    statistic, df = math.fsum(part.statistic for part in parts), sum(part.df for part in parts)
    p_value = float(stats.chi2.sf(statistic, df)) if df else math.nan
    z = sum(part.signed for part in parts) / math.sqrt(df) if df and test in _DIRECTED else math.nan
    # A weight that stops at 0 uses no degree of freedom. With many states and few animals most do, and the published
    # p is far too small. So a cause is named only if the test holds with those degrees of freedom given back.
    # The total needs no such care: in sparse data its many exact tests err the other way.
    given_back = 0 if test == TOTAL else sum(part.at_zero for part in parts)
    cautious_p = float(stats.chi2.sf(statistic, df + given_back)) if df else math.nan
    found = {"group": group, "test": test, "statistic": statistic, "df": df, "p_value": p_value, "z": z}
    return found | {"suggests": suggests(test, cautious_p, z)}
