"""The marks that new animals get are the field crew's choice. If that changes, it is no misfit of the animals."""

from collections.abc import Iterator, Sequence

import numpy as np

from mrdsl.analyses.gof.advice import LEVEL
from mrdsl.analyses.gof.contingency import expected_counts
from mrdsl.analyses.gof.groups import group_levels
from mrdsl.bind.pooling import distinct
from mrdsl.bind.problem import Problem
from mrdsl.errors import listing
from mrdsl.language.ir.expressions import Param, walk
from mrdsl.language.ir.graph import Graph, Sighting


def _marking_shares(graph: Graph) -> Iterator[tuple[str, list[str]]]:
    """Each simplex(code) that stands only on the first sightings of animals, and its codes."""
    import networkx as nx

    for name in [parameter.name for parameter in graph.parameters if parameter.axis == "code"]:
        edges = [e for e in graph.edges() if e.weight and any(n == Param(name) for n in walk(e.weight))]
        sightings = [edge for edge in edges if isinstance(edge, Sighting)]
        cycle = graph.life_cycle()
        marked = {state for own in graph.sightings for state in (own.target, *nx.descendants(cycle, own.target))}
        if edges and len(sightings) == len(edges) and not any(edge.source in marked for edge in sightings):
            yield name, list(dict.fromkeys(edge.code for edge in sightings))


def marking_warnings(problem: Problem, groups: Sequence[str]) -> Iterator[str]:
    """By the likelihood-ratio test of first codes against occasion and group, beyond what the formula has."""
    data = problem.data
    first = (data.histories > 0).argmax(axis=1)
    first_code = data.histories[np.arange(len(first)), first]
    columns = {"time": first} | {name: own[1] for name, own in zip(groups, group_levels(data, groups), strict=True)}
    for name, codes in _marking_shares(problem.layout.graph):
        from scipy.special import chdtrc, xlogy

        places = np.array([data.codes.index(code) for code in codes])
        counts = (first_code[:, None] == places) * data.counts[:, None]
        axes = {axis.casefold() for axis in problem.layout.skeleton.cells[name].axes}
        stratum = distinct(len(first), [own for axis, own in columns.items() if axis.casefold() in axes])[1]
        cell = distinct(len(first), columns.values())[1]
        statistic, df = 0.0, 0
        for own in (stratum == each for each in np.unique(stratum)):
            table = np.stack([np.bincount(cell[own], column) for column in counts[own].T], axis=1)
            table = table[table.any(axis=1)][:, table.any(axis=0)]
            statistic += 2 * (xlogy(table, table) - xlogy(table, expected_counts(table))).sum()
            df += max(len(table) - 1, 0) * max(table.shape[1] - 1, 0)
        if df and chdtrc(df, statistic) < LEVEL:
            formula = ":".join(["code", *(f"factor({group})" for group in groups), "time"])
            unused = [code for code, column in zip(codes, counts.T, strict=True) if not column.any()]
            changes = [f"{name} ~ {formula}", *(f"{name}[code = {code}] = 0" for code in unused)]
            options = " ".join(f'--set "{change}"' for change in changes)
            yield (
                f"Do not use these c-hats yet. The shares of new animals that were recorded as {listing(codes)} differ "
                f"by {' or '.join(['occasion', *groups])}, which adds {statistic:.1f} to the deviance, on {df} df. If "
                f"the field crew chose those marks, that is no misfit. Check again with {options}."
            )
