"""Priors on the number ever present, as `Nsuper ~ LogNormal(7, 0.5)`."""

import math

from mrdsl.errors import Fault, SpecError, listing
from mrdsl.language.analyse.distributions import DISTRIBUTIONS, UNIT
from mrdsl.language.analyse.priors import names_quantity, read_arguments
from mrdsl.language.analyse.report import Vanished, first_given, refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.analyse.selectors import selector, split
from mrdsl.language.ir.expressions import Tally
from mrdsl.language.ir.graph import Graph, Prior
from mrdsl.language.ir.sites import INCLUSION
from mrdsl.language.ir.slips import as_superpopulation
from mrdsl.language.syntax.tree import Node

_MOST = 1e12  # animals


def read_size_priors(scope: Scope, graph: Graph) -> tuple[Prior, ...]:
    """`graph` has its other priors, and its derived quantities."""
    standing: dict[object, Prior] = {}
    for line in (line for spec in scope.outline.specs for line in spec.lines("priors")):
        for node in (node for node in line.targets if names_quantity(scope, node) and scope.report.complete):
            try:
                prior = _prior(scope, graph, node, line.distribution)
            except SpecError as error:
                if not isinstance(error, Vanished) or node.layer >= error.layer:
                    scope.report.keep(*error.faults)
                continue
            if (earlier := standing.pop(frozenset(prior.selector), None)) and earlier.layer == prior.layer:
                remedy = f"The other is at {first_given(earlier.span)}. Keep one."
                scope.report.add("the number ever present has two priors", node, remedy)
            elif earlier and earlier.layer > scope.outline.top:
                scope.report.notes.append(f"The prior {earlier} has no effect: a later one replaces it.")
            standing[frozenset(prior.selector)] = prior
    return tuple(standing.values())


def _prior(scope: Scope, graph: Graph, node: Node, call: Node) -> Prior:
    name, clauses = split(node)
    if name.text not in [derived.name for derived in graph.derived]:
        if name.text in scope.outline.derived and scope.report.faults:
            raise SpecError()
        fault = Fault(f"the model no longer has '{name.text}'", node.span, "Remove this prior.")
        raise Vanished(fault, len(scope.outline.specs) - 1 if node.layer > scope.outline.top else scope.outline.top)
    _check_counts_all(graph, name)
    _check_entry(graph, node)
    values = read_arguments(scope, call)
    if DISTRIBUTIONS[call.text].support == UNIT:
        refuse(f"{call.text} does not suit a number of animals", call, "Use LogNormal, Gamma, Normal or Uniform.")
    if call.text == "LogNormal" and values[0] > math.log(_MOST):
        remedy = f"Its mean and sd are those of the log. For about {values[0]:g} animals, write log({values[0]:g})."
        refuse("this prior is centred on more animals than there can be", call, remedy)
    picks = selector(scope, clauses, {})
    where = {"parameter": name.text, "part": None, "selector": picks, "span": node.span, "layer": node.layer}
    return Prior.model_validate(where | {"distribution": call.text, "arguments": values})


def _check_counts_all(graph: Graph, name: Node) -> None:
    entering = list(dict.fromkeys(arrival.state for arrival in graph.entry.arrivals))
    totals = [
        own.name
        for own in graph.derived
        if isinstance(own.expr, Tally)
        and own.expr.kind == "ever"
        and not own.expr.by_state
        and {*entering} <= {*own.expr.states}
    ]
    if name.text not in totals:
        remedy = "Put it on one of the parameters"
        if totals:
            remedy += f", or on {totals[0]}."
        elif graph.entry.form != "first_capture":
            remedy += f"; or derive `Nsuper = ever({listing(entering)})`, and put it on that."
        cause = f"{name.text} is a derived quantity, and the only one that can have a prior is the number ever present"
        refuse(cause, name, remedy.rstrip(".") + ".")


def _check_entry(graph: Graph, node: Node) -> None:
    """A pool's entry may already say how many of its members are real."""
    entry = graph.entry
    if entry.form != "superpopulation":
        cause = f"under `entry {entry.form}` the priors of entry already set that of {node.written}"
        refuse(cause, node, f"In a variant, write {as_superpopulation(graph)}.")
    if entry.pool is None:
        return
    plain = entry.inclusion is None and "formula" not in graph.parameter(INCLUSION).model_fields_set
    named = [*(prior.parameter for prior in graph.priors), *(own.target.name for own in graph.constraints)]
    if not plain or INCLUSION in named:
        remedy = "Keep one of them: leave `inclusion` as it is by default, or leave out this prior."
        refuse(f"what the spec says of inclusion already sets the prior of {node.written}", node, remedy)
