"""The forward pass in plain tensor operations. It takes the place of our own Op when a graph is compiled for JAX."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import grad
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from mrdsl.arrays import Tensor
from mrdsl.bind.structure.chain import Chain, Edges, Runs

from .forward import Adjoint, ForwardPass


def plain_reads(table: Tensor, chain: Chain, runs: Runs) -> Tensor:
    """As `read_log_probabilities`."""
    unit = np.eye(len(chain.base))

    def moved(mass: Tensor, edges: Edges, weights: Tensor) -> Tensor:
        return pt.dot(mass[:, edges.source] * weights[:, edges.column], unit[edges.target])

    mass, logs, reads = pt.as_tensor(unit[runs.state] * 0), pt.as_tensor(np.zeros(len(runs.start))), []
    for time in range(runs.codes.shape[1]):
        weights, mass = table[:, time][runs.profile], mass + unit[runs.state] * (runs.start == time)[:, None]
        mass = mass if chain.entry is None else moved(mass, chain.entry, weights)
        flows = mass[:, chain.look.source] * weights[:, chain.look.column]
        if (now := runs.read_time == time).any():
            run = runs.read_run[now]
            chance = (flows[run] * (chain.look_code == runs.read_code[now, None])).sum(axis=1)
            reads.append(pt.switch(chance > 0, logs[run] + pt.log(_or_one(chance)), -np.inf))
        mass = pt.dot(flows * (chain.look_code == runs.codes[:, time, None]), unit[chain.look.target])
        total = _or_one(mass.sum(axis=1))
        mass, logs = mass / total[:, None], logs + pt.log(total)
        for move in chain.moves:
            mass = moved(mass, move, weights)
    return pt.concatenate(reads)[np.argsort(np.argsort(runs.read_time, kind="stable"))]


def _or_one(x: Tensor) -> Tensor:
    return pt.switch(x > 0, x, 1)


@node_rewriter([ForwardPass, Adjoint])
def _in_plain_operations(_: Any, node: Any) -> list[Tensor]:
    table, plan, *upstream = node.inputs
    alone = table.type()
    found = plain_reads(alone, *plan.tag.made_from)
    if upstream:
        found = grad(None, alone, known_grads={found: upstream[0]})
    return [pt.specify_shape(graph_replace(found, {alone: table}), node.outputs[0].type.shape)]


# Registering with PyTensor's JAX dispatch would import it, which changes JAX's global settings.
optdb.register("mrdsl_forward_pass", in2out(_in_plain_operations), "jax", position=0.5)
