"""Searches for parameter values at which weights are not probabilities.

A spec is refused only if it fails at every trial occasion, age and interval: a weight that is right for some data is
left for the check that is made when data are bound.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.errors import Fault, listing
from mrdsl.language.analyse.report import FaultReport
from mrdsl.language.analyse.trials import TRIALS, TrialPoint, Trials, Unknowable
from mrdsl.language.ir.expressions import Expr, Param, Variable, show, walk
from mrdsl.language.ir.graph import Arrival, Edge, Graph, Sighting
from mrdsl.language.ir.slips import inherited_remedy, loop_note, open_loops

SLACK = 1e-9
_PLAIN = 0.02  # an excess that shows in three digits
_MOMENTS = [TrialPoint("", None, None, time, time - 1, dt) for dt in (1, 0.02, 50) for time in (2, 3)]
Weighted = Arrival | Edge | Sighting


@dataclass(frozen=True)
class _Group:
    """Edges of which an animal takes one."""

    what: str
    edges: Sequence[Weighted]
    remedy: str
    exact: bool = False  # nothing takes what they leave over


def check_weights(graph: Graph, report: FaultReport) -> None:
    trials = Trials(graph)
    for group in _groups(graph, sound=not report.faults):
        with np.errstate(all="ignore"):
            fault = _search(trials, group, _MOMENTS[0])
            if fault and all(_search(trials, group, moment) for moment in _MOMENTS[1:]):
                report.keep(fault)
    for _, loop, edges in open_loops(graph) if not report.faults else ():
        with np.errstate(all="ignore"), contextlib.suppress(Unknowable):
            if all(_falls_short(trials, edges, moment) for moment in _MOMENTS):
                report.notes.append(loop_note(loop))


def _falls_short(trials: Trials, edges: Sequence[Edge], moment: TrialPoint) -> bool:
    trials.admissible = np.ones(TRIALS, dtype=bool)
    total = np.sum([trials.value(edge.weight, moment.on(edge)) for edge in edges if edge.weight is not None], axis=0)
    return _worst(trials, 1 - total) is not None


def _groups(graph: Graph, sound: bool) -> Iterator[_Group]:
    simplex = "Share them out with a parameter of type simplex({}), whose cells sum to 1"
    for step in graph.steps:
        for source, edges in _by(step.edges, "source").items():
            remedy = simplex.format("to") + "; or put survival and movement in separate named blocks."
            yield _Group(f"the weights out of {source}", edges, remedy)
    for source, edges in _by(graph.sightings, "source").items():
        remedy = simplex.format("code") + ", and multiply it by the chance of being seen."
        yield _Group(f"the chances of the codes of {source}", edges, remedy)
    if graph.entry.form == "first_capture":
        for code, edges in _by(graph.entry.arrivals, "code").items():
            exact = sound and all(edge.weight is not None for edge in edges)
            remedy = simplex.format("state") + "; or, of two, give one the weight `rest`."
            yield _Group(f"the shares of animals first seen{f' as {code}' if code else ''}", edges, remedy, exact)
    elif graph.entry.form != "superpopulation":
        remedy = "Use `entry dirichlet`, with a parameter of type simplex(state)."
        yield _Group("the chances of entering on one occasion", graph.entry.arrivals, remedy)


def _by(edges: Sequence[Weighted], field: str) -> dict[str | None, list[Weighted]]:
    groups = defaultdict(list)
    for edge in edges:
        groups[getattr(edge, field)].append(edge)
    return groups


def _search(trials: Trials, group: _Group, moment: TrialPoint) -> Fault | None:
    trials.admissible = np.ones(TRIALS, dtype=bool)
    known: list[tuple[Weighted, Expr, Floats]] = []
    exact = group.exact
    for edge in group.edges:
        try:
            if edge.weight is not None:
                known.append((edge, edge.weight, trials.value(edge.weight, moment.on(edge))))
        except Unknowable:
            exact = False
    for edge, weight, values in known:
        undefined = np.isnan(values) & trials.admissible
        # A few undefined values come from overflow at the wildest trials, and prove nothing.
        if undefined[: TRIALS // 2].any():
            example = _example(trials, [(edge, weight)], moment, int(np.argmax(undefined)))
            remedy = "Look for the log or square root of a negative number, or for 0 / 0."
            return Fault(f"this weight has no value{example}", edge.span, remedy)
        if (trial := _worst(trials, np.maximum(-values, values - 1))) is not None:
            example = _example(trials, [(edge, weight)], moment, trial)
            cause = f"this weight is {_digits(values[trial])}{example}, but a probability lies from 0 to 1"
            remedy = "Use a simplex for chances that share a total, between(...) for an order, or logistic(...)."
            return Fault(cause, edge.span, remedy if example else "Give a number from 0 to 1.")
    total = sum((values for _, _, values in known), np.zeros(TRIALS))
    if known and (trial := _worst(trials, abs(total - 1) if exact else total - 1)) is not None:
        example = _example(trials, [(edge, weight) for edge, weight, _ in known], moment, trial)
        cause = f"{group.what} sum to {_digits(total[trial])}{example}, but "
        newest = max(reversed([edge for edge, _, _ in known]), key=lambda edge: edge.layer)
        remedy = f"{inherited_remedy(group.edges) if total[trial] > 1 else ''} {group.remedy}".strip()
        return Fault(cause + ("must sum to 1" if exact else "cannot pass 1"), newest.span, remedy)
    return None


def _worst(trials: Trials, excess: Floats) -> int | None:
    """The mildest trial that plainly fails, or else the one that fails by most."""
    excess = np.where(trials.admissible & ~np.isnan(excess), excess, 0.0)
    if excess.max() <= SLACK:
        return None
    return int(np.argmax(excess > _PLAIN if excess.max() > _PLAIN else excess))


def _digits(value: float) -> str:
    return f"{value:.3g}" if abs(value - 1) > _PLAIN else f"{value:.10g}"


def _example(trials: Trials, weights: list[tuple[Weighted, Expr]], moment: TrialPoint, trial: int) -> str:
    """The values that the weights were given."""
    values: dict[str, dict[str, str]] = defaultdict(dict)
    for edge, weight in weights:
        point = moment.on(edge)
        for node in walk(weight):
            if isinstance(node, Param) or (isinstance(node, Variable) and node.name in ("t", "time", "dt", "age")):
                try:
                    value = f"{trials.value(node, point)[trial]:.3g}"
                except Unknowable:
                    continue
                values[show(node)].setdefault(value, point.to or point.code or point.state)
    shown = [
        f"{name} = {value}" + (f" (for {where})" if len(found) > 1 else "")
        for name, found in values.items()
        for value, where in found.items()
    ]
    return f" when {listing(shown, 8)}" if shown else ""
