"""What a model with entry needs of its data."""

from collections.abc import Iterator

import numpy as np

from mrdsl.arrays import Bools, Floats
from mrdsl.bind.problem import Problem
from mrdsl.data.records import NOT_LOOKED_FOR, Column
from mrdsl.errors import DataError, Fault, Span, SpecError, listing

_FEW = 5  # animals


def check_pool(problem: Problem) -> None:
    if (entry := problem.layout.graph.entry).pool is None:
        return
    size, seen = problem.pool, problem.seen_by_group
    for group in np.flatnonzero(~(np.isfinite(size) & (size >= seen)))[:1]:
        where = f" with {label}" if (label := problem.layout.group_label(group)) else ""
        cause = f"the pool holds {size[group]:g} animals, but {seen[group]:g} were seen{where}"
        raise SpecError(Fault(cause, entry.span, "Make it larger than the number ever present: pool = n + 1000."))


def check_dots(problem: Problem) -> None:
    """Abundance needs to know when the animals never seen were looked for, so the dots before a first sighting must be
    those of the whole class."""
    if problem.layout.likelihood == "first_capture":
        if problem.layout.counting:
            _check_later_dots(problem)
        return
    histories, data = problem.histories, problem.data
    unmarked = np.cumsum(histories.codes > 0, axis=1) == 0
    odd = (
        unmarked
        & (histories.codes == NOT_LOOKED_FOR)
        & problem.layout.fieldwork.looked[problem.profiles.class_of[histories.profile]]
    )
    for row in np.flatnonzero(odd.any(axis=1)[problem.history_of_row])[:1]:
        time = odd[problem.history_of_row[row]].argmax() + 1
        cause = (
            f"{data.history_text(row)} has a dot on occasion {time}, before its first sighting, where others have none"
        )
        remedy = (
            "If that occasion was missed, give every history the dot; if not, write 0. Or use a first_capture model."
        )
        raise DataError(Fault(cause, Span(data.source, int(data.lines[row])), remedy))
    _check_later_dots(problem)


def _own_dots(problem: Problem) -> tuple[Bools, Bools]:
    """By (row, occasion): the animal was not looked for, while others of its class were; and it could have been."""
    histories = problem.histories
    looked = problem.layout.fieldwork.looked[problem.profiles.class_of[histories.profile]]
    at_risk = looked & (np.arange(problem.layout.occasions) <= histories.end[:, None])
    at_risk = at_risk[problem.history_of_row]
    return at_risk & (problem.data.histories == NOT_LOOKED_FOR), at_risk


def _check_later_dots(problem: Problem) -> None:
    """Dots of single marked animals do no harm. Those of a whole site mean that its unmarked animals were not looked
    for either, and to suppose that they were makes abundance too low."""
    if not problem.layout.fieldwork.skipped.any():
        return
    data, (dots, at_risk) = problem.data, _own_dots(problem)
    dotted = dots.any(axis=1)
    if data.counts[dotted].sum() < _FEW:
        return
    column = next((name for name, own in data.columns.items() if _decides(own, dots, at_risk, data.counts)), None)
    shared = data.counts[dotted].sum() >= 2 * _FEW and len(np.unique(dots[dotted], axis=0)) == 1
    if column is None and not shared:
        return
    which = f"as their {column} decides" if column else f"{data.counts[dotted].sum():g} of them alike"
    cause = (
        f"some histories have dots on occasion {listing(np.flatnonzero(dots.any(axis=0)) + 1)}, {which}, and others "
        "have none, so it is not known when the animals that were never seen were looked for"
    )
    remedy = f"Add `by = {column or 'site'}` to the entry's options" + (
        "" if column else ", with a column that says where each was"
    )
    remedy += ", so that each has its own abundance. For an animal that was not released, give a negative count."
    raise DataError(Fault(cause, Span(data.source, int(data.lines[dotted.argmax()])), remedy))


def _decides(column: Column, dots: Bools, at_risk: Bools, counts: Floats) -> bool:
    """Whether, on each occasion, a column's levels part the animals with a dot from those without."""
    levels, index = column.factor()
    if _FEW * len(levels) > counts.sum():
        return False
    for time in np.flatnonzero(dots.any(axis=0)):
        if np.intersect1d(index[dots[:, time]], index[at_risk[:, time] & ~dots[:, time]]).size:
            return False
    return True


def population_notes(problem: Problem) -> Iterator[str]:
    layout = problem.layout
    if (layout.likelihood == "first_capture" and not layout.counting) or not layout.fieldwork.skipped.any():
        return
    if count := problem.data.counts[_own_dots(problem)[0].any(axis=1)].sum():
        yield (
            f"{count:g} marked animals have dots where others have none. Unmarked animals are taken to have been "
            "looked for then. If a whole site was not, abundance is too low: keep sites apart by the entry's `by`."
        )
