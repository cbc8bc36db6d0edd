"""At known parameter values: the probability of histories, the chance of each state, and expected numbers."""

from collections.abc import Iterator

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind import quadrature
from mrdsl.bind.derive.expected import by_group, expected_census
from mrdsl.bind.derive.rows import Derive, needs_census, numpy_scope, row_values
from mrdsl.bind.derive.sessions import expected_in_sessions
from mrdsl.bind.flocks.limits import require_independent
from mrdsl.bind.histories import Histories
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric, passes
from mrdsl.inference.simulation.truth import Truth

_AT_ONCE = 20_000  # histories x nodes


def _tables(problem: Problem, truth: Truth, profiles: Ints) -> Floats:
    require_independent(problem.layout.skeleton.needs)
    names = problem.layout.skeleton.needs.varying_by_animal
    return truth.table(quadrature.at_nodes(problem.profiles.take(profiles), names, problem.nodes[0]))


def _at_nodes(problem: Problem, truth: Truth, histories: Histories) -> Iterator[tuple[Floats, Ints, Ints, Floats]]:
    """In batches: a table; the profile and codes of each history at each node; (history, node) log-probabilities."""
    nodes, chain = len(problem.nodes[1]), problem.layout.skeleton.structure.chain
    for start in range(0, len(histories.counts), size := max(1, _AT_ONCE // nodes)):
        part = histories.take(slice(start, start + size)).as_modelled(problem.layout.skeleton.structure)
        profiles, which = np.unique(part.profile, return_inverse=True)
        table, profile = _tables(problem, truth, profiles), (which[:, None] * nodes + np.arange(nodes)).ravel()
        codes = np.repeat(part.codes, nodes, axis=0)
        logs = passes.forward(table, chain, profile, codes)[0][:, -1].reshape(-1, nodes) + problem.nodes[1]
        yield table, profile, codes, logs


def log_probabilities(problem: Problem, truth: Truth, histories: Histories) -> Floats:
    """Given the first sighting under first_capture; otherwise for an animal that is real."""
    return np.concatenate([np.logaddexp.reduce(logs, axis=1) for *_, logs in _at_nodes(problem, truth, histories)])


def chance_seen(problem: Problem, truth: Truth) -> Floats:
    """p*, by profile."""
    return -np.expm1(log_probabilities(problem, truth, problem.never_seen(np.arange(len(problem.profiles)))))


def chance_real(problem: Problem, truth: Truth) -> Floats:
    """By profile."""
    layout = problem.layout
    skeleton, real = layout.skeleton, np.ones(len(problem.profiles))
    if layout.likelihood != "pool":
        return real
    frame, values = layout.report_frame, truth.values(layout.classes)
    for i, site in enumerate(skeleton.needs.sites):
        if site.kind == "inclusion":
            return real * numeric.site_value(skeleton, frame, values, i)[:, 0, 0]
    hazards = numeric.written(skeleton, frame, values)[:, :, skeleton.structure.columns.entering]
    return numeric.unconditional(hazards).sum(axis=(1, 2))


def state_chances(problem: Problem, truth: Truth) -> Floats:
    """(history, occasion, state), the last state being "not yet". NaN where a history is not modelled."""
    chain, histories = problem.layout.skeleton.structure.chain, problem.histories
    states = len(problem.layout.graph.states) + 1
    found = []
    for table, profile, codes, logs in _at_nodes(problem, truth, histories):
        by_node = passes.smoothed(table, chain, profile, codes).reshape(*logs.shape, codes.shape[1], -1)
        weights = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
        found.append(np.einsum("hq,hqts->hts", weights, by_node) @ (chain.base[:, None] % states == np.arange(states)))
    time = np.arange(problem.layout.occasions)
    outside = (time < histories.start[:, None]) | (time > histories.end[:, None])
    return np.where(outside[:, :, None], np.nan, np.concatenate(found))


def expected_rows(problem: Problem, truth: Truth, derive: Derive) -> Floats:
    """Each row of a result, with as many animals as the number seen implies."""
    layout, census, theta = problem.layout, None, truth.theta.copy()
    if layout.likelihood != "first_capture":
        seen, real = chance_seen(problem, truth)[None], chance_real(problem, truth)[None]
        if layout.likelihood == "full":
            theta[-layout.group_count :] = np.log(by_group(problem, problem.seen * (1 / seen - 1))[0])
        if needs_census(layout):
            table = _tables(problem, truth, np.arange(len(problem.profiles)))[None]
            census = expected_census(problem, table, real, real * seen, problem.seen / seen)
    if (counting := layout.counting) is not None:
        census = expected_in_sessions(
            problem, truth.table(problem.profiles)[None], layout.frame(problem.profiles), None
        )
        if counting.unseen is not None:
            present = census.flows[0][:, layout.covariates.time.openings, -1][..., counting.states]
            counting.put_missed(theta, present - problem.caught_by_group)
    values = {name: value[None] for name, value in truth.values(layout.reported).items()}
    return row_values(numpy_scope(problem, values, theta[None], census), derive)[0]
