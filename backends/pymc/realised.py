"""The numbers of animals that there really were, drawn given the data, as an augmented model would have them."""

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.derive.expected import by_group, chances, expected_census
from mrdsl.bind.derive.scope import Census, ever_sets, membership
from mrdsl.bind.derive.sessions import drawn_in_sessions, expected_in_sessions
from mrdsl.bind.histories import Histories
from mrdsl.bind.parameters.theta import Role
from mrdsl.errors import DataError, Fault, Span

from .graphs import Graphs
from .paths import draw_flows

_MOST_UNSEEN = 1e15


def draw_census(
    graphs: Graphs, thetas: Floats, rng: np.random.Generator, with_expectation: bool
) -> tuple[Census, Census | None]:
    """A census for each draw and, if asked, what the model expects there. Fills in the number unseen in `thetas`."""
    problem, layout = graphs.problem, graphs.layout
    for row in np.flatnonzero(problem.data.counts % 1)[:1]:
        span = Span(problem.data.source, int(problem.data.lines[row]))
        cause = "a posterior counts whole animals, and this count is a fraction"
        raise DataError(Fault(cause, span, "Round the counts, or use maximum likelihood."))
    if layout.counting:
        frame, tables = graphs.by_profile
        table = tables.evaluate(thetas)[0]
        drawn = drawn_in_sessions(problem, table, frame, thetas, rng)
        return drawn, expected_in_sessions(problem, table, frame, None) if with_expectation else None
    table, never_by_node, real, seen, *by_node = graphs.population.evaluate(thetas)
    if layout.likelihood == "pool":
        hidden = np.exp(never_by_node).sum(axis=2) / np.maximum(1 - seen, 1e-300)
        unseen = rng.binomial(np.round(problem.pool[problem.group] - problem.seen).astype(int), hidden.clip(0, 1))
    else:
        # With the prior 1/N.
        unseen = rng.negative_binomial(problem.seen, seen.clip(problem.seen / _MOST_UNSEEN, 1))
    for own in graphs.size_priors:
        never_seen = np.logaddexp.reduce(never_by_node[:, own.profile], axis=1)
        unreal = np.maximum(1 - real[:, own.profile], 1e-300) if layout.likelihood == "pool" else 1
        unseen[:, own.profile] = own.draw_unseen(never_seen - np.log(unreal), rng)
    if layout.likelihood == "full":
        with np.errstate(divide="ignore"):
            thetas[:, layout.places(Role.UNSEEN)] = np.log(by_group(problem, unseen))
    never = problem.never_seen(np.arange(len(problem.profiles)))
    rows = Histories(*map(np.concatenate, zip(problem.modelled, never, strict=True)))
    counts = np.hstack([np.tile(problem.histories.counts.astype(np.int64), (len(thetas), 1)), unseen])
    nodes = len(problem.nodes[1])
    if nodes > 1:
        counts = _over_nodes(rng, counts, np.concatenate([*by_node, never_by_node], axis=1))
    flows, ever = draw_flows(
        rng,
        table,
        layout.skeleton.structure.chain,
        (rows.profile[:, None] * nodes + np.arange(nodes)).ravel(),
        np.repeat(rows.codes, nodes, axis=0),
        np.repeat(rows.end, nodes),
        counts,
        np.repeat(problem.group[rows.profile], nodes),
        layout.group_count,
        membership(layout.graph, ever_sets(layout.graph)),
    )
    drawn = Census(flows.astype(float), ever.astype(float), *chances(problem, real, seen))
    if not with_expectation:
        return drawn, None
    members = problem.pool[problem.group] + 0 * seen if layout.likelihood == "pool" else problem.seen + unseen
    return drawn, expected_census(problem, table, real, seen, members)


def _over_nodes(rng: np.random.Generator, counts: Ints, logs: Floats) -> Ints:
    """Share each history's animals among the quadrature nodes, by how likely each makes it."""
    weights = np.exp(np.maximum(logs, -1e300) - np.maximum(logs, -1e300).max(axis=2, keepdims=True))
    return rng.multinomial(counts, weights / weights.sum(axis=2, keepdims=True)).reshape(len(counts), -1)
