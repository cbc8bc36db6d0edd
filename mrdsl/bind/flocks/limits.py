"""What share(...) can do exactly. The likelihood counts the hidden animals of a group, so they must be alike."""

import numpy as np

from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.needs import Needs
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.errors import DataError, Fault, Span, SpecError, listing
from mrdsl.language.ir.expressions import Chance, Share, walk
from mrdsl.language.ir.graph import Graph


def live_state(graph: Graph) -> str:
    return graph.entry.arrivals[0].state


def _refuse(needs: Needs, reason: str, remedy: str, span: Span | None = None) -> SpecError:
    return SpecError(Fault(f"share(...) has no exact likelihood here: {reason}", span or needs.shares[0].span, remedy))


def check_flock_model(needs: Needs) -> None:
    graph, live = needs.graph, live_state(needs.graph)
    simple = "Use two states, one alive and one dead that is never seen."
    if len(graph.states) != 2 or any(arrival.state != live for arrival in graph.entry.arrivals):
        raise _refuse(needs, "it needs exactly one live state and one dead state", simple)
    for edge in (edge for step in graph.steps for edge in step.edges if edge.source != live == edge.target):
        raise _refuse(needs, f"{edge.source} leads back to {live}", simple, edge.span)
    for sighting in (s for s in graph.sightings if s.source != live or s.target != live):
        raise _refuse(needs, "only live animals may be seen, and a sighting may not move them", simple, sighting.span)
    if len({share.within for share in needs.shares}) > 1:
        raise _refuse(needs, "there are two ways of grouping the animals", "Use one column for `within`.")
    if personal := sorted(needs.readers.keys() & {"age", "cohort", "id"}):
        raise _refuse(needs, f"{listing(personal)} makes the members of a group differ", "Leave it out of the model.")
    for site in needs.sites:
        if site.kind in ("entry", "inclusion") and any(
            isinstance(n, Share) for e in needs.behind(site.expr) for n in walk(e)
        ):
            raise _refuse(needs, "it is taken as an interval starts, so entry cannot use it", "Take it out.", site.span)
    if graph.entry.form == "first_capture" and graph.entry.arrivals[0].code is None:
        raise _refuse(
            needs, "the first code is modelled", "Write `entry first_capture` with no block.", graph.entry.span
        )
    if graph.entry.form != "first_capture" and graph.entry.pool is None:
        remedy = f"Give the entry a pool for each group: (pool = 55, by = {needs.shares[0].within})."
        raise _refuse(needs, "the number of animals in a group has no bound", remedy, graph.entry.span)
    for derived in (d for d in graph.derived if Chance("detected") in walk(d.expr)):
        raise _refuse(needs, "the chance of being seen depends on the others", "Leave `detected` out.", derived.span)


def require_independent(needs: Needs) -> None:
    if needs.shares:
        cause = (
            "this needs each animal's history to have a probability of its own, and with share(...) only a group's has"
        )
        raise SpecError(Fault(cause, needs.shares[0].span, "Use the model without share(...) for it."))


def check_flock_data(problem: Problem) -> None:
    assert problem.flock_of_row is not None
    needs, data, flock = problem.layout.skeleton.needs, problem.data, problem.flock_of_row
    within, profile = needs.shares[0].within, problem.histories.profile[problem.history_of_row]
    first = np.unique(flock, return_index=True)[1][np.unique(flock, return_inverse=True)[1]]

    def refuse(rows: np.ndarray, reason: str, remedy: str) -> None:
        if rows.any():
            span = Span(data.source, int(data.lines[rows.argmax()]))
            raise DataError(Fault(f"share(...) has no exact likelihood for these data: {reason}", span, remedy))

    refuse(data.lost, "this animal was lost on capture, so is neither alive nor dead in its group", "Leave it out.")
    refuse(data.counts % 1 != 0, "this count is not a whole number", "Give a row for each animal.")
    used = listing([*problem.profiles.classes, *problem.profiles.numbers])
    refuse(
        profile != profile[first],
        f"this animal differs from another of its {within} in a covariate that the model uses ({used})",
        "Use only covariates that the members of a group have in common.",
    )
    codes, start = problem.histories.codes[problem.history_of_row], problem.histories.start[problem.history_of_row]
    looked = np.zeros((flock.max() + 1, data.occasions), dtype=bool)
    np.logical_or.at(looked, flock, codes != NOT_LOOKED_FOR)
    dots = (codes == NOT_LOOKED_FOR) & (np.arange(data.occasions) >= start[:, None])
    refuse(
        (dots & looked[flock]).any(axis=1), f"this history has a dot where others of its {within} have none", "Write 0."
    )
    if (
        problem.layout.likelihood == "pool"
        and len(set(zip(flock, problem.group[profile], strict=True))) != problem.layout.group_count
    ):
        raise _refuse(needs, f"each {within} needs a pool of its own", f"Add `by = {within}`.", needs.graph.entry.span)
