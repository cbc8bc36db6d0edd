"""Where a model may take a file's columns or occasions for something other than the user meant."""

import re
from collections.abc import Iterator

import numpy as np

from mrdsl.bind.layout import Layout
from mrdsl.data.dataset import Data
from mrdsl.data.records import LOG, M_ARRAY, Column
from mrdsl.errors import DataError, Fault, Span, listing
from mrdsl.language.ir.expressions import Expr, Param, Variable, walk

_BUILT_IN = {
    "time": "the occasion, as a factor",
    "t": "the number of the occasion",
    "dt": "the length of the interval",
    "age": "occasions since entry",
    "cohort": "the occasion of first capture",
    "session": "the session, as a factor",
    "state": "the state in the model",
    "to": "the state that an edge leads to",
    "code": "the code of a sighting",
}


def reading_notes(layout: Layout, data: Data) -> Iterator[str]:
    if data.reading.layout == M_ARRAY:
        _check_m_array_will_do(layout, data)
    yield from _hidden_columns(layout, data)
    yield from _slopes_on_codes(layout, data)
    yield from _positions_that_are_names(layout, data)


def _check_m_array_will_do(layout: Layout, data: Data) -> None:
    """It has lost what became of each animal before its latest release."""
    needs = layout.skeleton.needs
    remembers = needs.readers.keys() & {"age", "cohort"} or needs.varying_by_animal or len(layout.graph.states) > 2
    if layout.likelihood != "first_capture" or remembers or data.time.has_sessions:
        cause = "an m-array does not hold whole histories, and this model needs them"
        remedy = "Give the histories; or fit cjs, with no effect of age, of cohort or of the animal."
        raise DataError(Fault(cause, Span(data.source), remedy))


def _hidden_columns(layout: Layout, data: Data) -> Iterator[str]:
    needs = layout.skeleton.needs
    read = set(needs.columns()) - {*layout.covariates.built_in}
    for name in (name for name in _BUILT_IN if name in needs.readers and name in layout.covariates.built_in):
        spelling = re.compile(rf"{name}(_?\d+)?", re.IGNORECASE)
        columns = [key for key in data.columns if spelling.fullmatch(key) and key not in read]
        columns += [key for key in data.occasion_columns if key.casefold() == name and key not in read]
        if name in ("time", "session"):  # as the time of day in a log, or the key of an occasion file, it hides nothing
            columns = [key for key in columns if key in data.columns and data.reading.layout != LOG]
        if columns:
            which = f"column {columns[0]} was" if len(columns) == 1 else f"columns {listing(columns, 4)} were"
            yield f"In a spec, `{name}` is {_BUILT_IN[name]}. The data's {which} not used: that needs another name."
    if needs.varying_by_animal and "id" in data.columns:
        levels, index = data.columns["id"].factor()
        if len(levels) < (index >= 0).sum():
            yield "In a spec, `id` is each animal. The data's column id, which some share, was not used: rename it."


def _slopes_on_codes(layout: Layout, data: Data) -> Iterator[str]:
    factors = (factor for formula in layout.covariates.formulas.values() for term in formula.terms for factor in term)
    slopes = [f.expr.name for f in factors if isinstance(f.expr, Variable) and not f.categorical]
    columns = {name.casefold(): column for name, column in data.columns.items()}
    for name in dict.fromkeys(slopes):
        column = data.columns.get(name) or columns.get(name.casefold())
        if name in layout.covariates.numeric and column and (codes := _codes(column, data)):
            yield (
                f"'{name}' holds only the values {listing(codes)}, and was fitted as a number, with one slope. "
                f"If they are codes for groups, write factor({name})."
            )


def _codes(column: Column, data: Data) -> list[int]:
    """Three or four whole numbers, which many animals share."""
    if column.numbers is None:
        return []
    values = np.unique(column.numbers[~np.isnan(column.numbers)])
    if not 3 <= len(values) <= 4 or (values % 1).any() or data.animals < 2 * len(values):
        return []
    return [int(value) for value in values]


def _positions_that_are_names(layout: Layout, data: Data) -> Iterator[str]:
    """With occasions called 3, 4, 5 and 6, `time = 3` is the third of them."""
    graph, time = layout.graph, data.time
    if not time.names:
        return
    written: list[Expr] = [side for constraint in graph.constraints for side in (constraint.target, constraint.value)]
    written += [derived.expr for derived in graph.derived]
    selectors = [node.selector for expr in written for node in walk(expr) if isinstance(node, Param)]
    picks = (pick for selector in [*selectors, *(prior.selector for prior in graph.priors)] for pick in selector)
    for axis, text in dict.fromkeys((pick.axis, text) for pick in picks for text in pick.labels):
        if axis in ("time", "cohort"):
            taken, named = time.occasion(text), time.named(text)
            if taken is not None and named is not None and taken != named:
                yield (
                    f"`{axis} = {text}` counts occasions from 1, so it is the one called {time.labels[taken]}. "
                    f"For the one called {time.labels[named]}, write {axis} = {named + 1}."
                )
