"""The data file, and the lines that read it. It holds numbers alone: the program has the names."""

from collections.abc import Iterator

import numpy as np

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind.structure.openers import givers
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.emit.python import comment, text
from mrdsl.errors import listing
from mrdsl.language.ir.expressions import show
from mrdsl.output.standalone.plan import Script, assigned, nested, number, unwritable


def _first(plan: Script) -> Ints:
    """Where each history starts: at its first sighting, or under first_capture when that session opens."""
    first = (plan.problem.histories.codes > 0).argmax(axis=1)
    return first if plan.enters else plan.time.openings[plan.time.session[first]]


def _looked(plan: Script) -> Ints:
    problem = plan.problem
    return 1 * plan.layout.fieldwork.looked[problem.profiles.class_of[problem.histories.profile]]


def _codes(plan: Script) -> Ints:
    histories, occasion = plan.problem.histories, np.arange(plan.time.count)
    missed = (occasion >= _first(plan)[:, None]) & (occasion < histories.start[:, None]) & (_looked(plan) > 0)
    return np.where(missed, 0, histories.codes)


def _columns(plan: Script) -> Iterator[tuple[str, Tensor, str]]:
    """After the histories: each name, its values by (history, 1 or occasion), and a remark."""
    problem, covariates = plan.problem, plan.layout.covariates
    histories, profiles = problem.histories, problem.profiles
    yield "count", histories.counts[:, None], "the animals that have this history"
    if histories.lost.any():
        yield "lost", 1 * histories.lost[:, None], "1 if they were not released after their last sighting"
    if plan.grouped:
        labels = (f"{i} is {plan.layout.group_label(i)}" for i in range(plan.layout.group_count))
        yield "group", problem.group[histories.profile, None], listing(labels)
    for name, levels in profiles.classes.items():
        legend = listing(f"{i} is {level}" for i, level in enumerate(covariates.levels[name]))
        yield column_name(plan, name), levels[profiles.class_of[histories.profile]], f"{name}: {legend}"
    for name, values in profiles.numbers.items():
        if name not in profiles.classes:
            yield column_name(plan, name), values[histories.profile], name
    if (plan.enters or plan.time.has_sessions) and not _looked(plan).all():
        yield "looked", _looked(plan), "1 where animals like these were looked for"


def column_name(plan: Script, name: str) -> str:
    return "cohort" if name == "cohort" else plan.name("column", name)


def table(plan: Script) -> Floats:
    return np.hstack([_codes(plan), *(values for _, values, _ in _columns(plan))]).astype(float)


def csv(plan: Script) -> str:
    names = [f"y{time + 1}" for time in range(plan.time.count)]
    for name, values, _ in _columns(plan):
        names += [name] if values.shape[1] == 1 else [f"{name}{time + 1}" for time in range(values.shape[1])]
    return "".join(",".join(row) + "\n" for row in [names, *(map(number, row) for row in table(plan))])


def constants(plan: Script) -> Iterator[str]:
    graph, time, covariates = plan.layout.graph, plan.time, plan.layout.covariates
    yield f"S = {len(plan.states)}  # states"
    yield f"{', '.join(plan.states)}{',' if len(plan.states) == 1 else ''} = range(S)"
    codes = ", ".join(f"{text(code)}: {i}" for i, code in enumerate([*graph.codes, "."]))
    yield f'CODE = {{{codes}}}  # the first means not seen, and "." not looked for'
    yield f"T = {time.count}  # occasions, counted from 0"
    yield "occasion = np.arange(T)"
    yield f"interval = np.arange({time.sessions - 1 if time.has_sessions else 'T - 1'})"
    if time.has_sessions:
        yield assigned("session_of", time.session) + "  # each occasion's closed session"
        yield f"sessions = np.arange({time.sessions})"
        yield assigned("opening", time.openings) + "  # the first occasion of each session"
        yield assigned("closing", time.closings[:-1]) + "  # the last before each interval"
    yield assigned("dt", time.following) + "  # the time from each occasion to the next"
    yield assigned("dt_before", time.preceding) + "  # and from the one before"
    for name, column in covariates.by_occasion.items():
        if column.numbers is not None:
            yield (
                assigned(column_name(plan, name), np.nan_to_num(column.numbers))
                + "  "
                + comment(f"{name}, by occasion")
            )


def reading(plan: Script, file: str) -> Iterator[str]:
    if plan.backend:
        yield "# A row for each distinct history. A code is its number in CODE, and -1 is not looked for."
        yield f'table = np.loadtxt(Path(__file__).with_name({text(file)}), delimiter=",", skiprows=1, ndmin=2)'
    yield from _nodes(plan)
    yield "histories = table[:, :T].astype(int)"
    start = plan.time.count
    for name, values, remark in _columns(plan):
        stop, whole = start + values.shape[1], values.dtype.kind != "f"
        part = str(start) if name in ("count", "group") else f"{start}:{stop}"
        weighed = " * np.resize(NODE_WEIGHTS, len(table))" if name == "count" and len(plan.problem.nodes[1]) > 1 else ""
        yield f"{name} = table[:, {part}]{'.astype(int)' if whole else weighed}  {comment(remark)}"
        start = stop
    yield from _records(plan)


def _nodes(plan: Script) -> Iterator[str]:
    points = plan.problem.nodes[0]
    if points.shape[1] > 1:
        span = plan.layout.graph.parameter(plan.layout.skeleton.needs.varying_by_animal[-1].partition(".")[0]).span
        raise unwritable("(1 | id) on two parameters", span)
    if points.size:
        yield "# The random effect of the animal is integrated by giving each history a row for each of these values."
        yield f"NODES = np.linspace({number(points.min())}, {number(points.max())}, {len(points)})"
        yield "NODE_WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()"
        yield "table = np.repeat(table, len(NODES), axis=0)"
        yield "deviate = np.resize(NODES, len(table))"


def _records(plan: Script) -> Iterator[str]:
    graph, histories = plan.layout.graph, plan.problem.histories
    yield "row = np.arange(len(count))[:, None]"
    if plan.time.has_sessions and not plan.enters:
        yield "first = opening[session_of[(histories > 0).argmax(axis=1)]][:, None]  # of the session of first capture"
    else:
        yield "first = (histories > 0).argmax(axis=1)[:, None]  # the occasion of the first sighting"
    yield "first_code = histories[row, (histories > 0).argmax(axis=1)[:, None]]"
    yield "unmarked = (occasion <= first)[:, :, None]  # the occasions on which it could have entered"
    given = not plan.enters and not plan.time.has_sessions and graph.entry.arrivals[0].code is not None
    if given:
        yield "# By (row, occasion, code): 1 for what was recorded. The first sighting is given, and not modelled."
        yield "recorded = np.eye(len(CODE))[np.where(occasion > first, histories, -1)]"
    else:
        yield "recorded = np.eye(len(CODE))[histories]  # by (row, occasion, code): 1 for what was recorded"
    if histories.lost.any():
        yield "last = np.where(lost, T - 1 - (histories > 0)[:, ::-1].argmax(axis=1)[:, None], T - 1)"
        for code, *others in ([*map(graph.codes.index, own)] for own in graph.lost):
            for other in others:
                yield "# An animal that was not released had no chance to turn the one code into the other."
                was = f"recorded[:, :, {plan.code_index(code)}]"
                yield f"recorded[:, :, {plan.code_index(other)}] += lost * (occasion == last) * {was}"
    if _looked(plan).all():
        yield "never_seen = np.eye(len(CODE))[np.zeros_like(histories)]  # the records of one always missed"
        yield 'anything = np.ones_like(recorded) * (np.arange(len(CODE)) != CODE["."])  # any code'
    else:
        yield f"never_seen = np.eye(len(CODE))[np.where(looked, 0, {NOT_LOOKED_FOR})]"
        yield "anything = np.where(looked[:, :, None], 1 - np.eye(len(CODE))[-1], never_seen)"
    grouped = "np.bincount(group, count)[group]" if plan.layout.groups else "count.sum()"
    yield f"share = count / {grouped}  # of its group's animals seen"
    yield from _caught(plan)


def _caught(plan: Script) -> Iterator[str]:
    graph, counting = plan.layout.graph, plan.layout.counting
    if counting is None:
        return
    yield "# By (row, session, state in which they began it): the animals caught. Their first code there tells it."
    yield f"caught = np.zeros((len(count), {plan.time.sessions}, S))"
    yield "for session in sessions:"
    yield "    codes = histories[:, session_of == session]"
    yield "    code = codes[row[:, 0], (codes > 0).argmax(axis=1)]"
    for place, code in enumerate(graph.codes):
        for state in givers(graph, code) if place else ():
            index = plan.states[graph.states.index(state)]
            yield f"    caught[:, session, {index}] += count * (code == {plan.code_index(place)})"
    group, session, kind = np.nonzero(counting.possible)
    places = [*([group] if plan.layout.groups else []), session, counting.states[kind]]
    axes = "group, session and state" if plan.layout.groups else "session and state"
    yield f"COUNTED = {', '.join(f'np.array({nested(own)})' for own in places)}  # the {axes} of each N"


def pool(plan: Script) -> str:
    entry, sizes = plan.layout.graph.entry, plan.problem.pool
    size = f"np.array({nested(sizes)})" if plan.layout.groups else number(sizes[0])
    return f"POOL = {size}  {comment(f'pool = {show(entry.pool)}')}" if entry.pool else ""
