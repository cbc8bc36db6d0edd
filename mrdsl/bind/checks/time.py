"""Whether the data's time suits a model, and what the user should know of how it was used."""

from collections.abc import Iterator

import numpy as np

from mrdsl.bind.layout import Layout
from mrdsl.bind.structure.needs import Needs
from mrdsl.errors import DataError, Fault, SpecError, listing
from mrdsl.language.ir.derived import behind
from mrdsl.language.ir.expressions import OVER_INTERVALS, Binary, Call, Expr, Number, Param, Variable, variables
from mrdsl.language.ir.sites import leaf_uses, over_intervals


def check_time(layout: Layout) -> None:
    needs, time = layout.skeleton.needs, layout.covariates.time
    if layout.covariates.faults:
        raise DataError(*layout.covariates.faults)
    derives_from_dt = any("dt" in variables(derived.expr) for derived in layout.graph.derived)
    if len(time.lengths or ()) == time.count and not (
        needs.last_interval or derives_from_dt or layout.graph.unseen == "00"
    ):
        cause = f"there are {time.count} occasions, but {time.count} intervals were given"
        remedy = f"Give --intervals {time.count - 1} numbers. This model has no use for one after the last occasion."
        raise DataError(Fault(cause, None, remedy))
    _check_rates_of_all(needs)
    if layout.likelihood == "first_capture" or (time.between == 1).all():
        return
    for site in (site for site in needs.sites if site.kind == "entry"):
        arriving = [leaf for leaf, inside in leaf_uses(site.expr) if inside not in OVER_INTERVALS]
        for name in (name for leaf in arriving for name in needs.parameters_behind(leaf)):
            if "dt" in needs.reads(Param(name)) and not layout.skeleton.cells[name].use.arriving:
                cause = f"{name} depends on dt, and stands both in entry and elsewhere"
                remedy = (
                    "In entry, dt is the interval before an occasion, and elsewhere the one after. Use two parameters."
                )
                raise SpecError(Fault(cause, site.span, remedy))


def _check_rates_of_all(needs: Needs) -> None:
    """What entry reads of earlier intervals is the whole population's, as Pradel's survival is."""
    for site in needs.sites:
        for call in over_intervals(site.expr):
            for name in sorted(needs.reads(call) & {"age", "cohort"}):
                cause = f"entry follows from rates of the whole population, so these cannot depend on {name}"
                raise SpecError(Fault(cause, site.span, f"Take {name} out of the formula; or use popan."))


def _changing_in_sessions(layout: Layout) -> Iterator[str]:
    covariates, time = layout.covariates, layout.covariates.time
    for name, column in covariates.by_occasion.items() if time.has_sessions else ():
        kinds, level = layout.skeleton.needs.kinds_reading(name) - {"look"}, column.factor()[1]
        if kinds and ((level != level[time.openings][time.session]) & ~covariates.gaps[name]).any():
            yield (
                f"{name} changes within a session. A transition takes its value on the session's last occasion, and "
                "entry that on its first. To say otherwise, give one value for each session."
            )


def time_notes(layout: Layout) -> Iterator[str]:
    needs, time = layout.skeleton.needs, layout.covariates.time
    yield from layout.covariates.notes
    yield from _changing_in_sessions(layout)
    if time.has_sessions and not layout.graph.steps:
        yield (
            "This model has no transitions, so it takes all the sessions for one closed population. For a population "
            "that changes between them, use robust or robust_huggins."
        )
    unit, time = "sessions" if time.has_sessions else "occasions", time.of_sessions
    if (time.following == 1).all():
        return
    if "dt" not in needs.readers:
        yield "The intervals are not all 1, but the model does not use dt: its rates are for each whole interval."
    yield from last_interval_notes(layout)
    if not np.ptp(time.intervals if time.count > 1 else 0):
        return
    parts = {derived.name: list(behind(derived.expr, layout.graph)) for derived in layout.graph.derived}
    read = (part for site in needs.sites for part in needs.behind(site.expr))
    named = {name for expr in read for name in _counters(expr)} | (needs.readers.keys() - {"t"})
    named |= {part.name for own in parts.values() for part in own if isinstance(part, Variable)}
    if counters := [f"`{name}`" for name in ("t", "age") if name in named]:
        yield (
            f"The intervals are unequal, and {' and '.join(counters)} count{'s' * (len(counters) == 1)} {unit}, not "
            "time. For a trend in time, give each occasion's date as a covariate, with --occasion."
        )
    stepping = [
        name
        for name, own in parts.items()
        if any(isinstance(part, Call) and part.function in ("next", "previous") for part in own)
        and Variable("dt") not in own
    ]
    if stepping:
        yield (
            f"The intervals are unequal, and these run from one occasion to the next, however long that is: "
            f"{listing(stepping)}. For a rate in a unit of time, derive it with dt, as in (next(N) / N) ^ (1 / dt)."
        )


def _counters(expr: Expr) -> Iterator[str]:
    """The variables in it. The first occasion is the first however long the intervals are."""
    if isinstance(expr, Variable):
        yield expr.name
    elif expr != Binary("==", Variable("t"), Number(1.0)):
        for child in expr.children:
            yield from _counters(child)


def last_interval_notes(layout: Layout) -> Iterator[str]:
    needs, time = layout.skeleton.needs, layout.covariates.time
    if time.last is None and needs.last_interval:
        yield (
            f"The last interval, after occasion {time.count}, was not given and is taken as 1, unlike the others. "
            f"The estimates depend on it: give --intervals {time.count} numbers."
        )
