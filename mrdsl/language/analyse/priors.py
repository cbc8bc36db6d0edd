"""Priors, held against the range of what they are on."""

from collections.abc import Collection, Mapping

from mrdsl.errors import Fault, SpecError
from mrdsl.language.analyse.distributions import DISTRIBUTIONS, POSITIVE, REAL, SIGNED, UNIT, Range, in_words
from mrdsl.language.analyse.expressions import number
from mrdsl.language.analyse.parameters import BASELINE, Parameters, dotted, find, part, random_parts, range_of
from mrdsl.language.analyse.report import Vanished, first_given, refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.analyse.selectors import selector, split
from mrdsl.language.analyse.usage import Reads
from mrdsl.language.ir.expressions import Number, Selector
from mrdsl.language.ir.graph import Constraint, Parameter, Prior
from mrdsl.language.syntax.complaints import FORMS
from mrdsl.language.syntax.tree import Node

_SUITED = {UNIT: "Beta, Uniform or LogitNormal", POSITIVE: "HalfNormal, LogNormal, Gamma or Uniform(0, ...)"}
_FROM_BUGS = {"dunif": "Uniform", "dbeta": "Beta", "dnorm": "Normal", "dgamma": "Gamma", "dexp": "Exponential"}


def read_priors(
    scope: Scope, parameters: Parameters, settled: Mapping[str, Constraint], reads: Reads
) -> tuple[Prior, ...]:
    standing: dict[object, tuple[Node, Node, Parameter, str | None, Selector]] = {}
    for line in (line for spec in scope.outline.specs for line in spec.lines("priors")):
        for node in (node for node in line.targets if not names_quantity(scope, node)):
            try:
                parameter, name, picks = _target(scope, parameters, node, settled, reads)
            except SpecError as error:
                if not isinstance(error, Vanished) or node.layer >= error.layer:
                    scope.report.keep(*error.faults)
                continue
            key = parameter.name, name, frozenset(picks)
            if (earlier := standing.pop(key, None)) and earlier[0].layer == node.layer:
                remedy = f"The other is at {first_given(earlier[0])}. Keep one."
                scope.report.add(f"{node.written} has two priors", node, remedy)
            elif earlier and earlier[0].layer > scope.outline.top:
                text = f"{earlier[0].written} ~ {earlier[1].written}"
                scope.report.notes.append(f"The prior {text} has no effect: a later one replaces it.")
            standing[key] = node, line.distribution, parameter, name, picks
    priors = []
    for node, call, parameter, name, picks in standing.values():
        with scope.report.catching():
            values = read_arguments(scope, call)
            _check_fit(parameter, name, node, call, values)
            where = {
                "parameter": parameter.name,
                "part": name,
                "selector": picks,
                "span": node.span,
                "layer": node.layer,
            }
            priors.append(Prior.model_validate(where | {"distribution": call.text, "arguments": values}))
    return tuple(prior for prior in priors if not _fixed_later(prior, settled.get(prior.parameter)))


def names_quantity(scope: Scope, node: Node) -> bool:
    """Whether a prior is on a derived quantity, or on one that a variant has removed."""
    outline, name = scope.outline, split(node)[0]
    return name.is_name(*outline.derived, *outline.removed) and not name.is_name(*outline.parameters, *outline.lets)


def _fixed_later(prior: Prior, whole: Constraint | None) -> bool:
    """A variant that fixes a parameter drops its inherited priors. Other idle priors are named when data are bound."""
    return whole is not None and isinstance(whole.value, Number) and prior.layer < whole.layer


def _target(
    scope: Scope, parameters: Parameters, node: Node, settled: Collection[str], reads: Reads
) -> tuple[Parameter, str | None, Selector]:
    if found := dotted(node):
        parameter = find(scope, parameters, node, found[0])
        return parameter, part(scope, parameter, found[1], node), selector(scope, found[2], {})
    name, clauses = split(node)
    if name.kind != "name":
        refuse("a prior is on a parameter, or on a part of one", node, FORMS["priors"])
    parameter, picks = find(scope, parameters, name, name.text), selector(scope, clauses, {})
    for pick, clause in zip(picks, clauses, strict=True):
        if parameter.name not in settled and not reads.may_vary(parameter.name, pick.axis):
            remedy = f"Add {pick.axis} to its formula, or drop it from the selector."
            fault = Fault(f"{parameter.name} does not vary by {pick.axis}", clause.span, remedy)
            raise Vanished(fault, scope.outline.parameters[parameter.name].name.layer)
    return parameter, None, picks


def read_arguments(scope: Scope, call: Node) -> tuple[float, ...]:
    if call.kind not in ("name", "call"):
        refuse("a prior is a distribution", call, FORMS["priors"])
    if call.text in _FROM_BUGS:
        meant = _FROM_BUGS[call.text]
        remedy = f"Write {meant}({', '.join(DISTRIBUTIONS[meant].arguments)})."
        refuse(f"there is no distribution named '{call.text}'", call, remedy)
    if call.text not in DISTRIBUTIONS:
        raise scope.report.unknown("distribution", call, DISTRIBUTIONS)
    names = DISTRIBUTIONS[call.text].arguments
    usage = f"Write {call.text}({', '.join(names)}), with a number for each."
    if call.text == "Dirichlet":
        names *= max(1, len(call.children))
    if call.options:
        refuse("the arguments of a distribution have no names", call.options[0], usage)
    if len(call.children) != len(names):
        refuse(f"{call.text} takes {len(names)} number{'s' * (len(names) > 1)}, not {len(call.children)}", call, usage)
    values = tuple(number(scope, node, "an argument of a prior", usage) for node in call.children)
    for name, value, node in zip(names, values, call.children, strict=True):
        if name not in SIGNED and value <= 0:
            refuse(f"the {name} of {call.text} must be above 0", node, usage)
    if call.text == "Uniform" and values[0] >= values[1]:
        refuse(f"nothing lies between {values[0]:g} and {values[1]:g}", call, usage)
    if call.text == "Bernoulli" and values[0] >= 1:
        refuse("the chance of Bernoulli must be below 1", call, "To fix an indicator, use a constraint.")
    return values


def _check_fit(parameter: Parameter, name: str | None, node: Node, call: Node, values: tuple[float, ...]) -> None:
    of_cells = name in (None, BASELINE)
    for kind, distribution in (("simplex", "Dirichlet"), ("indicator", "Bernoulli")):
        if of_cells and parameter.type == kind and call.text != distribution:
            refuse(f"{call.text} does not suit {node.written}, which is of type {kind}", call, f"Use {distribution}.")
        if call.text == distribution and (parameter.type != kind or name is not None):
            remedy = "Use a distribution over one number, such as Beta or Normal."
            refuse(f"{distribution} is only for a whole parameter of type {kind}", call, remedy)
    limits = range_of(parameter) if of_cells else random_parts(parameter.formula).get(str(name), REAL)
    if limits is None:
        remedy = "Remove it: the default is uniform between the bounds, wherever they are."
        refuse(f"the bounds of {parameter.name} move, so no fixed distribution stays inside them", call, remedy)
    support: Range = (values[0], values[1]) if call.text == "Uniform" else DISTRIBUTIONS[call.text].support
    if support[0] < limits[0] or support[1] > limits[1]:
        cause = f"this prior does not fit {node.written}, which is {in_words(limits)}: "
        cause += f"{call.written} can be {in_words(support).replace('from', 'anything from')}"
        refuse(cause, call, f"Use {_SUITED.get(limits, f'Uniform({limits[0]:g}, {limits[1]:g})')}.")
