"""What a study could estimate, before it has any data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrdsl.inference.backend import MAXIMISER, load_maximiser
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.simulation.design import Plan, template, timeline_of
from mrdsl.language.ir.expressions import SESSION
from mrdsl.printing import wrapped


class Estimable(NamedTuple):
    occasions: int
    parameters: int
    estimable: int
    confounded: list[str]
    explanations: list[str]

    def __repr__(self) -> str:
        if self.estimable == self.parameters:
            return f"With {self.occasions} occasions, all {self.parameters} parameters can be estimated."
        head = (
            f"With {self.occasions} occasions, {self.estimable} of the {self.parameters} parameters can be estimated."
        )
        return "\n".join([head, *(wrapped(sentence, "  - ") for sentence in self.explanations)])


def estimable(model: CheckedSpec, plan: Plan) -> Estimable:
    """A column that the plan does not describe is taken to be a number that differs from animal to animal."""
    needs, rng = model.binder.needs, np.random.default_rng(0)
    time = timeline_of(plan)
    described = {*[SESSION] * time.has_sessions, *plan.groups, *plan.covariates, *plan.varying, *plan.occasion}
    classes = {*(model.graph.entry.by or ()), *(share.within for share in needs.shares)}
    for parameter in model.graph.parameters:
        classes |= {
            *parameter.formula.groups,
            *(f.label for term in parameter.formula.terms for f in term if f.categorical),
        }
    unknown = sorted({*needs.columns(), *(model.graph.entry.by or ()), *(s.within for s in needs.shares)} - described)
    # Animals that were never seen have no numbers, so a pool allows only classes.
    as_class = [name for name in unknown if name in classes or model.graph.entry.pool is not None]
    groups = {**dict.fromkeys(as_class, ("a", "b")), **plan.groups}
    covariates = {**{name: "Uniform(0.1, 1)" for name in unknown if name not in as_class}, **plan.covariates}
    data = template(needs, replace(plan, animals=2 * time.count, groups=groups, covariates=covariates), rng)
    problem = model.binder.unchecked(data, any_release=True)
    return Estimable(time.count, *load_maximiser(MAXIMISER).estimable(model.module(MAXIMISER), problem))
