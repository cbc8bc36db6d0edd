"""Moving mass along the edges of a chain. Mass and weights are arrays with a row for each state or column, or lists of
those rows."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Bools, Ints, Tensor
from mrdsl.bind.structure.chain import Chain, Edges
from mrdsl.data.records import NOT_LOOKED_FOR

from .functions import product
from .runs import MANY

# Picking rows by a product with a 0/1 matrix needs no code compiled for it, or for its derivatives. Past this size, or
# with many runs, the matrix costs more than that saves.
PICKING_MATRIX = 2048
_DENSE_EDGES = 48


def rows_of(array: Tensor, rows: Ints) -> Tensor:
    small = len(rows) * len(array) <= PICKING_MATRIX and array.shape[-1] < MANY
    return product(np.eye(len(array))[rows], array) if small else array[rows]


def sum_into(terms: Tensor, targets: Ints, count: int) -> Tensor:
    """Add the rows of `terms` into `count` rows."""
    if isinstance(terms, list):
        rows = [[terms[i] for i in np.flatnonzero(targets == target)] for target in range(count)]
        return [sum(row[1:], row[0]) if row else jnp.zeros_like(terms[0] if terms else 0.0) for row in rows]
    if len(targets) * count <= PICKING_MATRIX and terms.shape[-1] < MANY:
        return product(np.eye(count)[targets].T, terms)
    return jax.ops.segment_sum(terms, targets, count)


def flows(mass: Tensor, edges: Edges, weights: Tensor) -> Tensor:
    """What passes along each edge, from mass (state, ...) with weights (column, profile or run)."""
    if isinstance(mass, list):
        one = len(weights) - 1
        return [mass[s] if c == one else mass[s] * weights[c] for s, c in zip(edges.source, edges.column, strict=True)]
    by_edge = rows_of(weights, edges.column)
    return rows_of(mass, edges.source) * by_edge.reshape(len(by_edge), *[1] * (mass.ndim - 2), -1)


def where_open(flow: Tensor, open_: Tensor) -> Tensor:
    return [row * own for row, own in zip(flow, open_, strict=True)] if isinstance(flow, list) else flow * open_


def _by_matrices(mass: Tensor, stages: Sequence[Edges], weights: Tensor) -> bool:
    """Where all runs have the same weights and the edges are dense, products are far quicker than gathering."""
    alike = not isinstance(mass, list) and weights.shape[1:] == (1,) and mass.ndim == 2
    edges = sum(len(own.source) for own in stages)
    return alike and mass.shape[1] > 1 and edges > max(_DENSE_EDGES, len(mass) ** 2 / 8)


def look(mass: Tensor, chain: Chain, weights: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
    """The mass that gives each run's code; and by (code, run) the total for any code. The last is "not looked for"."""
    edges, listed = chain.look, np.r_[np.arange(chain.look_code.max() + 1), NOT_LOOKED_FOR]
    row, moving = chain.look_code % len(listed), edges.source != edges.target
    movers = np.unique(edges.source[moving])  # the states that a sighting can change
    if len(movers) > 2 or len(edges.source) <= _DENSE_EDGES or not _by_matrices(mass, chain.moves, weights):
        flow = flows(mass, edges, weights)
        kept = sum_into(where_open(flow, chain.look_code[:, None] == codes), edges.target, len(mass))
        return kept, sum_into(flow, row, len(listed))

    def chances(own: Bools) -> Tensor:
        """(code, state left in)"""
        return jnp.zeros((len(listed), len(mass))).at[row[own], edges.target[own]].add(weights[edges.column[own], 0])

    # A code that no edge gives is sent past the last row, where its chance is 0.
    own_row = jnp.where(codes < 0, len(listed) - 1, codes + (codes >= len(listed) - 1))
    staying = chances(~moving)
    kept, by_code = mass * staying.at[own_row].get(mode="fill", fill_value=0).T, staying @ mass
    for state in movers:
        leaving = chances(moving & (edges.source == state))
        kept += mass[state] * leaving.at[own_row].get(mode="fill", fill_value=0).T
        by_code += leaving.sum(axis=1)[:, None] * mass[state]
    return kept, by_code


def steps(mass: Tensor, moves: Sequence[Edges], weights: Tensor) -> Tensor:
    """One after another."""
    if _by_matrices(mass, moves, weights):
        return functools.reduce(jnp.matmul, [_matrix(edges, weights, len(mass)) for edges in moves[::-1]]) @ mass
    return functools.reduce(lambda moved, edges: step(moved, edges, weights), moves, mass)


def _matrix(edges: Edges, weights: Tensor, states: int) -> Tensor:
    """(target, source)"""
    return jnp.zeros((states, states)).at[edges.target, edges.source].add(weights[edges.column, 0])


def step(mass: Tensor, edges: Edges, weights: Tensor, open_: Tensor | None = None) -> Tensor:
    """Move mass along the edges that are open (edge, ...)."""
    if open_ is None and _by_matrices(mass, [edges], weights):
        return _matrix(edges, weights, len(mass)) @ mass
    flow = flows(mass, edges, weights)
    return sum_into(flow if open_ is None else where_open(flow, open_), edges.target, len(mass))
