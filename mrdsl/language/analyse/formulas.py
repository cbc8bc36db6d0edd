"""Formulas, read as R reads them."""

from typing import Any, NoReturn

from mrdsl.language.analyse.distributions import DISTRIBUTIONS
from mrdsl.language.analyse.expressions import Resolver, arguments, constant
from mrdsl.language.analyse.report import refuse
from mrdsl.language.analyse.scope import Scope
from mrdsl.language.analyse.transforms import OPTIONS, read_transform
from mrdsl.language.ir.expressions import EDGE_AXES, Basis, Cut, Expr, Param, Share, Variable, walk
from mrdsl.language.ir.graph import Factor, Formula, RandomTerm
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.tree import Node

FACTORS = ("time", "cohort", *EDGE_AXES)
_BONDS = ("shared", "correlated")
Terms = list[frozenset[str]]  # each term is the labels of its factors


def axis_formula(axis: str) -> Formula:
    return Formula(terms=((Factor(label=axis, expr=Variable(axis), categorical=True),),))


def label(node: Node) -> str:
    """A variable's name in coefficients."""
    if node.kind == "call" and node.text == "factor" and [child.kind for child in node.children] == ["name"]:
        return node.children[0].text
    if node.kind == "call":
        return f"{node.text}({','.join(map(_unspaced, node.children))})"
    return node.text


def _unspaced(node: Node) -> str:
    if node.kind == "option":
        return f"{node.text}={','.join(map(_unspaced, node.children))}"
    return "".join(node.written.split())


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
        random=tuple(reader.random.values()),
        divided=tuple(reader.divided),
    )


def _refuse_arithmetic(node: Node) -> NoReturn:
    remedy = f"Terms are joined by +, : and *. For arithmetic or a comparison, write I({node.written})."
    refuse("this is not a term of a formula", node, remedy if node.kind == "binary" else "Name a column.")


def _distinct(terms: Terms, node: Node) -> Terms:
    if len(terms := list(dict.fromkeys(terms))) > limits.TERMS:
        refuse(f"multiplied out, this formula has more than {limits.TERMS} terms", node, "Use + in place of *.")
    return terms


class _Reader:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.intercept = True
        self.factors: dict[str, Factor] = {}
        self.random: dict[object, RandomTerm] = {}
        self.divided: list[tuple[str, str]] = []

    def terms(self, node: Node, outermost: bool = False) -> Terms:
        """`outermost` is whether nothing but sums lies between this and the whole formula."""
        if node.kind == "negate":
            return self._without([], node.children[0], outermost)
        if node.kind == "number":
            self.intercept = self._is_one(node, outermost)
            return []
        if node.is_binary("|", "||") or self._is_call(node, *_BONDS):
            self._random(node, outermost)
            return []
        if node.kind in ("name", "call"):
            return [frozenset([self._factor(node)])]
        if node.is_binary("^"):
            return self._power(node)
        if node.is_binary("-"):
            return self._without(self.terms(node.children[0], outermost), node.children[1], outermost)
        if not node.is_binary("+", "*", ":", "/") or (node.text == "/" and node.children[1].kind == "number"):
            _refuse_arithmetic(node)
        left, right = (self.terms(side, outermost and node.text == "+") for side in node.children)
        if node.text == "/":  # the right side within all of the left
            self.divided += [(name, node.written) for term in left for name in sorted(term)]
            return _distinct(left + [term.union(*left) for term in right], node)
        crossed = [] if node.text == "+" else [a | b for a in left for b in right]
        return _distinct(crossed if node.text == ":" else left + right + crossed, node)

    def _power(self, node: Node) -> Terms:
        """All interactions up to this order. R would read x ^ 2 as x alone, which nobody means."""
        base, order = node.children
        own = self.terms(base) if base.is_binary("+", "*") else []
        if len(own) < 2 or order.kind != "number" or not order.text.isdecimal() or int(order.text) < 1:
            _refuse_arithmetic(node)
        terms = own
        for _ in range(min(int(order.text), len(own)) - 1):
            terms = _distinct(terms + [a | b for a in terms for b in own], node)
        return terms

    def _is_call(self, node: Node, *functions: str) -> bool:
        """A `let` of that name comes first."""
        return node.kind == "call" and node.text in functions and node.text not in self.scope.outline.lets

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
        bond = node.text if node.kind == "call" else ""
        bar = arguments(node, 1)[0] if bond else node
        if not outermost or not bar.is_binary("|", "||"):
            remedy = "Write it as in `sex + (1 | time)`, or `sex + shared(1 | time)`."
            refuse("a random effect is a term of its own, with a bar in it", node, remedy)
        slopes = self._slopes(bar.children[0])
        if bond and len(slopes) > 1:
            refuse(f"{bond}(...) holds one effect", node, f"Write {bond}(1 | g), or {bond}(0 + x | g).")
        if bar.text == "|" and len(slopes) > 1 and (len(slopes) > 2 or None not in slopes):
            remedy = "Write || in place of |, for effects that are not correlated."
            refuse("an intercept can be correlated with one slope, and no more", node, remedy)
        for groups in self._groupings(bar.children[1]):
            for slope in slopes:
                own: Any = "intercept" if slope and len(slopes) > 1 and bar.text == "|" else bond
                term = RandomTerm(groups=groups, slope=slope, bond=own)
                if self.random.setdefault(term.kind, term) != term:
                    refuse(f"this formula has the effect {self.random[term.kind]} already", node, "Keep one of them.")

    def _slopes(self, node: Node) -> list[Factor | None]:
        """None stands for the intercept."""
        inner = _Reader(self.scope)
        terms = inner.terms(node, outermost=True)
        slopes = [inner.factors[name] for term in terms for name in term]
        for slope in slopes:
            several = isinstance(slope.expr, Basis) and slope.expr.size > 1
            if len(slopes) > len(terms) or slope.categorical or several or Share in map(type, walk(slope.expr)):
                remedy = "For an effect that differs by a factor, put that right of the bar, as in (1 | sex:time)."
                refuse("a random slope is on one number of the data", node, remedy)
        if inner.random or not (slopes or inner.intercept):
            refuse("a random effect is an intercept or a slope", node, "Write (1 | g), (x | g) or (0 + x | g).")
        return [*[None] * inner.intercept, *slopes]

    def _groupings(self, node: Node) -> list[tuple[str, ...]]:
        """a / b is a, and a:b."""
        if node.is_binary(":", "/"):
            left, right = map(self._groupings, node.children)
            within = [tuple(dict.fromkeys((*left[-1], *own))) for own in right]
            if any("id" in groups for groups in within):
                refuse("`id` groups a random effect alone", node, "Write (1 | id) as a term of its own.")
            return left + within if node.text == "/" else within
        group = arguments(node, 1)[0] if node.kind == "call" and node.text == "factor" else node
        expr = None if group.kind != "name" else Variable("id") if group.text == "id" else self._variable(group)
        if not isinstance(expr, Variable) or expr.name == "dt":
            refuse(
                f"'{group.written}' cannot group a random effect", group, "Use time, id, a column, or as in sex:time."
            )
        return [("time" if expr.name == "t" else expr.name,)]

    def _factor(self, node: Node) -> str:
        if node.kind == "call" and node.text in DISTRIBUTIONS and node.text not in self.scope.outline.lets:
            refuse("this is a prior, not a formula", node, "Put it in `priors`, or give it with --prior.")
        wrapper = node.text if node.kind == "call" and node.text in ("factor", "I") else ""
        inner = arguments(node, 1)[0] if wrapper else node
        if self._is_call(inner, "cut") or (wrapper != "factor" and self._is_call(inner, *OPTIONS)):
            expr: Expr = self._transform(inner)
        else:
            expr = Resolver(self.scope).resolve(inner) if wrapper == "I" else self._variable(inner)
        for part in walk(expr):
            if isinstance(part, Param):
                remedy = "A formula holds only columns and built-in names. Combine parameters in a weight or a `let`."
                self.scope.excused.add(part.name)
                refuse(f"'{part.name}' is a parameter, so it cannot be in a formula", node, remedy)
        if constant(expr) is not None:
            refuse(f"{node.written} is the same everywhere, so it explains nothing", node, "Remove it.")
        categorical = wrapper == "factor" or isinstance(expr, Cut)
        categorical = categorical or (not wrapper and isinstance(expr, Variable) and expr.name in FACTORS)
        factor = Factor(label=label(node), expr=expr, categorical=categorical)
        if self.factors.setdefault(factor.label, factor) != factor:
            remedy = f"Write factor({factor.label}) each time, or I({factor.label}) where it is a number."
            refuse(f"'{factor.label}' is here both with and without factor()", node, remedy)
        return factor.label

    def _transform(self, call: Node) -> Expr:
        if not call.positional:
            refuse(f"`{call.text}` needs a variable first", call, f"Write {call.text}(weight, ...).")
        operand = Resolver(self.scope).resolve(call.positional[0])
        if constant(operand) is not None or any(isinstance(part, Share) for part in walk(operand)):
            refuse(f"`{call.text}` is for a variable of the data", call, "Name a column, t or age.")
        return read_transform(self.scope, call, operand)

    def _variable(self, node: Node) -> Expr:
        meant = self.scope.follow(node, {})[0]
        if meant.is_name(*FACTORS):
            return Variable(meant.text, span=node.span)
        return Resolver(self.scope).resolve(node)
