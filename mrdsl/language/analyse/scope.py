"""What each name stands for: states, sets and `let`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from mrdsl.errors import Fault, SpecError, nearest
from mrdsl.language.analyse.outline import Outline
from mrdsl.language.analyse.report import FaultReport, circular, in_order, refuse
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.tree import Node

# Inside a `let` with arguments: what was given for each, and the bindings where that was written.
Bindings = Mapping[str, tuple[Node, "Bindings"]]


@dataclass(eq=False)
class Scope:
    outline: Outline
    report: FaultReport
    members: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each set, and of each state alone
    codes: dict[str, None] = field(default_factory=dict)
    broken: set[str] = field(default_factory=set)  # sets and lets that are already reported
    excused: set[str] = field(default_factory=set)  # names in broken statements, which may well be used
    followed: set[str] = field(default_factory=set)  # the lets that something has used
    size: int = 0  # of all expressions so far

    def states(self, nodes: Iterable[Node]) -> list[str]:
        """The states that a list of states and sets names, once each."""
        found: dict[str, None] = {}
        for node in nodes:
            if node.text in self.broken and node.text not in self.members:
                raise SpecError()
            if not node.is_label:
                refuse("a state or a set of states is needed here", node, nearest("", self.members))
            if node.text not in self.members:
                raise self.report.unknown("state", node, self.members)
            found.update(dict.fromkeys(self.members[node.text]))
        return list(found)

    def follow(self, node: Node, bindings: Bindings, lets: bool = True) -> tuple[Node, Bindings]:
        """What a name stands for, through arguments and, if asked, through each plain `let`."""
        for _ in range(limits.SIZE):
            let = self.outline.lets.get(node.text) if lets else None
            if node.kind == "name" and node.text in bindings:
                node, bindings = bindings[node.text]
            elif node.kind != "name" or let is None or let.arguments:
                return node, bindings
            elif node.text in self.broken:
                raise SpecError()
            else:
                self.followed.add(node.text)
                node, bindings = let.body, {}
                self.size += 1
        raise SpecError(Fault("this name leads through too many others", node.span, "Use fewer `let` lines."))

    def behind(self, names: Iterable[str]) -> set[str]:
        """The names, and all that each `let` among them mentions."""
        found: set[str] = set()
        waiting = list(names)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self.outline.lets[name].body.mentions() if name in self.outline.lets else []
        return found


def make_scope(outline: Outline, report: FaultReport) -> Scope:
    scope = Scope(outline, report, {state: (state,) for state in outline.states})
    order, circles = in_order({name: [m.text for m in members] for name, (_, members) in outline.sets.items()})
    for circle in circles:
        report.add(f"the set {circular(circle)}", outline.sets[circle[0]][0], "A set lists states, or other sets.")
        scope.broken.update(circle)
    for name in order:
        with report.catching():
            scope.members[name] = tuple(scope.states(outline.sets[name][1]))
        if name not in scope.members:
            scope.broken.add(name)
    needs = {}
    for name, let in outline.lets.items():
        arguments = [argument.text for argument in let.arguments]
        needs[name] = [
            node.text
            for node in let.body.walk()
            if node.text in outline.lets
            and (node.kind == "call" or (node.kind == "name" and node.text not in arguments))
            and (node.kind == "call") == bool(outline.lets[node.text].arguments)
        ]
        if len(set(arguments)) < len(arguments):
            report.add(f"two arguments of '{name}' have the same name", let.name, "Rename one.")
    for circle in in_order(needs)[1]:
        remedy = "A `let` can use only parameters, columns and other `let` names that do not lead back to it."
        report.add(circular(circle), outline.lets[circle[0]].name, remedy)
        scope.broken.update(circle)
    return scope
