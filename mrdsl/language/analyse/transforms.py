"""poly, bs, ns, scale and cut, with the arguments that R gives them."""

import math

from mrdsl.language.analyse.expressions import number
from mrdsl.language.analyse.report import refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.ir.expressions import Basis, Cut, Expr
from mrdsl.language.syntax.tree import Node, Nodes

# The options of each. The first can also stand second, without its name.
OPTIONS = {
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "Boundary.knots"),
    "ns": ("df", "knots", "Boundary.knots"),
    "scale": (),
    "cut": ("breaks", "right"),
}
_EXAMPLES = {"poly": "poly(x, 2)", "bs": "bs(x, df = 4)", "ns": "ns(x, df = 3)", "scale": "scale(x)"}
_EXAMPLES["cut"] = "cut(x, 18, 22)"
_MOST_COLUMNS, _MOST_DEGREE = 30, 10


def read_transform(scope: Scope, call: Node, operand: Expr) -> Basis | Cut:
    given = _Arguments(scope, call)
    if call.text == "cut":
        return _cut(given, operand)
    if call.text == "scale":
        return Basis("scale", operand, 1, span=call.span)
    if call.text == "poly":
        degree = given.whole("degree", 1, _MOST_DEGREE) or 1
        return Basis("poly", operand, degree, raw=given.flag("raw", False), span=call.span)
    degree = given.whole("degree", 1, 5) or 3
    least, knots, ends = degree if call.text == "bs" else 1, given.numbers("knots"), given.numbers("Boundary.knots")
    size = given.whole("df", least, _MOST_COLUMNS) or least + len(knots)
    if knots and size != least + len(knots):
        refuse(f"these knots make {least + len(knots)} degrees of freedom, not {size}", call, "Give df or knots.")
    if len(ends) not in (0, 2) or not all(map(math.isfinite, (*knots, *ends))):
        refuse("knots are finite numbers, and Boundary.knots are two", call, "Write Boundary.knots = c(10, 30).")
    if ends and knots and not ends[0] < knots[0] <= knots[-1] < ends[1]:
        refuse("the knots must lie between the Boundary.knots", call, "Move them, or leave Boundary.knots out.")
    return Basis(call.text, operand, size, degree, knots=knots, ends=ends, span=call.span)


def _cut(given: "_Arguments", operand: Expr) -> Cut:
    """Numbers in c(...) are R's breaks, with the outer two as limits. Plain numbers are where to cut."""
    breaks, written = given.numbers("breaks"), given.nodes.get("breaks", ())
    if not breaks:
        refuse("`cut` needs the numbers at which to cut", given.call, given.usage)
    if not _is_list(written):
        breaks = (-math.inf, *filter(math.isfinite, breaks), math.inf)
        if len(breaks) == 3 and breaks[1] % 1 == 0 and breaks[1] > 1:
            given.scope.report.notes.append(
                f"{given.call.written} makes two classes, parted at {breaks[1]:g}, and not {breaks[1]:g} classes as it "
                "would in R. For more, list where to cut."
            )
    if len(breaks) < 3:
        remedy = "Numbers in c(...) include the outer limits, as in R. To cut at each number, leave out the c(...)."
        refuse("these breaks make only one class", given.call, remedy)
    return Cut(operand, breaks, given.flag("right", True), span=given.call.span)


def _is_list(nodes: Nodes) -> bool:
    return len(nodes) == 1 and nodes[0].kind == "call" and nodes[0].text == "c"


class _Arguments:
    def __init__(self, scope: Scope, call: Node) -> None:
        self.scope, self.call, names = scope, call, OPTIONS[call.text]
        self.usage = f"Write {_EXAMPLES[call.text]}." + f" Its options are {', '.join(names)}." * bool(names)
        self.nodes: dict[str, Nodes] = {}
        if unnamed := call.positional[1:]:
            if not names or (unnamed[1:] and call.text != "cut"):
                refuse(f"`{call.text}` takes no more arguments without names", unnamed[-1], self.usage)
            self.nodes[names[0]] = unnamed
        for option in call.options:
            if option.text not in names or option.text in self.nodes:
                refuse(f"`{call.text}` has no such option as this '{option.text}'", option, self.usage)
            self.nodes[option.text] = option.children

    def numbers(self, name: str) -> tuple[float, ...]:
        nodes = self.nodes.get(name, ())
        values = [self._number(node, name) for node in (nodes[0].children if _is_list(nodes) else nodes)]
        if len(set(values)) < len(values):
            refuse(f"a number is given twice in the {name}", self.call, "Give each once.")
        return tuple(sorted(values))

    def _number(self, node: Node, name: str) -> float:
        if node.written.replace(" ", "") in ("Inf", "-Inf"):
            return float(node.written.replace(" ", ""))
        return number(self.scope, node, f"the {name} of {self.call.text}", self.usage)

    def whole(self, name: str, least: int, most: int) -> int | None:
        if name not in self.nodes:
            return None
        values = self.numbers(name)
        if len(values) != 1 or values[0] not in range(least, most + 1):
            refuse(f"the {name} of {self.call.text} is a whole number from {least} to {most}", self.call, self.usage)
        return int(values[0])

    def flag(self, name: str, default: bool) -> bool:
        words = [node.text.upper() for node in self.nodes.get(name, ())]
        if words not in ([], ["T"], ["F"], ["TRUE"], ["FALSE"]):
            refuse(f"`{name}` is TRUE or FALSE", self.call, f"Write {name} = {str(not default).upper()}.")
        return words[0][0] == "T" if words else default
