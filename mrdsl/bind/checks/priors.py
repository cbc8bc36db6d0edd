"""Written priors that would have no effect, or not the one that they seem to have. Only a posterior needs this."""

from collections.abc import Iterator

import numpy as np

from mrdsl.arrays import Bools
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.constraints import select
from mrdsl.bind.parameters.terms import BASELINE
from mrdsl.bind.priors import Priors, resolve_priors
from mrdsl.bind.sizes import prior_of_groups
from mrdsl.errors import Fault, SpecError, listing
from mrdsl.language.ir.expressions import show
from mrdsl.language.ir.graph import Prior


def prior_notes(layout: Layout) -> Iterator[str]:
    """Raises for a prior whose cells take their values from another parameter, which it would not reach."""
    resolved = resolve_priors(layout)
    for place, prior in enumerate(layout.graph.priors):
        if place not in resolved.used:
            if reason := _why_idle(layout, prior, layout.graph.priors[place + 1 :]):
                yield f"The prior {prior} has no effect: {reason}."
        elif prior.part in (None, BASELINE):
            yield from _far_from_data(layout, prior, resolved)
    holding = prior_of_groups(layout).values()
    for prior in layout.graph.size_priors:
        if prior not in holding and all(other.span.file == prior.span.file for other in holding):
            yield f"The prior {prior} has no effect: a later one holds wherever it would. Write the narrower one last."


def _named_cells(layout: Layout, prior: Prior) -> Bools:
    cells = layout.skeleton.cells[prior.parameter]
    selector = () if prior.part else tuple(pick for pick in prior.selector if pick.axis in cells.axes)
    return select(cells, selector, layout.covariates, prior.span) & layout.reach.touched[prior.parameter]


def _why_idle(layout: Layout, prior: Prior, later: tuple[Prior, ...]) -> str:
    """Empty where a variant has overridden what it inherited, which is what variants are for."""
    rules, named = layout.skeleton.rules[prior.parameter], _named_cells(layout, prior)
    if not named.any():
        return "it names a cell that no history can touch"
    if (rules.borrowed[named] >= 0).any() and not rules.free[named].any():
        tie = layout.skeleton.needs.sites[rules.borrowed[named].max()].constraint
        assert tie is not None
        reason = f"{prior.target} takes its value from {show(tie.value)}"
        if tie.layer > prior.layer:
            return f"{reason}, whose prior holds"
        raise SpecError(Fault(f"this prior would be lost: {reason}", prior.span, f"Put it on {show(tie.value)}."))
    if not rules.free[named].any():
        fixing = [rules.chosen[i][0] for i in np.unique(rules.ruling[named]) if i >= 0]
        return "" if any(constraint.layer > prior.layer for constraint in fixing) else "a constraint fixes its cells"
    same = [other for other in later if other.parameter == prior.parameter]
    same = [other for other in same if (other.part or BASELINE) == (prior.part or BASELINE)]
    shared = next((own for own in layout.names_of_place.values() if prior.target in own), [])
    same += [other for other in later if other.target in shared and other not in same]
    if not same:
        return "with these data and constraints, nothing that it names is estimated (a first level has no coefficient)"
    if any(other.span.file != prior.span.file for other in same):
        return ""
    return f"a later prior holds wherever it would: {listing(same, 3)}. Write the narrower one last"


def _far_from_data(layout: Layout, prior: Prior, resolved: Priors) -> Iterator[str]:
    name, far = prior.parameter, layout.designs[prior.parameter].far_terms
    if far and any(variate.parameter == name and variate.part == BASELINE for variate in resolved.variates):
        term, mean = next(iter(far.items()))
        yield (
            f"The prior {prior} is on {name} where {listing(far)} is 0, far outside the data (the mean of {term} is "
            f"{mean:.4g}), so it also pulls on the slope. Centre the covariate, as in I({term} - {mean:.4g})."
        )
