"""Formulas, read as R reads them."""

from mrdsl.language.analyse.distributions import DISTRIBUTIONS
from mrdsl.language.analyse.expressions import Resolver, arguments, constant
from mrdsl.language.analyse.report import refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.ir.expressions import EDGE_AXES, Expr, Param, Variable, walk
from mrdsl.language.ir.graph import Factor, Formula
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.tree import Node

FACTORS = ("time", "cohort", *EDGE_AXES)
Terms = list[frozenset[str]]  # each term is the labels of its factors


def axis_formula(axis: str) -> Formula:
    return Formula(terms=((Factor(label=axis, expr=Variable(axis), categorical=True),),))


def label(node: Node) -> str:
    """A variable's name in coefficients."""
    if node.kind == "call" and node.text == "factor" and [child.kind for child in node.children] == ["name"]:
        return node.children[0].text
    if node.kind == "call":
        return f"{node.text}({','.join(''.join(child.written.split()) for child in node.children)})"
    return node.text


def read_formula(scope: Scope, node: Node) -> Formula:
    reader = _Reader(scope)
    terms = reader.terms(node, outermost=True)
    position = {name: i for i, name in enumerate(reader.factors)}
    return Formula(
        intercept=reader.intercept,
        terms=tuple(
            tuple(reader.factors[name] for name in sorted(term, key=position.__getitem__))
            for term in sorted(terms, key=len)
        ),
        random=tuple(reader.random),
    )


class _Reader:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.intercept = True
        self.factors: dict[str, Factor] = {}
        self.random: dict[str, None] = {}

    def terms(self, node: Node, outermost: bool = False) -> Terms:
        """`outermost` is whether nothing but sums lies between this and the whole formula."""
        if node.kind == "negate":
            return self._without([], node.children[0], outermost)
        if node.kind == "number":
            self.intercept = self._is_one(node, outermost)
            return []
        if node.kind in ("name", "call"):
            return [frozenset([self._factor(node)])]
        if node.is_binary("|"):
            self._random(node, outermost)
            return []
        if node.is_binary("-"):
            return self._without(self.terms(node.children[0], outermost), node.children[1], outermost)
        if not node.is_binary("+", "*", ":"):
            remedy = f"Terms are joined by +, : and *. For arithmetic or a comparison, write I({node.written})."
            refuse("this is not a term of a formula", node, remedy if node.kind == "binary" else "Name a column.")
        left, right = (self.terms(side, outermost and node.text == "+") for side in node.children)
        crossed = [] if node.text == "+" else [a | b for a in left for b in right]
        terms = list(dict.fromkeys(crossed if node.text == ":" else left + right + crossed))
        if len(terms) > limits.TERMS:
            refuse(f"multiplied out, this formula has more than {limits.TERMS} terms", node, "Use + in place of *.")
        return terms

    def _without(self, terms: Terms, node: Node, outermost: bool) -> Terms:
        if node.kind == "number":
            self.intercept = not self._is_one(node, outermost)
            return terms
        removed = self.terms(node)
        if not set(removed) & set(terms):
            remedy = "In a formula, - removes a term. To subtract, write I(a - b)."
            refuse(f"the formula has no term {node.written} to remove", node, remedy)
        return [term for term in terms if term not in removed]

    def _is_one(self, node: Node, outermost: bool) -> bool:
        if node.text not in ("0", "1") or not outermost:
            remedy = "For arithmetic write I(...). To fix a parameter, use a constraint, as in `phi = 0.5`."
            refuse("a number in a formula is a lone 1 or 0, to keep or drop the intercept", node, remedy)
        return node.text == "1"

    def _random(self, node: Node, outermost: bool) -> None:
        left, group = node.children
        if group.kind == "call" and group.text == "factor":
            group = arguments(group, 1)[0]
        if left.kind != "number" or left.text != "1" or group.kind != "name" or not outermost:
            remedy = "Add each as a term of its own, as in `sex + (1 | time) + (1 | id)`."
            refuse("a random effect is an intercept over one variable", node, remedy)
        expr = Variable("id") if group.text == "id" else self._variable(group)
        if not isinstance(expr, Variable) or expr.name == "dt":
            refuse(f"'{group.text}' cannot group a random effect", group, "Use time, id or a column.")
        self.random["time" if expr.name == "t" else expr.name] = None

    def _factor(self, node: Node) -> str:
        if node.kind == "call" and node.text in DISTRIBUTIONS and node.text not in self.scope.outline.lets:
            refuse("this is a prior, not a formula", node, "Put it in `priors`, or give it with --prior.")
        wrapper = node.text if node.kind == "call" and node.text in ("factor", "I") else ""
        inner = arguments(node, 1)[0] if wrapper else node
        expr = Resolver(self.scope).resolve(inner) if wrapper == "I" else self._variable(inner)
        for part in walk(expr):
            if isinstance(part, Param):
                remedy = "A formula holds only columns and built-in names. Combine parameters in a weight or a `let`."
                self.scope.excused.add(part.name)
                refuse(f"'{part.name}' is a parameter, so it cannot be in a formula", node, remedy)
        if constant(expr) is not None:
            refuse(f"{node.written} is the same everywhere, so it explains nothing", node, "Remove it.")
        categorical = wrapper == "factor" or (not wrapper and isinstance(expr, Variable) and expr.name in FACTORS)
        factor = Factor(label=label(node), expr=expr, categorical=categorical)
        if self.factors.setdefault(factor.label, factor) != factor:
            remedy = f"Write factor({factor.label}) each time, or I({factor.label}) where it is a number."
            refuse(f"'{factor.label}' is here both with and without factor()", node, remedy)
        return factor.label

    def _variable(self, node: Node) -> Expr:
        meant = self.scope.follow(node, {})[0]
        if meant.is_name(*FACTORS):
            return Variable(meant.text, span=node.span)
        return Resolver(self.scope).resolve(node)
