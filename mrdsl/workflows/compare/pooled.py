"""Estimates averaged over models whose parameters vary over different things."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Level, Row
from mrdsl.errors import listing
from mrdsl.inference.averaging import average
from mrdsl.inference.estimate import Estimate
from mrdsl.inference.result import Result
from mrdsl.language.ir.derived import behind
from mrdsl.language.ir.expressions import SESSION, Param, Quantity, Tally

Index = dict[str, Level]


def averaged(fits: Sequence[Result], weights: Floats, notes: list[str]) -> Iterator[Estimate]:
    """Each parameter and derived quantity that every model has, over all the axes that any of them gives it."""
    models, time = _with_one_spelling([fit.outcome.estimates for fit in fits]), fits[0].problem.data.time
    for name in dict.fromkeys(e.row.name for e in models[0] if e.row.kind != "coefficient" and not e.row.minor):
        own = [[e for e in estimates if e.row.name == name] for estimates in models]
        if not all(own):
            continue
        if reason := _why_unlike(fits, [estimates[0].row for estimates in own]):
            notes.append(f"{name} is not averaged: {reason}.")
            continue
        oldest = max((int(e.row.index.get("age", 0)) for estimates in own for e in estimates), default=0)
        joined: list[tuple[Index, list[Estimate]]] = [({}, [])]
        for estimates in own:
            cells = list(_to_oldest(estimates, oldest))
            joined = [
                (so_far | index, [*members, estimate])
                for so_far, members in joined
                for index, estimate in cells
                if all(so_far.get(axis, level) == level for axis, level in index.items())
            ]
        for index, members in joined:
            both = time.has_sessions and {"time", SESSION} <= index.keys()
            if both and time.session[int(index["time"]) - 1] + 1 != index.pop(SESSION):
                continue
            yield average([member._replace(row=replace(member.row, index=index)) for member in members], weights)


def _with_one_spelling(models: list[list[Estimate]]) -> list[list[Estimate]]:
    """One spec may write Sex for the column that another writes as sex."""
    spelling: dict[str, str] = {}

    def respelt(row: Row) -> Row:
        return replace(
            row, index={spelling.setdefault(axis.casefold(), axis): level for axis, level in row.index.items()}
        )

    return [[estimate._replace(row=respelt(estimate.row)) for estimate in estimates] for estimates in models]


def _why_unlike(fits: Sequence[Result], rows: Sequence[Row]) -> str:
    """A rate that lacks an axis holds all along it. A count that lacks one is the sum over it, and a rate that has a
    slope on a column is at its mean: neither is the same quantity as another model's row for one level."""
    every = {axis for row in rows for axis in row.index}
    if (fits[0].problem.data.time.between != 1).any() and len({*map(_timing, fits, rows)}) > 1:
        return (
            "the models define it differently, so it may be for a unit of time in one and a whole interval in another"
        )
    for fit, row in zip(fits, rows, strict=True):
        lacking = every - row.index.keys()
        if row.counts_animals and lacking:
            return f"some models count it by {listing(sorted(lacking))} and some in all. Give each entry the same `by`"
        slopes = _numbers_behind(fit, row)
        if cut := [axis for axis in lacking if slopes & {*re.findall(r"\w+", axis.casefold())}]:
            remedy = "Use factor(...) in all, or predict at chosen values"
            return f"some models give it for each level of {listing(cut)}, and some at its mean. {remedy}"
    return ""


def _timing(fit: Result, row: Row) -> object:
    """Equal for rows that take the intervals alike. A count has no need of them."""
    layout = fit.problem.layout
    if row.kind != "derived":
        return row.name in layout.skeleton.needs.rates
    definition = next(derived.expr for derived in layout.graph.derived if derived.name == row.name)
    return "count" if isinstance(definition, Tally) else definition


def _numbers_behind(fit: Result, row: Row) -> set[str]:
    """The numeric columns of the animal at whose means a row is given."""
    layout = fit.problem.layout
    parts = behind(Quantity(row.name), layout.graph) if row.kind == "derived" else [Param(row.name)]
    used = [part for part in parts if isinstance(part, Param) and part.name in layout.designs]
    names = {name for part in used for name in layout.skeleton.needs.reads(part)}
    return {name.casefold() for name in names & layout.covariates.numeric}


def _to_oldest(estimates: Sequence[Estimate], oldest: int) -> Iterator[tuple[Index, Estimate]]:
    """A model's last age stands for all that follow."""
    last = max((int(e.row.index.get("age", 0)) for e in estimates), default=0)
    for estimate in estimates:
        yield dict(estimate.row.index), estimate
        if estimate.row.index.get("age") == last:
            yield from ((dict(estimate.row.index) | {"age": age}, estimate) for age in range(last + 1, oldest + 1))
