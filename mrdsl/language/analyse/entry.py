"""The entry form, its options, and the states in which animals start."""

from collections import Counter, defaultdict
from typing import Any

from mrdsl.errors import listing, nearest
from mrdsl.language.analyse.edges import EdgeLines, EdgeReader, code_text, is_rest, read_options
from mrdsl.language.analyse.expressions import Resolver, constant
from mrdsl.language.analyse.report import refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.ir.expressions import ALONG_TIME, BUILT_IN, Call, Expr, Number, Param, Share, Variable, show, walk
from mrdsl.language.ir.graph import Arrival, Entry, Sighting
from mrdsl.language.ir.sites import INCLUSION
from mrdsl.language.syntax.complaints import FORMS
from mrdsl.language.syntax.tree import EdgeLine, Node, SpecBlock

FIRST_CAPTURE = "first_capture"
OPTIONS = {
    FIRST_CAPTURE: ("by", "likelihood"),
    "removal": ("pool", "by"),
    "dirichlet": ("pool", "by"),
    "superpopulation": ("pool", "by", "inclusion", "likelihood", "weights"),
}


def form_of(block: SpecBlock) -> str:
    return block.name.text if block.name else ""


def entry_table(edges: EdgeReader) -> EdgeLines:
    """The lines of `entry`, by (code, state). The code is "" where a line has none."""
    table: EdgeLines = {}
    previous = ""
    for block in edges.scope.outline.blocks("entry"):
        form = form_of(block)
        adds = not all(edges.scope.outline.removes(line.weight) for line in block.lines)
        changed = form != previous if adds else (form == FIRST_CAPTURE) != (previous == FIRST_CAPTURE)
        if changed or (adds and any(bool(code) != bool(block.lines[0].right) for code, _ in table)):
            table = {}
        previous = form
        for line in block.lines:
            with edges.reading(line):
                _check_shape(line, block)
                codes = [code_text(code) for code in line.left] if line.right else [""]
                for pair in edges.pairs(line, codes, edges.scope.states(line.right or line.left)):
                    edges.put(table, pair, line)
    edges.check_rests(table)
    edges.scope.codes.update(dict.fromkeys(code for code, _ in table if code))
    return table


def _check_shape(line: EdgeLine, block: SpecBlock) -> None:
    form = form_of(block)
    if line.then:
        refuse("`then` belongs to an observation", line.then, FORMS["entry"])
    if not line.right and not line.weight:
        refuse("this line has no weight", line.span, FORMS["entry"])
    if form in OPTIONS and form != FIRST_CAPTURE:
        if line.right:
            refuse(f"under {form}, animals enter unseen, so there is no code to name", line.span, FORMS["entry"])
        if is_rest(line):
            refuse(f"`rest` has no meaning under {form}", line.weight, "Write the weight out, or use a simplex.")
    elif bool(line.right) != bool(block.lines[0].right):
        refuse("this block has lines of two kinds", line.span, "Use only `CODE -> state`, or only `state : weight`.")


def read_entry(
    edges: EdgeReader, block: SpecBlock, table: EdgeLines, sightings: tuple[Sighting, ...], unseen: str
) -> Entry:
    scope, form = edges.scope, form_of(block)
    span = (block.name or block.keyword).span
    fields: dict[str, Any] = {"form": form if form in OPTIONS else "superpopulation"}
    mentioned = {INCLUSION, *(name for option in block.options for name in option.mentions())}
    scope.excused.update(mentioned)
    with scope.report.catching():
        if form not in OPTIONS:
            cause = f"there is no form of entry named '{form}'" if form else "`entry` needs a form"
            refuse(cause, span, nearest(form, OPTIONS))
        fields |= _options(scope, form, read_options(block.options, OPTIONS[form], f"`entry {form}`"), block)
        scope.excused.difference_update(mentioned)
    if form == FIRST_CAPTURE and (not table or any(code for code, _ in table)):
        arrivals = _by_code(edges, table, sightings, unseen)
    else:
        arrivals = [
            Arrival(state=state, code=None, weight=edges.weight(line), span=line.span, layer=line.layer)
            for (_, state), line in table.items()
        ]
    if form == FIRST_CAPTURE and scope.report.complete:
        visible = {sighting.source for sighting in sightings if sighting.code != unseen}
        for arrival in arrivals:
            if arrival.code is None and arrival.state not in visible:
                cause = f"{arrival.state} is never seen, so no animal is in it at first capture"
                scope.report.add(cause, arrival.span, "Give it an observation, or take it out of this block.")
    elif not table and form != FIRST_CAPTURE:
        if form in OPTIONS and scope.report.complete:
            remedy = (
                f"Add them in braces, as in `entry {form}{'' if 'pool' not in fields else '(...)'} {{ alive : b }}`."
            )
            scope.report.add("this does not say which states animals enter", span, remedy)
        scope.report.complete = False
    return Entry(arrivals=tuple(arrivals), span=span, **fields)


def _options(scope: Scope, form: str, options: dict[str, Node], block: SpecBlock) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for given in options.values() if form == FIRST_CAPTURE and not scope.outline.needs_sessions else ():
        remedy = "Remove it; or, for a robust design, add the line `needs sessions`."
        refuse(f"`entry first_capture` has no option '{given.text}', since it has no abundance", given, remedy)
    if option := options.get("weights"):
        if not option.children[0].is_name("relative"):
            refuse("the weights can only be said to be `relative`", option, "Leave it out if they sum to 1.")
        fields["relative"] = True
    if "pool" in options:
        fields["pool"] = _pool(scope, options["pool"].children[0])
    elif form in ("removal", "dirichlet"):
        remedy = f"Write `entry {form}(pool = n + 300)`, with room for all the animals that were never seen."
        refuse(f"entry by {form} needs the size of its pool", block.name, remedy)
    if "by" in options:
        for column in options["by"].children:
            if column.kind != "name" or column.text in (*BUILT_IN, *scope.outline.parameters, *scope.members):
                refuse(f"'{column.written}' is not a column", column, "List columns of the data: `by = sex, site`.")
        fields["by"] = tuple(dict.fromkeys(column.text for column in options["by"].children))
    if option := options.get("inclusion"):
        if "pool" not in options:
            refuse("`inclusion` is the chance that a member of the pool is real", option, "Add `pool = n + 300`.")
        fields["inclusion"] = Resolver(scope).resolve(option.children[0])
        if (value := constant(fields["inclusion"])) is not None and not 0 < value <= 1:
            refuse(f"inclusion cannot be {value:g}", option, "It is a probability, above 0.")
    if option := options.get("likelihood"):
        if "pool" in options:
            refuse("a pool has a likelihood of its own", option, "Remove either `pool` or `likelihood`.")
        if not option.children[0].is_name("full", "conditional"):
            raise scope.report.unknown(
                "likelihood", option.children[0], ["full", "conditional"], option.children[0].written
            )
        fields["likelihood"] = option.children[0].text
    return fields


class _PoolResolver(Resolver):
    def name(self, node: Node) -> Expr:
        return Variable("n", span=node.span) if node.text == "n" else super().name(node)


def _pool(scope: Scope, node: Node) -> Expr:
    pool = _PoolResolver(scope).resolve(node)
    remedy = "Use numbers and n, the number of animals seen, as in `pool = n + 300`."
    for part in walk(pool):
        breaking = isinstance(part, Call) and part.function in ALONG_TIME
        if breaking or (isinstance(part, Param | Share | Variable) and part != Variable("n")):
            refuse(f"the size of the pool cannot depend on {show(part)}", part.span, remedy)
    if (size := constant(pool)) is not None and not 1 <= size < float("inf"):
        refuse(f"a pool cannot have {size:g} members", node, remedy)
    return pool


def _by_code(edges: EdgeReader, table: EdgeLines, sightings: tuple[Sighting, ...], unseen: str) -> list[Arrival]:
    """Where an animal starts, for each code with which it can first be seen."""
    report = edges.scope.report
    after = {(sighting.code, sighting.source): sighting.target for sighting in sightings}
    listed = Counter(code for code, _ in table)
    arrivals: dict[tuple[str, str], Arrival] = {}
    for (code, state), line in table.items():
        start = after.get((code, state), state)
        if code == unseen:
            report.add(f"{code} means not seen, so it is never a first capture", line.span, "Remove this line.")
        elif line.weight is None and listed[code] > 1:
            remedy = "Give each a weight, as in `: w` and `: rest`."
            report.add(f"an animal first seen as {code} has several states to start in", line.span, remedy)
        elif (code, start) in arrivals:
            remedy = "Keep one, with the sum of their weights."
            report.add(f"after `then`, two lines start an animal first seen as {code} in {start}", line.span, remedy)
        weight = Number(1.0) if is_rest(line) and listed[code] == 1 else edges.weight(line)
        arrivals[code, start] = Arrival(state=start, code=code, weight=weight, span=line.span, layer=line.layer)
    givers: dict[str, dict[str, Sighting]] = defaultdict(dict)
    for sighting in sightings:
        if sighting.code != unseen and sighting.code not in listed:
            givers[sighting.code].setdefault(sighting.target, sighting)
    for code, starts in givers.items():
        (state, first), *others = starts.items()
        if not others:
            arrivals[code, state] = Arrival(state=state, code=code, weight=Number(1.0), span=first.span)
        elif not table and report.complete:
            cause = f"the code {code} is ambiguous at first capture: the animal could be in any of {listing(starts)}"
            remedy = (
                f"Say which, as in `entry first_capture {{ {code} -> {first.source} }}`; "
                "or give the mix, with lines `state : weight`."
            )
            report.add(cause, others[0][1].span, remedy)
    if not table and any(len(starts) > 1 for starts in givers.values()):
        report.complete = False
    return list(arrivals.values())
