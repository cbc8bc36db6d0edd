"""Whether each written prior is the density of what it names.

At an arbitrary point no two of a sampler's random variables have one value, so each is known by its value alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

from mrdsl.arrays import Floats
from mrdsl.judge.fieldbook import Moment
from mrdsl.judge.parameters import ReportedValues
from mrdsl.judge.population import AllAnimals
from mrdsl.judge.statements import Finding
from mrdsl.language.ir.graph import Parameter, Prior

Variable = tuple[Floats, float]  # a random variable's value, or a simplex's values; and its log density there

_LOG_DENSITIES: dict[str, Any] = {
    "Uniform": lambda x, low, high: stats.uniform.logpdf(x, low, high - low),
    "Beta": stats.beta.logpdf,
    "Normal": stats.norm.logpdf,
    "LogitNormal": lambda x, mean, sd: stats.norm.logpdf(np.log(x / (1 - x)), mean, sd) - np.log(x * (1 - x)),
    "LogNormal": lambda x, mean, sd: stats.norm.logpdf(np.log(x), mean, sd) - np.log(x),
    "HalfNormal": lambda x, scale: stats.halfnorm.logpdf(x, 0, scale),
    "StudentT": stats.t.logpdf,
    "HalfStudentT": lambda x, df, scale: np.log(2) + stats.t.logpdf(x, df, 0, scale),
    "Gamma": lambda x, shape, rate: stats.gamma.logpdf(x, shape, 0, 1 / rate),
    "Exponential": lambda x, rate: stats.expon.logpdf(x, 0, 1 / rate),
    "Bernoulli": stats.bernoulli.logpmf,
}


def priors(values: ReportedValues, variables: Sequence[Variable]) -> Iterator[Finding]:
    def sampled(value: Any) -> list[float]:
        """The log densities of the variables that have this value."""
        own = np.sort(np.ravel(value))
        return [log for x, log in variables if x.size == own.size and np.allclose(np.sort(x), own, rtol=1e-9, atol=0)]

    for parameter in values.graph.parameters:
        name = parameter.name
        free = [row for row in values.rows[name] if not values.source(name, values.point_of(name, row))[0]]
        on_cells = (
            not any(prior.parameter == name and prior.part for prior in values.graph.priors)
            and not parameter.formula.random
        )
        on_cells = on_cells and (bool(parameter.axis) or all(sampled(values.rows[name][row]) for row in free))
        laws = _laws(values, parameter, free, on_cells)
        found = _of_simplexes(values, parameter, free, laws) if parameter.axis and on_cells else _of_numbers(laws)
        for prior, value, written in found:
            densities = sampled(value)
            if densities or not (parameter.axis and prior.arguments == (1,)):  # Dirichlet(1) gives way to a formula.
                yield Finding(str(prior), min(densities, key=lambda log: abs(log - written), default=np.nan), written)


Laws = dict[tuple[str, float], tuple[Prior, float]]


def _laws(values: ReportedValues, parameter: Parameter, free: list[tuple[str, ...]], on_cells: bool) -> Laws:
    """For each row that has one, by its name and value: the last prior that names it. Tied cells are one variable."""
    laws: Laws = {}
    for prior in (prior for prior in values.graph.priors if prior.parameter == parameter.name):
        name = parameter.name if on_cells else f"{parameter.name}.{prior.part or 'baseline'}"
        if name.endswith(".baseline") and not values.rows[name] and not parameter.formula.terms:
            name = parameter.name  # one number has no rows for its parts
        for row in free if name == parameter.name else values.rows[name]:
            if values.names(prior.selector, parameter.name, values.point_of(name, row)):
                key = row if parameter.type == "indicator" else round(float(values.rows[name][row]), 13)
                laws[name, key] = prior, values.rows[name][row]  # type: ignore[index]
    return laws


def _of_numbers(laws: Laws) -> Iterator[tuple[Prior, Any, float]]:
    for prior, value in laws.values():
        yield prior, value, float(_LOG_DENSITIES[prior.distribution](value, *prior.arguments))


def _of_simplexes(
    values: ReportedValues, parameter: Parameter, free: list[tuple[str, ...]], laws: Laws
) -> Iterator[tuple[Prior, Any, float]]:
    """A Dirichlet is on the shares of what fixed cells leave. Its numbers go to the cells in the order of the rows."""
    name, simplexes = parameter.name, dict[tuple[str, ...], list[float]]()
    for row in free:
        others = tuple(
            level for axis, level in zip(values.axes[name], row, strict=True) if axis != values.along(parameter)
        )
        simplexes.setdefault(others, []).append(float(values.rows[name][row]))
    for cells in simplexes.values():
        own = [laws.get((name, round(cell, 13)), (None,))[0] for cell in cells]
        shares, concentrations = dict[float, float](), {}
        for place, (cell, prior) in enumerate(zip(cells, own, strict=True)):
            shares[round(cell, 13)] = shares.get(round(cell, 13), 0) + cell / sum(cells)
            concentrations[round(cell, 13)] = prior.arguments[place % len(prior.arguments)] if prior else 1
        if (written := next(filter(None, own), None)) and len(shares) > 1:
            point = list(shares.values())
            yield written, point, float(stats.dirichlet.logpdf(point, list(concentrations.values())))


def size_factor(animals: AllAnimals, bins: Mapping[int, tuple[Floats, Floats]]) -> float:
    """The log of the mean, over the unseen as the default prior has them, of the written prior over the default.

    `bins` has, by a row of data of each group, the numbers unseen at which to sum and how many each stands for."""
    book, total = animals.book, 0.0
    for group, rows in animals.groups.items():
        point, n = Moment(1, animal=rows[0]), animals.data.counts[rows].sum()
        named = [p for p in book.graph.size_priors if all(book.matches(pick, point, 0) for pick in p.selector)]
        if not named:
            continue
        (unseen, widths), seen = next(bins[row] for row in rows if row in bins), animals.detected(rows[0])
        written = _LOG_DENSITIES[named[-1].distribution](n + unseen, *named[-1].arguments)
        written -= np.log(2) * named[-1].distribution.startswith("Half")  # a constant, which the sampler leaves out
        if book.graph.entry.pool is None:  # A negative binomial, and the default is 1/N.
            default = (
                gammaln(n + unseen) - gammaln(n) - gammaln(unseen + 1) + n * np.log(seen) + unseen * np.log1p(-seen)
            )
            written += np.log(n + unseen)
        else:  # A binomial, and the default is flat.
            spare, hidden = animals.spare(group), (animals.real(rows[0]) - seen) / (1 - seen)
            default = gammaln(spare + 1) - gammaln(unseen + 1) - gammaln(spare - unseen + 1)
            default += unseen * np.log(hidden) + (spare - unseen) * np.log1p(-hidden)
        total += float(logsumexp(default + written, b=widths))
    return total
