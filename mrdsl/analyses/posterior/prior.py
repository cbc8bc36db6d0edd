"""Draws from the priors, in NumPy, and what they imply."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind import quadrature
from mrdsl.bind.derive.expected import expected_census
from mrdsl.bind.flocks.grid import with_shares
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.priors import Variate, resolve_priors
from mrdsl.bind.problem import Problem
from mrdsl.inference.simulation.chances import chance_real
from mrdsl.inference.simulation.truth import Truth
from mrdsl.language.ir.evaluate import logistic
from mrdsl.language.ir.links import LINKS

_AT_ONCE = 50
_FAR = 300.0  # on a link scale; a draw can round to the very end of its range
_DRAW: dict[str, Callable[..., Floats]] = {
    "Uniform": lambda rng, size, low, high: rng.uniform(low, high, size),
    "Beta": lambda rng, size, a, b: rng.beta(a, b, size),
    "Normal": lambda rng, size, mean, sd: rng.normal(mean, sd, size),
    "LogitNormal": lambda rng, size, mean, sd: logistic(rng.normal(mean, sd, size)),
    "LogNormal": lambda rng, size, mean, sd: rng.lognormal(mean, sd, size),
    "HalfNormal": lambda rng, size, sd: abs(rng.normal(0, sd, size)),
    "StudentT": lambda rng, size, nu, centre, scale: centre + scale * rng.standard_t(nu, size),
    "HalfStudentT": lambda rng, size, nu, scale: scale * abs(rng.standard_t(nu, size)),
    "Gamma": lambda rng, size, shape, rate: rng.gamma(shape, 1 / rate, size),
    "Exponential": lambda rng, size, rate: rng.exponential(1 / rate, size),
    "Bernoulli": lambda rng, size, chance: rng.binomial(1, chance, size),
}


def draw_prior(layout: Layout, count: int, rng: np.random.Generator) -> Floats:
    """Theta, as (draw, entry). The number never seen has no proper prior, and is left at 0."""
    priors, theta = resolve_priors(layout), np.zeros((count, len(layout.roles)))
    for variate in priors.variates:
        if variate.law.distribution == "Dirichlet":
            theta[:, variate.places[:, 1:]] = _log_odds(variate, count, rng)
        else:
            values = _DRAW[variate.law.distribution](rng, (count, len(variate.places)), *variate.law.arguments)
            theta[:, variate.places] = _linked(variate, values)
    deviates = layout.places(Role.DEVIATE)
    theta[:, deviates] = rng.standard_normal((count, len(deviates)))
    for name, matrix in priors.mixing.items():
        own = layout.designs[name].places
        theta[:, own] = theta[:, own] @ matrix.T
    return theta


def _linked(variate: Variate, values: Floats) -> Floats:
    if variate.link == "identity":
        return values
    low, high = variate.bounds
    with np.errstate(divide="ignore"):
        link = np.log if variate.link == "positive" else LINKS[variate.link].linked
        return np.clip(link((values - low) / (high - low)), -_FAR, _FAR)


def _log_odds(variate: Variate, count: int, rng: np.random.Generator) -> Floats:
    """Of each member of a Dirichlet against the first."""
    assert variate.cells_in_member is not None
    alphas = np.broadcast_to(np.array(variate.law.arguments, dtype=float), (count, *variate.places.shape))
    # The log of a gamma variate, in a form that does not underflow when its shape is small.
    logs = np.log(rng.gamma(alphas + 1) / variate.cells_in_member) - rng.exponential(size=alphas.shape) / alphas
    return np.clip(logs[..., 1:] - logs[..., :1], -_FAR, _FAR)


class Present(NamedTuple):
    """The prior of the number in one group's pool that is ever in a state that can be seen."""

    group: str
    pool: float
    seen: float
    draws: Floats


def draw_present(problem: Problem, thetas: Floats, rng: np.random.Generator) -> list[Present]:
    """For an entry with a pool. Being real is not enough: a spec may keep real animals waiting in a hidden state."""
    layout, histories = problem.layout, problem.histories
    no_losses = replace(problem, histories=histories._replace(lost=np.zeros_like(histories.lost)))
    profiles = problem.profiles
    if problem.flock_of_row is not None:  # Entry does not depend on the share.
        profiles = with_shares(layout, profiles, np.zeros((len(profiles), 1)))
    nodes = quadrature.at_nodes(profiles, layout.skeleton.needs.varying_by_animal, problem.nodes[0])
    share = problem.seen / problem.seen_by_group[problem.group]
    parts = []
    with np.errstate(all="ignore"):
        for start in range(0, len(thetas), _AT_ONCE):
            truths = [Truth(layout, theta) for theta in thetas[start : start + _AT_ONCE]]
            real = np.array([chance_real(problem, truth) for truth in truths])
            tables = np.array([truth.table(nodes) for truth in truths])
            parts.append(expected_census(no_losses, tables, real, real, real * share).ever[:, :, 0])
    chance = np.concatenate(parts)
    drawn = rng.binomial(problem.pool.round().astype(int), chance[np.isfinite(chance).all(axis=1)].clip(0, 1))
    return [
        Present(
            layout.group_label(g), float(problem.pool[g]), float(problem.seen_by_group[g]), drawn[:, g].astype(float)
        )
        for g in range(layout.group_count)
    ]
