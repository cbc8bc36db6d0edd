"""Runs the passes in order."""

from mrdsl.errors import Span
from mrdsl.language.analyse import edges as edge_tables
from mrdsl.language.analyse.accounts import read_accounts
from mrdsl.language.analyse.alike import read_alike, with_merged
from mrdsl.language.analyse.constraints import read_constraints, settled, standing, with_shared
from mrdsl.language.analyse.derived import read_derived
from mrdsl.language.analyse.entry import entry_table, read_entry
from mrdsl.language.analyse.expressions import FUNCTIONS, REDUCTIONS, SERIES, TALLIES
from mrdsl.language.analyse.family import add_family
from mrdsl.language.analyse.idle import idle_statements
from mrdsl.language.analyse.losses import with_losses
from mrdsl.language.analyse.outline import Outline, lay_out
from mrdsl.language.analyse.parameters import Parameters, check_bonds, read_parameters
from mrdsl.language.analyse.priors import read_priors
from mrdsl.language.analyse.report import FaultReport
from mrdsl.language.analyse.scope import Scope, make_scope
from mrdsl.language.analyse.size_priors import read_size_priors
from mrdsl.language.analyse.usage import Reads, check_axes, check_intervals, used_parameters
from mrdsl.language.analyse.weights import check_weights
from mrdsl.language.ir.graph import Edge, Graph, Sighting
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.complaints import FORMS
from mrdsl.language.syntax.parser import parse, parse_change
from mrdsl.language.syntax.source import Source
from mrdsl.language.syntax.tree import Node, Spec


def analyse(source: Source) -> Graph:
    """The graph of a model, from its text alone. Raises SpecError with all the faults that can be found."""
    report = FaultReport([*(file.name for file in source.files), "--set", "--prior"])
    specs = _parse_all(source, report)
    top = len(source.files) - 1
    title = specs[top].titles[0].name
    outline = lay_out(specs, top, report)
    add_family(outline, source.codes, report)
    _check_outline(outline, title, report)
    scope = make_scope(outline, report)
    graph = _with_parameters(scope, _life_cycle(scope, title))

    reads, whole = Reads(graph), settled(graph.constraints)
    parameters = {parameter.name: parameter for parameter in graph.parameters}
    check_bonds(scope, [own for own in graph.parameters if own.name not in whole])
    graph = graph.model_copy(update={"alike": read_alike(scope, graph)})
    priors = read_priors(scope, parameters, whole, reads)
    derived = read_derived(scope, graph, whole, reads.columns())
    size_priors = read_size_priors(scope, graph.model_copy(update={"priors": priors, "derived": derived}))
    accounts = read_accounts(scope, graph)
    check_axes(graph, reads, report)
    check_intervals(graph, report)
    if report.complete:
        _check_reach(graph, outline, report)
    check_weights(graph, report)
    report.raise_any()
    notes = (*report.notes, *idle_statements(scope, graph, whole))
    said = {"priors": priors, "size_priors": size_priors, "derived": derived, "accounts": accounts, "notes": notes}
    return with_merged(graph.model_copy(update=said), source.merged or ())


def _parse_all(source: Source, report: FaultReport) -> list[Spec]:
    """The layers, from the spec that extends no other to the last change."""
    specs = [parse(file, layer) for layer, file in enumerate(reversed(source.files))]
    for layer, (spec, file) in enumerate(zip(specs, reversed(source.files), strict=True)):
        if not spec.titles and spec.intact:
            report.add("this spec has no `model` line", Span(file.name, 1), FORMS["model"])
        for extra in spec.titles[1:]:
            report.add("a file holds one model", extra.name, "Put the second in a file of its own.")
        if spec.titles and (parent := spec.titles[0].parent) and layer == 0:
            report.add(f"the text of '{parent.text}' was not given", parent, "Load the spec from its file.")
    stop = bool(report.faults)
    for option, texts in (("--set", source.changes), ("--prior", source.priors)):
        for text in texts:
            specs.append(parse_change(text, option, len(specs)))
    for spec in specs:
        report.keep(*spec.faults)
        report.lost |= spec.lost
        report.complete &= not spec.faults
    if stop or not all(spec.intact for spec in specs):
        report.raise_any()
    return specs


def _check_outline(outline: Outline, title: Node, report: FaultReport) -> None:
    """Stop here unless there is enough of a model, and not too much, to go on with."""
    before = len(report.faults)
    if not outline.states:
        report.add("this model has no states", title, "Add them, as in `states { alive, dead }`.")
    if outline.entry is None:
        remedy = "Add `entry first_capture` to follow marked animals only, or `entry superpopulation { alive : b }`."
        report.add("the model does not say how animals enter it", title, remedy)
    for what, names, most in (
        ("states", list(outline.states.values()), limits.STATES),
        ("parameters", [declared.name for declared in outline.parameters.values()], limits.PARAMETERS),
    ):
        if len(names) > most:
            report.add(f"the model has more than {most} {what}", names[most], "Let formulas tell cases apart.")
    if len(report.faults) > before:
        report.raise_any()
    for name, let in outline.lets.items():
        if let.arguments and name in (*FUNCTIONS, *TALLIES, *REDUCTIONS, *SERIES, "factor", "I"):
            report.add(f"'{name}' is already a function", let.name, "Choose another name.")


def _life_cycle(scope: Scope, title: Node) -> Graph:
    """The states and edges, with no parameters yet."""
    assert scope.outline.entry is not None
    edges = edge_tables.EdgeReader(scope)
    # Every code must be known before any weight is read.
    observed, unseen = edge_tables.observation_table(edges)
    entering = entry_table(edges)
    steps = edge_tables.steps(edges)
    sightings = edge_tables.sightings(edges, observed)
    if scope.report.complete and all(sighting.code == unseen for sighting in sightings):
        scope.report.add("no animal is ever seen in this model", title, "Add `observations { alive -> 1 : p }`.")
        scope.report.complete = False
    entry = read_entry(edges, scope.outline.entry, entering, sightings, unseen)
    states = tuple(scope.outline.states)
    graph = Graph(
        name=title.text, states=states, parameters=(), entry=entry, steps=steps, sightings=sightings, unseen=unseen
    )
    graph = graph.model_copy(update={"family": scope.outline.family, "needs_sessions": scope.outline.needs_sessions})
    if edges.removed:
        # An inherited state that nothing leads to any more stays, with no animals and no edges.
        outline = scope.outline
        outline.empty = {state for state in _unreachable(graph) if outline.states[state].layer < outline.top}
        graph = _without_edges_of(graph, scope.outline.empty)
    return with_losses(scope, graph)


def _without_edges_of(graph: Graph, states: set[str]) -> Graph:
    steps = [
        step.model_copy(update={"edges": tuple(edge for edge in step.edges if edge.source not in states)})
        for step in graph.steps
    ]
    sightings = tuple(sighting for sighting in graph.sightings if sighting.source not in states)
    return graph.model_copy(update={"steps": tuple(step for step in steps if step.edges), "sightings": sightings})


def _with_parameters(scope: Scope, graph: Graph) -> Graph:
    """Add the parameters that the weights need, and their constraints."""
    declared: Parameters = read_parameters(scope)
    lines = standing(scope, declared)
    written, declared = read_constraints(scope, declared, lines), with_shared(scope, declared, lines)
    used = used_parameters(scope, graph.model_copy(update={"constraints": written}), declared)
    for constraint in written:
        if (name := constraint.target.name) not in used and constraint.layer >= scope.outline.gone[name]:
            scope.report.add(f"the model no longer uses '{name}'", constraint.span, "Remove this constraint.")
    constraints = tuple(constraint for constraint in written if constraint.target.name in used)
    return graph.model_copy(update={"parameters": tuple(used.values()), "constraints": constraints})


def _unreachable(graph: Graph) -> list[str]:
    starts = {(arrival.code, arrival.state) for arrival in graph.entry.arrivals}
    # At first capture an animal was also in the state that `then` took it out of.
    waiting = [state for _, state in starts] + [s.source for s in graph.sightings if (s.code, s.target) in starts]
    following: dict[str, set[str]] = {state: set() for state in graph.states}
    for edge in graph.edges():
        if isinstance(edge, Edge | Sighting):
            following[edge.source].add(edge.target)
    while waiting:
        waiting += following.pop(waiting.pop(), ())
    return list(following)


def _check_reach(graph: Graph, outline: Outline, report: FaultReport) -> None:
    for state in (state for state in _unreachable(graph) if state not in outline.empty):
        remedy = "Add a transition into it, let animals enter in it, or remove it."
        report.add(f"no animal can ever reach the state '{state}'", outline.states[state], remedy)
