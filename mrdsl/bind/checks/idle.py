"""What a spec writes, and that with these data has no effect, or not the one that it seems to have."""

from collections.abc import Iterator

import numpy as np

from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.sharing import moving_notes
from mrdsl.errors import listing
from mrdsl.language.ir.expressions import Param, show
from mrdsl.language.ir.graph import Constraint
from mrdsl.language.ir.slips import loop_note, open_loops


def idle_notes(layout: Layout) -> Iterator[str]:
    yield from layout.graph.notes
    yield from _of_loops(layout)
    for name in layout.designs:
        yield from _of_constraints(layout, name)
        yield from _of_terms(layout, name)
        yield from _of_effects(layout, name)
        yield from moving_notes(layout.skeleton, name, layout.reach.touched[name])


def _of_loops(layout: Layout) -> Iterator[str]:
    """Those whose weights depend on the data, and so could not be judged before."""
    structure = layout.skeleton.structure
    base, leftovers = structure.chain.base, structure.columns.written + np.arange(structure.columns.leftovers)
    for step, loop, _ in open_loops(layout.graph):
        moves = structure.chain.moves[step]
        own = (base[moves.source] == layout.graph.states.index(loop.source)) & np.isin(moves.column, leftovers)
        if layout.reach.substantial[moves.column[own]].any():
            yield loop_note(loop)


def _text(constraint: Constraint) -> str:
    return f"{show(constraint.target)} = {show(constraint.value)}"


def _of_constraints(layout: Layout, name: str) -> Iterator[str]:
    rules, touched = layout.skeleton.rules[name], layout.reach.touched[name]
    own = [constraint for constraint in layout.graph.constraints if constraint.target.name == name]
    for earlier in own[: len(own) - len(rules.chosen)]:
        yield from _overridden(earlier, own[-1:])
    for position, (constraint, chosen) in enumerate(rules.chosen):
        within = isinstance(constraint.value, Param) and constraint.value.name == name
        linked = touched & np.isin(rules.root, rules.root[chosen]) if within else touched & chosen
        matters = chosen & touched if (chosen & touched).any() else chosen
        rulings = np.unique(rules.ruling[matters])
        later = [rules.chosen[i][0] for i in rulings if i > position]
        if later and position not in rulings:
            yield from _overridden(constraint, later)
        elif constraint.target.selector and linked.sum() <= within:
            yield f"The constraint {_text(constraint)} changes nothing: it names a cell that no history can touch."


def _overridden(constraint: Constraint, later: list[Constraint]) -> Iterator[str]:
    """A variant may well override what it inherits."""
    if all(other.span.file == constraint.span.file for other in later):
        yield (
            f"The constraint {_text(constraint)} has no effect, since a later one holds in all its cells: "
            f"{listing(map(_text, later), 3)}. Write the narrower one last."
        )


def _of_terms(layout: Layout, name: str) -> Iterator[str]:
    aliasing, formula = layout.designs[name].aliasing, layout.graph.parameter(name).formula
    written = [":".join(factor.label for factor in term) for term in formula.terms]
    for term, others in aliasing.terms.items():
        if others:
            yield (
                f"In the formula of {name}, {term} cannot be told apart from {listing(others)}, so their coefficients "
                f"mean nothing, though the values of {name} do. Leave one of the terms out."
            )
        elif term in written:
            yield f"In the formula of {name}, {term} has no effect: it does not vary among the cells of these data."
    numbers = {factor.label for factor in layout.designs[name].formula.factors if not factor.categorical}
    for text in dict.fromkeys(text for label, text in formula.divided if label in numbers):
        yield f"In the formula of {name}, a / b means a + a:b, as in R. For a ratio, write I({text})."


def _of_effects(layout: Layout, name: str) -> Iterator[str]:
    formula = layout.graph.parameter(name).formula
    for random in layout.designs[name].random:
        term = random.term
        labels = sorted([*term.groups, *([term.slope.label] if term.slope else [])])
        for fixed in (own for own in formula.terms if sorted(factor.label for factor in own) == labels):
            if all(factor.categorical or factor.label not in term.groups for factor in fixed):
                own = ":".join(factor.label for factor in fixed)
                yield f"In the formula of {name}, {own} leaves nothing for {term} to explain. Leave one out."
        if term.slope and abs(random.moments[0]) > 3 * random.moments[1]:
            yield (
                f"The random slopes of {name} turn about {term.slope.label} = 0, far outside the data, so they act "
                f"much as intercepts do. Centre it, as in scale({term.slope.label})."
            )
