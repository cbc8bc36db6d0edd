"""What closed sessions ask of a model and of its data."""

import numpy as np

from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.needs import Needs
from mrdsl.data.records import NOT_LOOKED_FOR, Records
from mrdsl.errors import DataError, Fault, Span, SpecError
from mrdsl.language.ir.expressions import Call, walk


def check_sessions(needs: Needs, data: Records) -> None:
    if not data.time.has_sessions:
        if needs.graph.needs_sessions:
            cause = f"{needs.graph.name} needs closed sessions, and none were given"
            remedy = "Give the occasions in each, as --sessions 2,2,4,5; or --intervals with a 0 inside a session."
            raise DataError(Fault(cause, Span(data.source), remedy))
        return
    if needs.shares:
        remedy = "Pool the occasions of each session, and leave out --sessions."
        raise SpecError(Fault("share(...) cannot be used with sessions", needs.shares[0].span, remedy))
    for site in (site for site in needs.sites if site.kind != "entry"):
        if any(isinstance(node, Call) and node.function == "stick_breaking" for node in walk(site.expr)):
            raise SpecError(Fault("with sessions, stick_breaking is only for entry", site.span, "Use a simplex."))


def check_dots_in_sessions(problem: Problem) -> None:
    """The chance of being caught in a session is worked out for a whole class, on the occasions when it was looked
    for. That holds for an animal's first session, and for every session in which it is counted."""
    layout, data = problem.layout, problem.data
    if layout.likelihood != "first_capture" or not data.time.has_sessions or not layout.fieldwork.skipped.any():
        return
    history, time = problem.histories.take(problem.history_of_row), data.time
    looked = layout.fieldwork.looked[problem.profiles.class_of[history.profile]]
    caught = ((data.histories > 0) @ time.membership.T)[:, time.session]
    matters = caught if layout.counting else time.session == time.session[history.start][:, None]
    odd = (data.histories == NOT_LOOKED_FOR) & looked & matters & (np.arange(time.count) <= history.end[:, None])
    for row, occasion in np.argwhere(odd)[:1]:
        cause = (
            f"{data.history_text(row)} has a dot on occasion {occasion + 1}, in a session in which it was caught, "
            "where others have none"
        )
        remedy = (
            "If the occasion was missed, give every history the dot; if only at one site, add `by = site` to the "
            "entry's options, in a spec that `needs sessions`; otherwise write 0."
        )
        raise DataError(Fault(cause, Span(data.source, int(data.lines[row])), remedy))
