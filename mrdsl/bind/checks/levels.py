"""A factor that names the animals is no group."""

from mrdsl.bind.covariates.columns import Animals, Covariates
from mrdsl.bind.structure.needs import Needs
from mrdsl.errors import Fault, SpecError

_MANY = 20


def check_levels(needs: Needs, covariates: Covariates, animals: Animals, count: float) -> None:
    """`count` is the number of animals. This comes before the design, which would take minutes to make."""
    for name, formula in covariates.formulas.items():
        for factor in (own for term in formula.terms for own in term if own.categorical):
            of_animals = factor.label in animals.levels and factor.label not in covariates.built_in
            if of_animals and (levels := len(covariates.levels[factor.label])) > max(_MANY, count / 2):
                cause = f"{factor.label} has {levels:,} levels for {count:,.0f} animals: nearly one for each"
                remedy = f"For differences between animals, write {name} ~ (1 | id). Give a measurement as numbers."
                raise SpecError(Fault(cause, factor.expr.span or needs.graph.parameter(name).span, remedy))
