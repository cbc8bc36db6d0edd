"""A model as plain rows of strings, for any page or terminal to lay out."""

from typing import NamedTuple

from mrdsl.language.analyse.usage import Reads
from mrdsl.language.ir.expressions import SESSION, Expr, Variable, show
from mrdsl.language.ir.graph import Arrival, Entry, Factor, Formula, Graph, Parameter, Step
from mrdsl.language.ir.slips import loop_note

REST = "rest"


class Display(NamedTuple):
    """In a matrix each row starts with its state, and a cell with no edge is empty."""

    title: str
    header: list[str]
    rows: list[list[str]]


def weight_text(weight: Expr | None) -> str:
    return REST if weight is None else show(weight)


def matrices(graph: Graph) -> list[Display]:
    """One matrix for each step, in order, and last the observations."""
    return [*(_transitions(graph, step) for step in graph.steps), _observations(graph)]


def _transitions(graph: Graph, step: Step) -> Display:
    cells: dict[str, dict[str, str]] = {state: {} for state in graph.states}
    for edge in step.edges:
        falls_short = edge.source == edge.target and loop_note(edge) in graph.notes
        cells[edge.source][edge.target] = weight_text(edge.weight) + (f" + {REST}" if falls_short else "")
    for state, row in cells.items():
        # Weights that are written for staying as well as for leaving need not be told that they leave nothing over.
        if state not in row:
            _add_leftover(row, state)
    rows = [[state, *(cells[state].get(target, "") for target in graph.states)] for state in graph.states]
    return Display(f"Transitions {step.name}".strip(), ["from \\ to", *graph.states], rows)


def _observations(graph: Graph) -> Display:
    cells: dict[str, dict[str, str]] = {state: {} for state in graph.states}
    for sighting in graph.sightings:
        then = f" then {sighting.target}" if sighting.target != sighting.source else ""
        cells[sighting.source][sighting.code] = weight_text(sighting.weight) + then
    for row in cells.values():
        if graph.unseen not in row:
            _add_leftover(row, graph.unseen)
    rows = [[state, *(cells[state].get(code, "") for code in graph.codes)] for state in graph.states]
    return Display("Observations", ["state \\ code", f"{graph.unseen} (unseen)", *graph.codes[1:]], rows)


def _add_leftover(row: dict[str, str], column: str) -> None:
    if not any(text.split(" then ")[0] == REST for text in row.values()):
        row[column] = REST if row else "1"


def entry_text(entry: Entry) -> str:
    options = {
        "pool": entry.pool and show(entry.pool),
        "by": entry.by and ", ".join(entry.by),
        "inclusion": entry.inclusion and show(entry.inclusion),
        "likelihood": entry.likelihood,
        "weights": "relative" * entry.relative,
    }
    written = ", ".join(f"{name} = {value}" for name, value in options.items() if value)
    return f"{entry.form}({written})" if written else entry.form


def arrival_text(arrival: Arrival) -> str:
    weight = weight_text(arrival.weight)
    if arrival.code is None:
        return f"{arrival.state} : {weight}"
    return f"{arrival.code} -> {arrival.state}" + ("" if weight == "1" else f" : {weight}")


def type_text(parameter: Parameter) -> str:
    arguments = parameter.axis or ", ".join(map(show, parameter.bounds or ()))
    arguments = arguments if parameter.link == "logit" else f"link = {parameter.link}"
    return f"{parameter.type}({arguments})" if arguments else parameter.type


def formula_text(formula: Formula) -> str:
    terms = [":".join(map(_factor_text, term)) for term in formula.terms]
    intercept = ["0"] if not formula.intercept else [] if terms else ["1"]
    held = {own.groups for own in formula.random if own.bond == "intercept"}  # (1 + x | g) says both
    random = [own for own in formula.random if own.slope or own.groups not in held]
    return " + ".join([*intercept, *terms, *map(str, random)])


def _factor_text(factor: Factor) -> str:
    natural = factor.label in ("time", "cohort", "state", "to", "code")
    wrapped = factor.categorical and not natural and factor.expr == Variable(factor.label)
    return f"factor({factor.label})" if wrapped else factor.label


def parameter_table(graph: Graph) -> Display:
    rows = [[p.name, type_text(p), formula_text(p.formula)] for p in graph.parameters]
    return Display("Parameters", ["name", "type", "formula"], rows)


def statement_lists(graph: Graph) -> dict[str, list[str]]:
    """The constraints, priors and derived quantities that stand, as a spec would have them."""
    return {
        "constraints": [f"{own.name} = shared" for own in graph.parameters if own.shared]
        + [f"{show(c.target)} = {show(c.value)}" for c in graph.constraints],
        "priors": [str(prior) for prior in (*graph.priors, *graph.size_priors)],
        "derived": [f"{derived.name} = {show(derived.expr)}" for derived in graph.derived],
    }


def data_columns(graph: Graph) -> list[str]:
    """The names that the data must supply."""
    columns = Reads(graph).columns([derived.expr for derived in graph.derived])
    return [name for name in columns if not (name == SESSION and graph.needs_sessions)]


def accounts_lines(graph: Graph) -> list[str]:
    """The lines of the `likelihood` block that stand."""
    accounts = graph.accounts
    size = accounts.sample_size and show(accounts.sample_size).replace("()", "")
    said = {"sample_size": size, "constants": accounts.constants == "none" and "none", "censoring": accounts.censoring}
    return [f"{name} = {value}" for name, value in said.items() if value]
