"""What each parameter and weight reads, through formulas, bounds, ties and selectors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrdsl.errors import Span
from mrdsl.language.ir.effects import Origin, origins
from mrdsl.language.ir.evaluate import evaluate
from mrdsl.language.ir.expressions import (
    BUILT_IN,
    OVER_INTERVALS,
    Basis,
    Expr,
    Number,
    Param,
    Pick,
    Share,
    Variable,
    variables,
    walk,
)
from mrdsl.language.ir.graph import Graph
from mrdsl.language.ir.sites import Site, leaf_uses, sites


@dataclass(frozen=True, eq=False)
class Needs:
    graph: Graph

    @cached_property
    def sites(self) -> tuple[Site, ...]:
        return sites(self.graph)

    @cached_property
    def shares(self) -> tuple[Share, ...]:
        exprs = [site.expr for site in self.sites]
        exprs += [factor.expr for parameter in self.graph.parameters for factor in parameter.formula.factors]
        return tuple(dict.fromkeys(node for expr in exprs for node in walk(expr) if isinstance(node, Share)))

    def owned(self, name: str) -> list[Site]:
        return [site for site in self.sites if site.owner == name]

    def picks(self, name: str) -> list[tuple[Pick, Span]]:
        """The selectors by which constraints single out cells of a parameter."""
        return [
            (pick, constraint.span)
            for constraint in self.graph.constraints
            for side in (constraint.target, constraint.value)
            if isinstance(side, Param) and side.name == name == constraint.target.name
            for pick in side.selector
        ]

    def is_constant(self, name: str) -> bool:
        """Whether the last word on a parameter fixes the whole of it, which leaves its formula with nothing to do."""
        own = [constraint for constraint in self.graph.constraints if constraint.target.name == name]
        return bool(own) and not own[-1].target.selector and isinstance(own[-1].value, Number)

    def behind(self, expr: Expr, seen: set[str] | None = None) -> Iterator[Expr]:
        """An expression, and all the expressions on which the parameters in it depend."""
        seen = set() if seen is None else seen
        yield expr
        for name in [node.name for node in walk(expr) if isinstance(node, Param)]:
            if name in seen or self.is_constant(name):
                continue
            seen.add(name)
            formula = self.graph.parameter(name).formula
            yield from (factor.expr for factor in formula.factors)
            yield from (Variable(group) for group in formula.groups)
            yield from (Variable(pick.axis) for pick, _ in self.picks(name) if pick.axis != "age")
            for site in self.owned(name):
                yield from self.behind(site.expr, seen)

    def parameters_behind(self, expr: Expr) -> list[str]:
        """Those that are not wholly fixed."""
        seen: set[str] = set()
        list(self.behind(expr, seen))
        return sorted(seen)

    def reads(self, expr: Expr) -> set[str]:
        """The built-in names and columns on which an expression depends."""
        seen: set[str] = set()
        names = {name for part in self.behind(expr, seen) for name in variables(part)}
        return names | {pick.axis for name in seen for pick, _ in self.picks(name)}

    @cached_property
    def readers(self) -> dict[str, set[str]]:
        """For each name that the model reads, the kinds of site that read it."""
        found: dict[str, set[str]] = {}
        for site in self.sites:
            if not site.owner:
                for name in self.reads(site.expr):
                    found.setdefault(name, set()).add(site.kind)
        return found

    def kinds_reading(self, name: str) -> set[str]:
        """As `readers`; but what entry reads over the intervals before it is read when a move would be."""
        kinds = set(self.readers.get(name, ())) - {"entry"}
        for site in (site for site in self.sites if site.kind == "entry"):
            inside = {inside for leaf, inside in leaf_uses(site.expr) if name in self.reads(leaf)}
            kinds |= {"move" if function in OVER_INTERVALS else "entry" for function in inside}
        return kinds

    @cached_property
    def origins(self) -> dict[tuple[str, str], Origin]:
        return origins(own for own in self.graph.parameters if not self.is_constant(own.name))

    @cached_property
    def varying_by_animal(self) -> tuple[str, ...]:
        """The names of the deviates that each animal has of its own, as phi.z_id."""
        terms = [
            (own.name, term.name) for own in self.graph.parameters for term in own.formula.random if term.of_animal
        ]
        return tuple(dict.fromkeys(self.origins[key].own for key in terms if key in self.origins))

    @cached_property
    def rates(self) -> set[str]:
        """The parameters that stand in a weight beside dt."""
        timed = (site.expr for site in self.sites if "dt" in variables(site.expr))
        return {node.name for expr in timed for node in walk(expr) if isinstance(node, Param)}

    @cached_property
    def last_interval(self) -> bool:
        """Whether a weight reads dt on the last occasion, as the observations of LDLD data do."""
        kinds = self.readers.get("dt", set())
        return "look" in kinds or ("entry" in kinds and self.graph.entry.form == "first_capture")

    def columns(self) -> list[str]:
        return sorted(name for name in self.readers if name not in BUILT_IN)

    def oldest(self, expr: Expr, occasions: int) -> int:
        """The last age that an expression tells from the one before. It stands for all that follow."""
        seen: set[str] = set()
        ages = [_oldest(part, occasions) for part in self.behind(expr, seen)]
        for pick, _ in (pair for name in seen for pair in self.picks(name) if pair[0].axis == "age"):
            ages += [int(label) + 1 for label in pick.labels if label.isdecimal()]
        return min(max(ages), occasions - 1)


def _oldest(expr: Expr, occasions: int) -> int:
    if "age" not in variables(expr):
        return 0
    if isinstance(expr, Basis):
        return occasions - 1
    if variables(expr) != ["age"] or any(isinstance(node, Param | Share) for node in walk(expr)):
        return max(_oldest(child, occasions) for child in expr.children)
    values = np.nan_to_num(
        evaluate(expr, lambda _: np.arange(occasions, dtype=float)[:, None], np.ones(occasions)).ravel()
    )
    return int(np.flatnonzero(np.diff(values)).max(initial=-1)) + 1
