"""What a model with entry needs of its data."""

import numpy as np

from mrdsl.bind.problem import Problem
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.errors import DataError, Fault, Span, SpecError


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
