"""The JAX module of a model."""

from mrdsl.bind.structure.needs import Needs
from mrdsl.emit.module import write_module
from mrdsl.language.ir.graph import Graph
from mrdsl.language.syntax.source import Source

_HEAD = '''
"""A mark-recapture model for JAX, written by mrdsl. `python THIS_FILE DATA` fits it by maximum likelihood."""

from mrdsl.backends.jax import forward, {kernel}
from mrdsl.backends.jax import functions as fn
'''

_LIKELIHOOD = '''
def table(theta, frame, layout):
    """Every weight, by (occasion, column, profile)."""
    v, structure = parameters(theta, frame), layout.skeleton.structure
    return forward.weight_table(structure, frame, weights(v, frame), inclusion(v, frame), removal={removal})


def log_likelihood(theta, block, layout):
    """Of one block of histories, with the hidden states summed out by a scaled forward pass."""
    return {kernel}.log_likelihood(layout, table(theta, block.frame, layout), theta, block)
'''


def write(graph: Graph, source: Source) -> str:
    blanks = {
        "removal": graph.entry.form in ("removal", "dirichlet"),
        "kernel": "lattice" if Needs(graph).shares else "likelihood",
    }
    return write_module(graph, source, "jax", _HEAD.format(**blanks), _LIKELIHOOD.format(**blanks))
