"""The PyMC module of a model."""

from mrdsl.bind.structure.needs import Needs
from mrdsl.emit.module import write_module
from mrdsl.emit.python import comment
from mrdsl.language.ir.graph import Graph
from mrdsl.language.syntax.source import Source

_HEAD = '''
"""A mark-recapture model for PyMC, written by mrdsl. `python THIS_FILE DATA` draws from its posterior."""

import pymc as pm

from mrdsl.backends.pymc import functions as fn
from mrdsl.backends.pymc import {lattice}likelihood, {sizes}variables
'''

_LIKELIHOOD = '''
def table(theta, frame, layout):
    """Every weight, by (profile, occasion, column)."""
    v, structure = parameters(theta, frame), layout.skeleton.structure
    return likelihood.weight_table(structure, frame, weights(v, frame), inclusion(v, frame), removal={removal})


def log_likelihood(theta, block, layout, sum_out_size=True):
    """Of the histories, with the hidden states summed out by a scaled forward pass."""
    return {kernel}.log_likelihood(layout, table(theta, block.frame, layout), theta, block, sum_out_size)


def build(block, layout, setting=None):
    """The model, and theta in it. Indicators are summed out, unless `setting` gives their values."""
    with pm.Model() as model:
{priors}
        settings = variables.declare_priors(layout, setting)
        theta = settings[0].theta
        variables.name_parameters(layout, parameters(theta, layout.report_frame))
        pm.Potential("histories", variables.summed_out(settings, lambda theta: log_likelihood(theta, block, layout)))
{sizes}\
    return model, theta
'''

_SIZES = """
        sizes.declare(
            settings,
            lambda theta: sizes.log_factor(layout, table(theta, block.frame, layout), block),
            lambda theta: log_likelihood(theta, block, layout),
        )
"""


def write(graph: Graph, source: Source) -> str:
    priors = [comment(f"line {prior.span.line}: {prior.span.text}") for prior in (*graph.priors, *graph.size_priors)]
    cited = "\n".join(" " * 8 + line for line in [*priors, "# What the spec gives no prior has the default."])
    removal = graph.entry.form in ("removal", "dirichlet")
    coupled = bool(Needs(graph).shares)
    kernel, sized = "lattice" if coupled else "likelihood", bool(graph.size_priors)
    body = _LIKELIHOOD.format(removal=removal, priors=cited, kernel=kernel, sizes=_SIZES if sized else "")
    head = _HEAD.format(lattice="lattice, " if coupled else "", sizes="sizes, " if sized else "")
    return write_module(graph, source, "pymc", head, body)
