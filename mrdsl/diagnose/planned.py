"""What a study could estimate, before it has any data."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mrdsl.backend import load_backend
from mrdsl.results.text import wrapped
from mrdsl.simulation.design import Plan, template

if TYPE_CHECKING:
    from mrdsl.model import Model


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


def estimable(model: "Model", occasions: int, **plan: Any) -> Estimable:
    """A column that the plan does not describe is taken to be a number that differs from animal to animal."""
    needs, rng = model.binder.needs, np.random.default_rng(0)
    described = {name for key in ("groups", "covariates", "varying", "occasion") for name in plan.get(key) or ()}
    classes = {*(model.graph.entry.by or ()), *(share.within for share in needs.shares)}
    for parameter in model.graph.parameters:
        classes |= {
            *parameter.formula.random,
            *(f.label for term in parameter.formula.terms for f in term if f.categorical),
        }
    unknown = sorted({*needs.columns(), *(model.graph.entry.by or ()), *(s.within for s in needs.shares)} - described)
    # Animals that were never seen have no numbers, so a pool allows only classes.
    as_class = [name for name in unknown if name in classes or model.graph.entry.pool is not None]
    plan["groups"] = dict.fromkeys(as_class, ("a", "b")) | (plan.get("groups") or {})
    plan["covariates"] = {name: "Uniform(0.1, 1)" for name in unknown if name not in as_class} | (
        plan.get("covariates") or {}
    )
    data = template(needs, Plan(occasions, animals=2 * occasions, **plan), rng)
    backend: Any = load_backend("jax")
    found = backend.estimable(model.module("jax"), model.binder.unchecked(data, any_release=True))
    return Estimable(occasions, *found)
