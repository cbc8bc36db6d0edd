import numpy as np

from mrdsl.bind.derive.listing import list_rows
from mrdsl.inference import containers
from mrdsl.inference.backend import LeftOut
from mrdsl.inference.estimate import Draws, Estimate, Outcome
from mrdsl.inference.labelled import labelled
from mrdsl.inference.simulation import chances
from mrdsl.inference.simulation.truth import Truth


def log_probabilities(module, problem, theta):
    return chances.log_probabilities(problem, Truth(problem.layout, theta), problem.histories)


def fit(module, problem, options):
    grid = np.linspace(0, 1, 201)[1:-1]
    thetas = np.log(grid / (1 - grid))[:, None]
    logs = np.array([log_probabilities(module, problem, theta) @ problem.histories.counts for theta in thetas])
    rows = np.array([chances.expected_rows(problem, Truth(problem.layout, theta), module.derived) for theta in thetas])
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    drawn = np.random.default_rng(options.seed).choice(len(grid), (options.chains, options.draws), p=weights)
    more = {"rhat": 1.0, "ess": float(drawn.size)}
    estimates = [
        Estimate(row, x.mean(), x.std(), *np.quantile(x, [0.025, 0.975]), "ok" if np.ptp(x) else "fixed", more)
        for row, x in zip(list_rows(problem, module.derived), rows[drawn].T, strict=True)
    ]
    statistics = {"converged": True, "max_rhat": 1.0, "min_ess": drawn.size, "divergences": 0}
    statistics |= {"chains": options.chains, "draws": options.draws, "dic": -2 * logs[drawn].mean()}
    return Outcome(estimates, statistics, [], thetas[drawn], draws=Draws(rows[drawn], {"lp": logs[drawn]}))


def container(module, problem, outcome):
    rows = [estimate.row for estimate in outcome.estimates]
    return containers.container(*labelled(rows, outcome.draws.values, problem.layout.occasions), outcome.draws.stats)


def loo(module, problem, outcome):
    logs = np.array([log_probabilities(module, problem, theta) for theta in outcome.theta[0, :100]])
    return LeftOut(-np.log(np.exp(-logs).mean(axis=0)), np.log(np.exp(logs).mean(axis=0)), np.zeros(logs.shape[1]))
