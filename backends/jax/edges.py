"""Moving mass along the edges of a chain. Mass and weights are arrays with a row for each state or column, or lists of
those rows."""

import jax
import jax.numpy as jnp
import numpy as np

from mrdsl.arrays import Ints, Tensor
from mrdsl.bind.structure.chain import Edges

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


def step(mass: Tensor, edges: Edges, weights: Tensor, open_: Tensor | None = None) -> Tensor:
    """Move mass along the edges that are open (edge, ...)."""
    count = len(mass)
    alike = open_ is None and not isinstance(mass, list) and weights.shape[1:] == (1,) and mass.ndim == 2
    # Where all runs have the same weights and the edges are many, a product of matrices is far quicker than gathering.
    if alike and mass.shape[1] > 1 and len(edges.source) > max(_DENSE_EDGES, count**2 / 8):
        return jnp.zeros((count, count)).at[edges.target, edges.source].add(weights[edges.column, 0]) @ mass
    flow = flows(mass, edges, weights)
    return sum_into(flow if open_ is None else where_open(flow, open_), edges.target, len(mass))
