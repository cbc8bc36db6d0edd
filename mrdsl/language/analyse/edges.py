"""Transitions and observations: sets multiplied out, and each spec's edges laid over its parent's."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from mrdsl.errors import SpecError, listing, nearest
from mrdsl.language.analyse.expressions import Resolver
from mrdsl.language.analyse.family import OWN_CODE
from mrdsl.language.analyse.report import first_given, refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.ir.expressions import Expr, Number
from mrdsl.language.ir.graph import Edge, Sighting, Step
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.complaints import FORMS
from mrdsl.language.syntax.tree import EdgeLine, Node, Nodes, SpecBlock

Pair = tuple[str, str]
EdgeLines = dict[Pair, EdgeLine]  # each edge, and the line that has the last word on it


@dataclass(eq=False)
class EdgeReader:
    """Builds tables of edges, and resolves each line's weight once."""

    scope: Scope
    count: int = 0
    removed: bool = False  # a variant has taken an edge away
    weights: dict[EdgeLine, Expr | None] = field(default_factory=dict)

    @contextmanager
    def reading(self, line: EdgeLine) -> Iterator[None]:
        """A line that is refused leaves the graph incomplete."""
        try:
            yield
        except SpecError as error:
            self.scope.report.keep(*error.faults)
            self.scope.report.complete = False
            self.scope.excused.update(line.weight.mentions() if line.weight else ())

    def pairs(self, line: EdgeLine, left: list[str], right: list[str]) -> list[Pair]:
        self.count += len(left) * len(right)
        if self.count > limits.EDGES:
            place = line.span if self.count - len(left) * len(right) <= limits.EDGES else None
            if place is None:
                raise SpecError()
            refuse(f"the model has more than {limits.EDGES:,} edges", place, "List only the moves that can happen.")
        return [(a, b) for a in left for b in right]

    def put(self, table: EdgeLines, pair: Pair, line: EdgeLine) -> None:
        earlier = table.get(pair)
        what = f"the edge {pair[0]} -> {pair[1]}" if pair[0] else f"entry into {pair[1]}"
        if earlier and earlier.layer == line.layer:
            remedy = f"It is also at {first_given(earlier.span)}. Keep one, and add the weights if both are meant."
            self.scope.report.add(f"{what} is given twice", line.span, remedy)
            self.scope.excused.update(line.weight.mentions() if line.weight else ())
        elif not self.scope.outline.removes(line.weight):
            table[pair] = line
        elif earlier:
            del table[pair]
            self.removed = True
        elif not any(name.text in self.scope.outline.sets for name in (*line.left, *line.right)):
            # A line with a set in it removes whichever of its edges there are.
            inherited = listing(f"{source} -> {target}".removeprefix(" -> ") for source, target in table)
            self.scope.report.add(
                f"{what} is not inherited, so it cannot be removed", line.span, f"These are: {inherited or 'none'}."
            )

    def weight(self, line: EdgeLine) -> Expr | None:
        if line not in self.weights:
            # 0 stands in for a broken weight, and so adds no faults of its own.
            self.weights[line] = None if is_rest(line) else Number(0.0 if line.weight else 1.0, span=line.span)
            if line.weight and not is_rest(line):
                with self.scope.report.catching():
                    self.weights[line] = Resolver(self.scope).resolve(line.weight)
        return self.weights[line]

    def check_rests(self, table: EdgeLines) -> None:
        first: dict[str, str] = {}
        for (source, target), line in table.items():
            if is_rest(line) and first.setdefault(source, target) != target:
                whose = f"out of {source}" if source else "here"
                cause = f"two edges {whose} are both `rest`: to {first[source]} and to {target}"
                remedy = "Only one can take what is left. Give the other a weight."
                if (other := table[source, first[source]]).layer != line.layer:
                    older = first[source] if other.layer < line.layer else target
                    edge = f"{source} -> {older}".removeprefix(" -> ")
                    remedy = f"`{edge}` is inherited. Give it a weight, or remove it with `{edge} : none`."
                self.scope.report.add(cause, line.weight, remedy)


def is_rest(line: EdgeLine) -> bool:
    return line.weight is not None and line.weight.is_name("rest")


def _check_shape(line: EdgeLine, keyword: str) -> None:
    if not line.right:
        refuse("this line has no arrow", line.span, FORMS[keyword])
    if line.weight is None:
        refuse("this edge has no weight", line.span, f"{FORMS[keyword]} A certain one has the weight 1.")
    if line.then and keyword != "observations":
        refuse("`then` belongs to an observation", line.then, "For one move after another, use two named blocks.")


def code_text(node: Node) -> str:
    if not node.is_label or not node.text or node.text == "." or not node.text.isprintable() or " " in node.text:
        remedy = "A code is a word, a number or signs in quotes, with no spaces. In data, `.` means not looked for."
        refuse(f"{node.written} cannot be a code", node, remedy)
    return node.text


def read_options(options: Nodes, known: Iterable[str], owner: str) -> dict[str, Node]:
    """Each option by its name."""
    found: dict[str, Node] = {}
    known = list(known)
    for option in options:
        if option.kind != "option":
            refuse("an option is written `name = value`", option, nearest("", known) or "Remove it.")
        if option.text not in known:
            refuse(f"{owner} has no option '{option.text}'", option, nearest(option.text, known) or "Remove it.")
        if found.setdefault(option.text, option) is not option:
            refuse(f"the option '{option.text}' is given twice", option, "Keep one.")
        if len(option.children) > 1 and option.text not in ("by", "lost", "alike"):
            refuse(f"the option '{option.text}' takes one value", option.children[1], "Name each option.")
    return found


def observation_table(edges: EdgeReader) -> tuple[EdgeLines, str]:
    """The observation edges, and the unseen code."""
    scope, unseen = edges.scope, "0"
    table: EdgeLines = {}
    for block in scope.outline.blocks("observations"):
        with scope.report.catching():
            if option := read_options(block.options, ["unseen", "lost", "alike"], "`observations`").get("unseen"):
                unseen = code_text(option.children[0])
        for line in block.lines:
            with edges.reading(line):
                _check_shape(line, "observations")
                if line.then and len(scope.states([line.then])) > 1:
                    refuse(f"'{line.then.text}' is a set, but `then` needs one state", line.then, "Name one of them.")
                for state, code in edges.pairs(line, scope.states(line.left), [code_text(own) for own in line.right]):
                    if code == OWN_CODE and scope.outline.family and state not in scope.outline.family:
                        refuse(f"{state} has no code of its own", line.span, "Write its code out.")
                    edges.put(table, (state, state if code == OWN_CODE and scope.outline.family else code), line)
    edges.check_rests(table)
    scope.codes.update(dict.fromkeys([unseen, *(code for _, code in table)]))
    return table, unseen


def sightings(edges: EdgeReader, table: EdgeLines) -> tuple[Sighting, ...]:
    return tuple(
        Sighting(
            source=source,
            code=code,
            target=edges.scope.states([line.then])[0] if line.then else source,
            weight=edges.weight(line),
            span=line.span,
            layer=line.layer,
        )
        for (source, code), line in table.items()
    )


def steps(edges: EdgeReader) -> tuple[Step, ...]:
    scope = edges.scope
    tables: dict[str, EdgeLines] = {}
    for spec in scope.outline.specs:
        inherited = list(tables)
        own: dict[str, SpecBlock] = {}
        for block in spec.named("transitions"):
            name = block.name.text if block.name else ""
            if own.setdefault(name, block) is not block:
                cause = f"two blocks of transitions {f'are named {name}' if name else 'have no name'}"
                remedy = "Join them; or, for steps that happen in turn, give each its own name."
                scope.report.add(cause, block.name or block.keyword, remedy)
            for line in block.lines:
                with edges.reading(line):
                    _check_shape(line, "transitions")
                    for pair in edges.pairs(line, scope.states(line.left), scope.states(line.right)):
                        step = name or _step_meant(pair, line, {other: tables[other] for other in inherited})
                        edges.put(tables.setdefault(step, {}), pair, line)
    for table in tables.values():
        edges.check_rests(table)
    return tuple(
        Step(
            name=name,
            edges=tuple(
                Edge(source=source, target=target, weight=edges.weight(line), span=line.span, layer=line.layer)
                for (source, target), line in table.items()
            ),
        )
        for name, table in tables.items()
        if table
    )


def _step_meant(pair: Pair, line: EdgeLine, inherited: dict[str, EdgeLines]) -> str:
    """The step to which an edge in a block with no name belongs."""
    if "" in inherited or not inherited:
        return ""
    holders = [name for name, table in inherited.items() if pair in table or len(inherited) == 1]
    if len(holders) != 1:
        remedy = f"Name this block after one of them ({listing(inherited)}), or give it a new name to add a step."
        refuse("the spec that this extends has several steps, and this edge could be in any", line.span, remedy)
    return holders[0]
