"""The matrices of entry, transitions and observations, filled in edge by edge."""

import re
from collections.abc import Iterable, Iterator

from mrdsl.bind.structure.openers import before_capture
from mrdsl.bind.structure.states import Slot, State
from mrdsl.emit.python import comment, text
from mrdsl.language.ir.expressions import Param, show, walk
from mrdsl.language.ir.graph import Arrival, Edge, Sighting
from mrdsl.output.standalone.expressions import Weights, When, intervals, occasions, openings
from mrdsl.output.standalone.plan import Script, beside, cited, function, unwritable

Written = Arrival | Edge | Sighting


def functions(plan: Script) -> str:
    parts = {"arrivals": _arrivals(plan) if plan.enters else _first_states(plan)}
    parts |= {"transitions": _transitions(plan)} if plan.moves else {}
    parts["observations"] = _observations(plan)
    calls, texts = [], []
    for name, (edges, docstring, body) in parts.items():
        used = _parameters(plan, edges)
        texts.append(function(f"{name}({', '.join(plan.name('parameter', own) for own in used)})", docstring, body))
        calls.append(f"{name}({', '.join(f'{plan.v}[{text(own)}]' for own in used)})")
    body = ["v = parameters(free)"] if plan.v == "v" else []
    if plan.layout.graph.entry.form in ("removal", "dirichlet"):
        body += [f"entry = {calls[0]}"]
        texts.append(
            function(
                "inclusion(free)",
                "By row: the chance that a member of the pool ever enters.",
                [*body, "return entry.sum(axis=(1, 2))"],
            )
        )
        calls[0] = "entry / entry.sum(axis=(1, 2), keepdims=True)"
    elif plan.layout.likelihood == "pool":
        texts.append(_inclusion(plan))
    what = "Entry, transitions and observations" if plan.moves else "Entry and observations"
    what += ", for an animal that is real." if plan.layout.likelihood == "pool" else "."
    return "\n\n\n".join([*texts, function("matrices(free)", what, [*body, f"return {', '.join(calls)}"])])


def _parameters(plan: Script, edges: Iterable[Written]) -> list[str]:
    used = {node.name for edge in edges if edge.weight for node in walk(edge.weight) if isinstance(node, Param)}
    return [name for name in plan.layout.designs if name in used]


def _weight(plan: Script, edge: Written, slot: Slot, when: When) -> str:
    skeleton = plan.layout.skeleton
    place = next(i for i, site in enumerate(skeleton.needs.sites) if any(own is edge for own in site.edges))
    site = skeleton.needs.sites[place]
    return Weights(plan, site, skeleton.uses[place], slot, when)(site.expr)


def _slot(plan: Script, state: State, to: str | None = None, code: str | None = None) -> Slot:
    graph = plan.layout.graph
    places = (
        graph.states.index(state.name),
        graph.states.index(to or state.name),
        graph.codes.index(code) if code else 0,
    )
    return Slot(*places, state.age, state.marked)


def _remark(edge: Written, words: str) -> str:
    """The spec's line; or where that has several statements, this one."""
    line = edge.span.text.partition(" #")[0]
    weight = "rest" if edge.weight is None else show(edge.weight)
    return cited(edge.span, f"{words} : {weight}" if re.search("[;{}]", line) or not line else None)


def _out_of(cells: list[tuple[str, Written, str | None, str]], otherwise: str, why: str) -> Iterator[str]:
    """The cells of one source: each with its edge, the code of its weight unless that is `rest`, and its own words."""
    written = [cell for cell, _, weight, _ in cells if weight is not None]
    left = " - ".join(["1", *written])
    for cell, edge, weight, words in sorted(cells, key=lambda own: own[2] is None):
        yield from beside(f"{cell} = {left if weight is None else weight}", _remark(edge, words))
    if len(written) == len(cells):
        yield f"{otherwise} {'+=' if otherwise in written else '='} {left}" + (f"  # {why}" if cells else "")


def _transitions(plan: Script) -> tuple[list[Written], str, list[str]]:
    steps, every, body = plan.layout.graph.steps, plan.structure.states, list[str]()
    for position, edges in enumerate([step.edges for step in steps] or [()]):
        last = position == max(len(steps) - 1, 0)
        body += [""] * bool(body) + ["move = {}"]
        for source, state in enumerate(every):
            cells = []
            for edge in (edge for edge in edges if edge.source == state.name):
                target = plan.states[plan.structure.moves_to[state, edge.target, last]]
                weight = edge.weight and _weight(plan, edge, _slot(plan, state, to=edge.target), intervals(plan))
                cells.append(
                    (f"move[{plan.states[source]}, {target}]", edge, weight, f"{edge.source} -> {edge.target}")
                )
            older = plan.structure.moves_to.get((state, state.name, last), source)
            stay = f"move[{plan.states[source]}, {plan.states[older]}]"
            body += _out_of(cells, stay, "the others stay")  # type: ignore[arg-type]
        whole = "matrix(move, len(interval), S, S)"
        if len(steps) > 1 and position:
            body.append(f"steps = (steps[..., None] * {whole}[:, :, None]).sum(axis=3)  # a matrix product")
        elif len(steps) > 1:
            body.append(f"steps = {whole}")
    result = "steps" if len(steps) > 1 else whole
    body.append(f"return on_occasions({result})" if plan.time.has_sessions else f"return {result}")
    turn = " The steps are taken in turn." if len(steps) > 1 else ""
    return [edge for step in steps for edge in step.edges], f"By (row, interval, state, next state).{turn}", body


def _observations(plan: Script) -> tuple[list[Written], str, list[str]]:
    graph, body = plan.layout.graph, ["look = {}"]

    def cell(source: int, code: str, target: int) -> str:
        return f"look[{', '.join([plan.states[source], code, *[plan.states[target]] * plan.then])}]"

    for source, state in enumerate(plan.structure.states):
        cells = []
        for edge in (edge for edge in graph.sightings if edge.source == state.name):
            weight = edge.weight and _weight(plan, edge, _slot(plan, state, code=edge.code), occasions(plan))
            own = cell(source, plan.code_index(graph.codes.index(edge.code)), plan.structure.looks_to[state, edge.code])
            cells.append((own, edge, weight, f"{edge.source} -> {edge.code}"))
        body += _out_of(cells, cell(source, plan.code_index(0), source), "the others are not seen")  # type: ignore[arg-type]
    body += ["for state in range(S):", f'    look[state, CODE["."]{", state" if plan.then else ""}] = 1']
    body.append(f"return matrix(look, T, S, len(CODE){', S' if plan.then else ''})")
    return [*graph.sightings], f"By (row, occasion, state, code{', state afterwards' if plan.then else ''}).", body


def _arrivals(plan: Script) -> tuple[list[Written], str, list[str]]:
    entry, body = plan.layout.graph.entry, ["entry = {}"]
    for arrival in entry.arrivals:
        state = State(arrival.state)
        weight = _weight(plan, arrival, _slot(plan, state), openings(plan))
        cell = f"entry[{plan.states[plan.structure.states.index(state)]}]"
        body += beside(f"{cell} = {weight}", _remark(arrival, arrival.state))
    body.append(f"entry = matrix(entry, {'len(sessions)' if plan.time.has_sessions else 'T'}, S)")
    if entry.relative:
        body.append("entry = entry / entry.sum(axis=(1, 2), keepdims=True)  # the weights are relative")
    if entry.form != "superpopulation":
        body.append(
            "entry = entry * product_before(1 - entry[:, :-1].sum(axis=2))[:, :, None]  # of those still outside"
        )
    if plan.time.has_sessions:
        body.append("entry = entry[:, session_of] * np.isin(occasion, opening)[:, None]  # only as a session opens")
    body[-1] = body[-1].replace("entry =", "return", 1)
    return [*entry.arrivals], "By (row, occasion, state): the chance of entering then and there.", body


def _first_states(plan: Script) -> tuple[list[Written], str, list[str]]:
    graph, body, filled = plan.layout.graph, ["entry = {}"], set[str]()
    when = When("first", "session_of[first]" if plan.time.has_sessions else "first")
    for arrival in graph.entry.arrivals:
        siblings = [other for other in graph.entry.arrivals if other.code == arrival.code and other.weight]
        weights = [
            _weight(plan, own, _slot(plan, State(own.state), code=own.code), when)
            for own in ([arrival] if arrival.weight else siblings)
        ]
        weight = weights[0] if arrival.weight else " - ".join(["1", *map(_bracketed, weights)])
        state, words = arrival.state, arrival.state
        if arrival.code is not None:
            seen = f"first_code == {plan.code_index(graph.codes.index(arrival.code))}"
            weight = weight if len(graph.codes) == 2 else f"({seen}) * {_bracketed(weight)}"
            words = f"first seen as {arrival.code} -> {arrival.state}"
        if arrival.code is not None and plan.time.has_sessions:
            state = before_capture(graph, arrival)
            if len({own.code for own in graph.sightings if own.source == state} - {graph.unseen}) > 1:
                raise unwritable("sessions, where the first code is given and a state has several", arrival.span)
        cell = f"entry[{plan.states[graph.states.index(state)]}]"
        implied = any(own.span == arrival.span for own in graph.sightings)
        remark = comment(words) if implied else _remark(arrival, words)
        body += beside(f"{cell} = {f'{cell} + ' if cell in filled else ''}{weight}", remark)
        filled.add(cell)
    start = "as its first session opens" if plan.time.has_sessions else "at its first sighting"
    return (
        [*graph.entry.arrivals],
        f"By (row, state): where the animal is {start}.",
        [*body, "return matrix(entry, 1, S)[:, 0]"],
    )


def _bracketed(code: str) -> str:
    return f"({code})" if re.search(" [-+] ", code) else code


def _inclusion(plan: Script) -> str:
    skeleton = plan.layout.skeleton
    place, site = next(pair for pair in enumerate(skeleton.needs.sites) if pair[1].kind == "inclusion")
    code = Weights(plan, site, skeleton.uses[place], Slot(), When("0", "0"))(site.expr)
    values = "parameters(free)" if plan.v == "v" else "free"
    names = dict.fromkeys(node.name for node in walk(site.expr) if isinstance(node, Param))
    body = [f"{plan.name('parameter', name)} = {values}[{text(name)}]" for name in names]
    body.append(f"return ({code} + np.zeros((len(count), 1)))[:, 0]")
    return function("inclusion(free)", "By row: the chance that a member of the pool is real.", body)
